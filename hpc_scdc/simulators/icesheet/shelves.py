"""What the ocean does: pinning, buttressing, the grounding-line flux and calving."""

import numpy as np
from numpy.typing import NDArray

from hpc_scdc.simulators.icesheet.constants import DRAFT, ICE_WEIGHT, Field
from hpc_scdc.simulators.icesheet.flow import compiled

SHELF_SOFTNESS = 2e-18  # Glen's A at the grounding line, Pa-3 yr-1
PINNING_DEPTH = 300.0  # m of water under a shelf within which unresolved peaks touch it
HALVING_RESISTANCE = 6e4  # m of shelf, as thick as the grounding line, that halves its stress
LEAST_STRESS = 0.12  # share of the stress that even the largest shelf leaves
DEEP_OCEAN = -1500.0  # m; no shelf survives beyond the continental slope


def shelf_drag(thickness: Field, bed: Field, pinning: float) -> Field:
    """Drag on a shelf, relative to one in deep water; `pinning` is SUBPIN."""
    water = -bed - DRAFT * thickness
    return 1 + pinning * np.clip(1 - water / PINNING_DEPTH, 0, 1)


def grounding_line_flux(bed: Field, sliding: Field) -> Field:
    """Schoof's boundary-layer flux (m2 yr-1) for n = 3 and m = 2, with no buttressing."""
    flotation = np.maximum(-bed, 0) / DRAFT
    stretching = SHELF_SOFTNESS * ICE_WEIGHT**4 * ((1 - DRAFT) / 4) ** 3
    return np.asarray(stretching ** (2 / 3) * flotation**4 * np.cbrt(sliding * flotation))


def released_share(resistance: Field, bed: Field) -> Field:
    """Share of the unbuttressed flux that passes; `resistance` (m2) is the shelf's, to the sea."""
    flotation = np.maximum(-bed / DRAFT, 100)
    stress = LEAST_STRESS + (1 - LEAST_STRESS) / (1 + resistance / (HALVING_RESISTANCE * flotation))
    return np.asarray(stress**2)


def calving_rate(to_sea: Field, openness: Field, bed: Field, factor: float) -> Field:
    """Loss (m yr-1) from the thinnest floating ice; `factor` is CALV.

    Fronts calve, `to_sea` metres from open water, and most where little land shelters them:
    `openness` is the share of their surroundings that is not grounded.
    """
    front = factor * (1 + 12 * openness**3) * np.exp(-to_sea / 4e4)
    return np.asarray(front + 300 * np.clip((DEEP_OCEAN - bed) / 500, 0, 1))


@compiled
def path_to_sea(cost: Field, sea: NDArray[np.bool_], spacing: float) -> Field:
    """The least integral of `cost` (y, x) along a path from each cell to one where `sea` is true.

    Two passes of a chamfer transform: exact enough for the nearly straight paths across a shelf.
    """
    rows, columns = cost.shape
    total = np.full((rows + 2, columns + 2), 1e12, np.float32)
    for way in (1, -1):
        for row in range(1, rows + 1) if way > 0 else range(rows, 0, -1):
            done, here = total[row - way], total[row]
            for k in range(1, columns + 1) if way > 0 else range(columns, 0, -1):
                crossing = cost[row - 1, k - 1] * spacing
                straight = min(done[k], here[k - way]) + crossing
                diagonal = min(done[k - 1], done[k + 1]) + 1.4142 * crossing
                here[k] = 0 if sea[row - 1, k - 1] else min(here[k], straight, diagonal)
    return total[1:-1, 1:-1].copy()
