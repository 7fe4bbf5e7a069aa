"""The ocean's own variability: melt that is stronger or weaker by chance, from sea to sea and from age to age."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from hpc_scdc.simulators.icesheet.constants import Field
from hpc_scdc.simulators.icesheet.geometry import Geometry

MEMORY = 1000.0  # years
REACH = 4e5  # m; about a sea's width


def melt_factors(geometry: Geometry, size: float, interval: float, rng: np.random.Generator) -> Iterator[Field]:
    """Maps (y, x), `interval` years apart. Their logarithm is red noise of mean 0 and sd `size`."""
    shape, kept = geometry.bed.shape, np.exp(-interval / MEMORY)
    point = np.zeros(shape)
    point[0, 0] = 1
    spectrum = np.fft.rfft2(kernel := gaussian_filter(point, REACH / 2 / geometry.spacing, mode="wrap"))
    white = rng.standard_normal(shape)
    while True:
        smooth = np.fft.irfft2(np.fft.rfft2(white) * spectrum, shape) / np.linalg.norm(kernel)
        yield np.exp(size * smooth, dtype=np.float32)
        white = kept * white + np.sqrt(1 - kept**2) * rng.standard_normal(shape)
