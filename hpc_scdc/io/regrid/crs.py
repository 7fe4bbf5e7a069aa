"""Map projections: what a file states, and whether two statements agree. pyproj does the work."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, METRES_PER_UNIT, SAME_CELL, Grid
from hpc_scdc.io.gridded.containers import Container, Variable, plain_value

Transform = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# pyproj's `from_cf` knows only the first two, and gives up if the one it finds is malformed.
_TEXT_ATTRIBUTES = (
    *("crs_wkt", "spatial_ref", "proj_params", "proj4_params", "proj4text", "proj4string"),
    *("proj4", "proj", "crs", "epsg_code", "spatial_epsg", "epsg", "EPSG"),
)
_MAPPING_VARIABLES = ("mapping", "crs", "spatial_ref")  # Customary names, for a field without `grid_mapping`.


def stated_projection(container: Container, variable: Variable) -> dict[str, Any]:
    """The attributes that give a variable's projection; empty if the file states none."""
    for name in (variable.text("grid_mapping").partition(":")[0], *_MAPPING_VARIABLES):
        mapping = container.beside(variable, name)
        if mapping and {"grid_mapping_name", *_TEXT_ATTRIBUTES} & mapping.attrs.keys():
            return {k: plain_value(v) for k, v in mapping.attrs.items() if not k.startswith("_")}
    for attrs in (variable.attrs, container.attrs):
        for name in _TEXT_ATTRIBUTES:
            if name in attrs:
                return {"proj_params": str(plain_value(attrs[name]))}
    return {}


def with_cf_projection(grid: Grid) -> Grid:
    """The grid with its projection spelt out in CF attributes, which GIS programs read."""
    if not grid.projection or "grid_mapping_name" in grid.projection:
        return grid
    crs = _crs(json.dumps(grid.projection))
    return grid if crs is None else replace(grid, projection=crs.to_cf())


def transform_between(source: Grid, target: Grid, where: object) -> Transform | None:
    """A function from (y, x) on `source` to (y, x) on `target`, each in its grid's units.

    None if the coordinates already mean the same: the projections agree, or one is not stated.
    """
    geographic = [grid.units == DEGREES for grid in (source, target)]
    stated = source.projection and target.projection
    if all(geographic) or (not any(geographic) and (not stated or source.projection == target.projection)):
        return None
    import pyproj

    old, new = (_grid_crs(grid, where) for grid in (source, target))
    transformer = pyproj.Transformer.from_crs(old, new, always_xy=True)
    scale_in, scale_out = _crs_units(source, old), _crs_units(target, new)

    def transform(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new_x, new_y = transformer.transform(x * scale_in, y * scale_in)
        return new_y / scale_out, new_x / scale_out

    return transform if any(geographic) or _moves_cells(transform, source, target) else None


def _moves_cells(transform: Transform, source: Grid, target: Grid) -> bool:
    """False for two spellings of one projection."""
    same = source.in_units(target.units)
    rows, columns = np.meshgrid(*([0, size // 2, -1] for size in source.shape))
    y, x = transform(source.y[rows], source.x[columns])
    shift = np.hypot(y - same.y[rows], x - same.x[columns])
    return not np.all(shift <= SAME_CELL * min(same.spacing))


def _crs_units(grid: Grid, crs: Any) -> float:
    if grid.units not in METRES_PER_UNIT:
        return 1.0
    return float(METRES_PER_UNIT[grid.units] / crs.axis_info[0].unit_conversion_factor)


def _grid_crs(grid: Grid, where: object) -> Any:
    degrees = grid.units == DEGREES
    crs = _crs(json.dumps(grid.projection))
    if degrees and (crs is None or not crs.is_geographic):
        return _crs(json.dumps({"epsg": 4326}))  # WGS 84 longitude and latitude
    if crs is None or crs.is_geographic != degrees:
        stated = f"{str(grid.projection)[:160]} is not understood" if grid.projection else "none is stated"
        raise InputError(
            f"{where}: it must be reprojected, but of the projection of the grid with "
            f"{grid.describe()}, {stated}. Set ensemble.projection or observation.projection, "
            'for example to "EPSG:3031".'
        )
    return crs


@cache
def _crs(attributes: str) -> Any:
    import pyproj

    attrs = json.loads(attributes)
    for text in (str(attrs[name]) for name in _TEXT_ATTRIBUTES if name in attrs):
        try:
            return pyproj.CRS.from_user_input(text.replace("+init=", ""))
        except pyproj.exceptions.CRSError:
            continue
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        return None
