"""Scattered points as a map. Each cell holds the mean of its points, and the model is read at those same points."""

import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.io.series.records import Readings
from hpc_scdc.quantities.map.observation import Observation


def cell_places(places: np.ndarray, grid: Grid) -> np.ndarray:
    """(point, 2): each y and x in cells from the first centre, and no farther out than the outermost centres."""
    axes = zip(places.T, (grid.y, grid.x), strict=True)
    return np.column_stack([np.interp(each, axis, np.arange(len(axis))) for each, axis in axes])


def gridded_points(readings: Readings, grid: Grid) -> Observation:
    """Points count by their precision. The model is interpolated bilinearly, which a 3 x 3 stencil can hold."""
    size, sd = int(np.prod(grid.shape)), readings.sd
    places = cell_places(readings.places, grid).T
    rows, columns = (np.rint(each).astype(int) for each in places)
    cells = rows * grid.shape[1] + columns
    precision = np.ones(len(cells)) if sd is None else 1 / (sd**2 + 1e-12 * (sd.max() ** 2 or 1))
    shares, points = precision / np.bincount(cells, precision, size)[cells], np.bincount(cells, minlength=size)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, size).reshape(grid.shape).astype(np.float32)

    along = [(1 - np.abs(each - np.rint(each) - np.arange(-1, 2)[:, None])).clip(min=0) for each in places]
    stencil = np.stack([summed(shares * first * second) for first in along[0] for second in along[1]])
    counts = points.reshape(grid.shape).astype(np.float32)
    stencil[4][counts == 0] = 1
    # As the error of one point: so many independent ones would have the error of the weighted mean.
    error_map = None if sd is None else np.sqrt(counts * summed((shares * sd) ** 2))
    values = np.where(counts > 0, summed(shares * readings.values), np.nan)
    return Observation(values, error_map, points=counts, stencil=stencil)
