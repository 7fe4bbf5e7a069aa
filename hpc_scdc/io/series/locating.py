"""From the coordinates that a file gives its points to those of the model grid."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, GLOBE, INDEX, METRES_PER_UNIT, Grid
from hpc_scdc.io.gridded.centres import LARGEST_KM
from hpc_scdc.io.regrid.crs import transform_between
from hpc_scdc.io.series.records import Request


def locate(
    path: Path, places: np.ndarray, units: str, projection: dict[str, Any], grid: Grid, request: Request
) -> np.ndarray:
    """`places` (point, 2) are y and x in `units` ("m", "km", "degrees", or "" if not stated). So is the result."""
    if grid.units == INDEX:
        if units:
            raise InputError(
                f"{path}: its points are in {units}, but the runs have no coordinates. Give the run files x and y; "
                "or give the points as cell numbers from 0, without units."
            )
        request.remark("the runs have no coordinates, so the points' x and y are taken as cell numbers from 0")
        return places
    units = units or _unstated_units(path, places, projection, grid, request)
    if units == DEGREES:
        _refuse_unusable_degrees(path, places, grid)
    elif units and not grid.units:
        raise InputError(
            f"{path}: its points are in {units}, and the runs' grid has {grid.describe()}. Set "
            'ensemble.coordinate_units to "m" or "km".'
        )
    placed, projected = _placed(path, places, units, projection, grid)
    if projected:
        request.remark("the points are projected onto the model grid")
    return placed


def on_grid(places: np.ndarray, grid: Grid) -> np.ndarray:
    """(point,): whether each lies within the grid's outer edges."""
    low, high = np.array([edges[[0, -1]] for edges in grid.edges]).T
    return np.asarray(((places >= low) & (places <= high)).all(axis=1))


def _placed(
    path: Path, places: np.ndarray, units: str, projection: dict[str, Any], grid: Grid
) -> tuple[np.ndarray, bool]:
    # Two projections are compared where it matters: over the model's domain.
    source = GLOBE if units == DEGREES else replace(grid.in_units(units), units=units)
    transform = transform_between(replace(source, projection=projection), grid, path)
    if transform:
        places = np.column_stack(transform(places[:, 0], places[:, 1]))
    elif units != grid.units:
        places = places * METRES_PER_UNIT[units] / METRES_PER_UNIT[grid.units]
    if grid.units == DEGREES:
        west = grid.edges[1][0]
        with np.errstate(invalid="ignore"):
            places = np.column_stack([places[:, 0], places[:, 1] - 360 * np.floor((places[:, 1] - west) / 360)])
    return places, transform is not None


def _refuse_unusable_degrees(path: Path, places: np.ndarray, grid: Grid) -> None:
    if grid.units != DEGREES and not grid.projection:
        raise InputError(
            f"{path}: its points are in longitude and latitude, and the runs state no projection. Set "
            'ensemble.projection, for example to "EPSG:3031" (Antarctica) or "EPSG:3413" (Greenland).'
        )
    latitude, longitude = np.abs(places).max(axis=0)
    if latitude > 90 or longitude > 360:
        raise InputError(
            f"{path}: its latitudes reach {latitude:.8g} and its longitudes {longitude:.8g}, which cannot be. Check "
            "that they are in degrees and not swapped; if that marks a gap, set observation.fill_value."
        )


def _unstated_units(path: Path, places: np.ndarray, projection: dict[str, Any], grid: Grid, request: Request) -> str:
    """The grid's, unless the points could as well be in the other unit of length."""
    largest = np.abs(places).max()
    if not grid.units or (grid.units == DEGREES and largest <= 360):
        return grid.units
    if largest > LARGEST_KM:
        return "m"
    if grid.units != DEGREES:
        own, other = (
            _placed(path, places, units, projection, grid)[0]
            for units in (grid.units, "km" if grid.units == "m" else "m")
        )
        # Kilometres that are read as metres may land on the grid too, but all in one cell.
        if on_grid(other, grid).mean() < 0.5 or (_spread(own, grid) and not _spread(other, grid)):
            request.remark(f"the points' x and y state no units, and are taken to be in the grid's '{grid.units}'")
            return grid.units
    raise InputError(
        f"{path}: its x and y state no units, and go up to {largest:.8g}; the runs' grid has {grid.describe()}. Set "
        'observation.coordinate_units to "m" or "km".'
    )


def _spread(places: np.ndarray, grid: Grid) -> bool:
    return bool(np.any(np.ptp(places, axis=0) > grid.spacing))
