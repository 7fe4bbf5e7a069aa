"""A map's observed cells in four regions of equal size, for the self-check."""

import numpy as np

from hpc_scdc.io.grid import INDEX, Grid

_FEWEST_CELLS = 8  # Fewer say too little to be set against the others.


def halves(cells: np.ndarray, grid: Grid) -> list[np.ndarray]:
    """Flat indices, parted across the axis that they spread along most."""
    if len(cells) < 2 * _FEWEST_CELLS:
        return [cells]
    places = np.array(np.unravel_index(cells, grid.shape))
    along = places[np.argmax(places.std(axis=1) * (grid.spacing_km or (1.0, 1.0)))]
    return np.array_split(cells[np.argsort(along, kind="stable")], 2)


def regions(cells: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
    """By a label that gives the region's bounds."""
    grid, found = grid.in_units("km"), {}
    units = {INDEX: "cells"}.get(grid.units, grid.units)
    for own in (quarter for half in halves(cells, grid) for quarter in halves(half, grid)):
        rows, columns = np.unravel_index(own, grid.shape)
        x, y = (f"{each.min():.5g} to {each.max():.5g}" for each in (grid.x[columns], grid.y[rows]))
        found[f"x {x}, y {y} {units}".strip()] = own
    return found
