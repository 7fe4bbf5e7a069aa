"""The true areas of a grid's cells."""

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, GLOBE, METRES_PER_UNIT, Grid
from hpc_scdc.io.regrid.crs import projected_crs, transform_between

EARTH_RADIUS = 6_371_000.0
"""In metres: the sphere that has about the Earth's area."""


def cell_areas(grid: Grid) -> np.ndarray | None:
    """(y, x) in m2, or None if the coordinates are neither lengths nor degrees.

    Between parallels and meridians it is R^2 (sin(north) - sin(south)) (east - west). Under a projection it is the
    area on the map over the areal scale at the cell's centre (Snyder 1987, chapter 4).
    """
    y, x = grid.edges
    if grid.units == DEGREES:
        x = x.clip(max=x[0] + 360)  # Some grids repeat their first meridian.
        return EARTH_RADIUS**2 * np.outer(np.diff(np.sin(np.radians(y.clip(-90, 90)))), np.diff(np.radians(x)))
    if grid.units not in METRES_PER_UNIT:
        return None
    on_map = np.outer(np.diff(y), np.diff(x)) * METRES_PER_UNIT[grid.units] ** 2
    if (crs := projected_crs(grid.projection, "the runs' grid")) is None:
        return on_map
    import pyproj

    to_degrees = transform_between(grid, GLOBE, "the runs' grid")
    assert to_degrees is not None
    latitude, longitude = to_degrees(*np.meshgrid(grid.y, grid.x, indexing="ij"))
    scale = np.asarray(pyproj.Proj(crs).get_factors(longitude, latitude).areal_scale)
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise InputError(
            f"the runs' grid, {grid.describe()}, reaches beyond what its projection can show, so its cells have no "
            "areas. Mend ensemble.projection or ensemble.coordinate_units."
        )
    return np.asarray(on_map / scale)
