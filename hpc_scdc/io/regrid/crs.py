"""Map projections: whether two agree, and the way from one to the other. pyproj does the work."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, METRES_PER_UNIT, SAME_CELL, Grid
from hpc_scdc.io.regrid.statements import crs_texts

Transform = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_POLE, _PARALLEL, _MERIDIAN = (
    "latitude_of_projection_origin",
    "standard_parallel",
    "straight_vertical_longitude_from_pole",
)
_LARGEST_ORIGIN = 20_000  # In km, half round the Earth. Files whose axes were turned into km keep theirs in metres.
_SYNONYMS = {  # As models write them.
    _PARALLEL: ("latitude_of_true_scale", "standard_parallel_1", "true_latitude"),
    _MERIDIAN: ("longitude_of_projection_origin", "longitude_of_central_meridian", "central_meridian"),
}


def is_understood(projection: dict[str, Any]) -> bool:
    return bool(projection) and _crs(json.dumps(projection)) is not None


def wrong_hemisphere(projection: dict[str, Any]) -> bool:
    """Whether a polar projection has its parallel of true scale at the other pole, as SeaRISE's Antarctica has."""
    if texts := list(crs_texts(projection).values()):
        return _at_own_pole(texts[0]) != texts[0]
    pole, parallel = _number(projection.get(_POLE)), _number(projection.get(_PARALLEL))
    return abs(pole) == 90 and pole * parallel < 0


def with_cf_projection(grid: Grid) -> Grid:
    """The grid with its projection spelt out in CF attributes, which GIS programs read."""
    if not grid.projection or ("grid_mapping_name" in grid.projection and not wrong_hemisphere(grid.projection)):
        return grid
    crs = _crs(json.dumps(grid.projection))
    return grid if crs is None else replace(grid, projection=crs.to_cf())


def in_other_units(grid: Grid, units: str) -> Grid:
    """`Grid.in_units`, for a grid whose false origin may be in the units that it had."""
    converted = grid.in_units(units)
    if _in_metres(converted) == _in_metres(grid) or (crs := _crs(json.dumps(_in_metres(grid)))) is None:
        return converted
    return replace(converted, projection={"crs_wkt": crs.to_wkt()})


def projected_crs(projection: dict[str, Any], where: object) -> Any:
    """pyproj's object for a stated projection; None if there is none, or it is longitude and latitude."""
    crs = _crs(json.dumps(projection)) if projection else None
    if projection and crs is None:
        raise InputError(
            f'{where}: its projection {str(projection)[:160]} is not understood. Set one like "EPSG:3031".'
        )
    return crs if crs and crs.is_projected else None


def transform_between(source: Grid, target: Grid, where: object) -> Transform | None:
    """A function from (y, x) on `source` to (y, x) on `target`, each in its grid's units.

    None if the coordinates already mean the same: the projections agree, or one is not stated.
    """
    geographic = [grid.units == DEGREES for grid in (source, target)]
    stated = source.projection and target.projection
    if all(geographic) and (source.projection == target.projection or not any(map(_is_rotated, (source, target)))):
        return None
    if not any(geographic) and (not stated or _same_statement(source, target)):
        return None
    import pyproj

    old, new = (_grid_crs(grid, where) for grid in (source, target))
    transformer = pyproj.Transformer.from_crs(old, new, always_xy=True)
    scale_in, scale_out = _crs_units(source, old), _crs_units(target, new)

    def transform(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new_x, new_y = transformer.transform(x * scale_in, y * scale_in)
        return new_y / scale_out, new_x / scale_out

    return transform if any(geographic) or _moves_cells(transform, source, target) else None


def _same_statement(source: Grid, target: Grid) -> bool:
    return _in_metres(source) == _in_metres(target)


def _is_rotated(grid: Grid) -> bool:
    """As regional climate models' grids are: their degrees are not the Earth's."""
    return bool(re.search("rotated_lat|ob_tran", str(grid.projection)))


def _in_metres(grid: Grid) -> dict[str, Any]:
    """CF gives a false origin in the units of x and y, and pyproj takes it for metres."""
    origin = {name: _number(grid.projection.get(name, 0)) for name in ("false_easting", "false_northing")}
    if grid.units != "km" or not 0 < max(map(abs, origin.values())) < _LARGEST_ORIGIN:
        return grid.projection
    return grid.projection | {name: 1000 * value for name, value in origin.items()}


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
    crs = _crs(json.dumps(_in_metres(grid)))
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
    for text in crs_texts(attrs).values():
        try:
            return pyproj.CRS.from_user_input(_at_own_pole(text).replace("+init=", ""))
        except pyproj.exceptions.CRSError:
            continue
    try:
        return pyproj.CRS.from_cf(_as_cf(attrs))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None


def _at_own_pole(text: str) -> str:
    """PROJ takes the hemisphere from the parallel's sign, whichever pole is named."""
    if pole := re.search(r"lat_0=(-?)90(\.0*)?(\s|$)", text):
        return re.sub(r"lat_ts=-?", f"lat_ts={pole[1]}", text)
    return text


def _as_cf(attrs: dict[str, Any]) -> dict[str, Any]:
    """A polar stereographic mapping in the one spelling of which pyproj uses every part."""
    kind = str(attrs.get("grid_mapping_name")).lower().replace(" ", "_")
    if "stereographic" not in kind or abs(pole := _number(attrs.get(_POLE))) != 90:
        return attrs
    found = {name: next((attrs[n] for n in (name, *others) if n in attrs), None) for name, others in _SYNONYMS.items()}
    if found[_PARALLEL] is None or found[_MERIDIAN] is None:
        return attrs
    parallel = math.copysign(_number(found[_PARALLEL]), pole)
    return attrs | {
        "grid_mapping_name": "polar_stereographic",
        _PARALLEL: parallel,
        _MERIDIAN: _number(found[_MERIDIAN]),
    }


def _number(value: Any) -> float:
    try:
        return float(np.ravel(value)[0])
    except (ValueError, TypeError, IndexError):
        return math.nan
