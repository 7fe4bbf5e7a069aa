"""What lies under the ice: a bed that bends under its load, and heat that warms the base."""

import numpy as np
from scipy.fft import dctn, idctn

from hpc_scdc.simulators.icesheet.constants import GRAVITY, ICE_DENSITY, MANTLE_DENSITY, Field

CONDUCTIVITY = 2.1  # of ice, W m-1 K-1
DIFFUSIVITY = 36.0  # of heat in ice, m2 yr-1
MELTING_GRADIENT = 8.7e-4  # fall of the melting point with depth, K m-1


def deflection(load: Field, stiffness: float, spacing: float) -> Field:
    """How far (m) an elastic plate on a fluid mantle sinks under `load` (y, x; m of ice).

    `stiffness` is the flexural rigidity LITH, N m. The cosine transform mirrors the edges.
    """
    along_y, along_x = (np.pi * np.arange(size) / (size * spacing) for size in load.shape)
    bending = stiffness * (along_y[:, None] ** 2 + along_x**2) ** 2
    response = ICE_DENSITY * GRAVITY / (MANTLE_DENSITY * GRAVITY + bending)
    return np.asarray(idctn(dctn(load) * response.astype(np.float32)))


def basal_temperature(thickness: Field, air: Field, snowfall: Field, heat_flux: float) -> Field:
    """Steady temperature of the base, in kelvins from its melting point (so at most 0).

    This is Robin's column, which snow cools from above, with tanh in place of the error function.
    `air` is in degrees Celsius, `snowfall` in m yr-1, and `heat_flux` (GEO) in mW m-2.
    """
    layer = np.sqrt(np.pi / 2 * DIFFUSIVITY * (thickness + 1) / np.maximum(snowfall, 0.01))
    warming = heat_flux * 1e-3 / CONDUCTIVITY * layer * np.tanh(thickness / layer)
    return np.asarray(np.minimum(air + warming + MELTING_GRADIENT * thickness, 0))


def softness(basal: Field) -> Field:
    """Glen's A (Pa-3 yr-1) of a column, most of whose shear is in the ice near its base."""
    return np.asarray(1.2e-17 * np.exp(0.11 * basal))


def thawed_share(basal: Field) -> Field:
    """How much of its sliding a bed keeps at this temperature."""
    return np.asarray(np.exp(basal / 8))
