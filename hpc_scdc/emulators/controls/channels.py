"""A level's maps as two channels on the best level's grid and times: the working value, and the share of ice."""

from collections.abc import Callable

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import INDEX
from hpc_scdc.quantities.map.kind import Map

ReadMaps = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""From runs' numbers, and some steps of a map in time or None for all, to values with a row for each run."""


def channels(read: ReadMaps, own: Map, best: Map) -> ReadMaps:
    """A reader of (run, 2, ...), from one of physical values. It interpolates linearly, and holds the values at edges.

    Where there is no ice, both channels are 0.
    """
    down, across = _onto(own, best)
    along = None if own.time is None or best.time is None else _interpolation(own.time, best.time)

    def found(numbers: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
        weights = along if along is None or steps is None else along[steps]
        needed = None if weights is None else np.flatnonzero(weights.any(axis=0))
        values = np.nan_to_num(best.working(fields := read(numbers, needed)))
        both = down @ np.stack([values, np.isfinite(fields) if best.signed else values > 0], axis=1) @ across.T
        if weights is None:
            return np.asarray(both)
        return np.asarray(weights[:, needed] @ both.reshape(*both.shape[:3], -1)).reshape(
            *both.shape[:2], -1, *best.grid.shape
        )

    return found


def physical(both: np.ndarray, best: Map) -> np.ndarray:
    """(run, ...), from the two channels. A cell has ice where its share is over a half."""
    return np.where(both[:, 1] > 0.5, best.physical(both[:, 0]), np.nan if best.signed else 0).astype(best.dtype)


def _onto(own: Map, best: Map) -> list[np.ndarray]:
    """For y and for x, the weights (best's cell, own cell). Grids without coordinates span the same area."""
    grid, wanted = own.grid.in_units(best.grid.units), best.grid
    if grid.units != wanted.units:
        raise InputError(
            f"{own.name} has {grid.describe()}, and {best.name} has {wanted.describe()}, so the one cannot be laid "
            "over the other. Give the runs of all levels coordinates of one kind."
        )
    pairs = (grid.y, wanted.y), (grid.x, wanted.x)
    if grid.units == INDEX:
        return [_interpolation(*((np.arange(len(axis)) + 0.5) / len(axis) for axis in pair)) for pair in pairs]
    return [_interpolation(*pair) for pair in pairs]


def _interpolation(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(wanted, known)."""
    places = np.interp(wanted, known, np.arange(len(known)))
    return (1 - np.abs(places[:, None] - np.arange(len(known)))).clip(min=0).astype(np.float32)
