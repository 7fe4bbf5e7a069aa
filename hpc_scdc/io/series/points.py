"""Observations at scattered points, from a table or from netCDF."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, METRES_PER_UNIT, Grid
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.gridded.opening import is_table, open_container
from hpc_scdc.io.ids import listing
from hpc_scdc.io.regrid.statements import stated_projection
from hpc_scdc.io.series import stored, tabular
from hpc_scdc.io.series.locating import locate, on_grid
from hpc_scdc.io.series.measured import to_readings
from hpc_scdc.io.series.records import Column, Readings, Request
from hpc_scdc.io.tables.columns import Columns, read_columns
from hpc_scdc.io.tables.headers import TIME_LIKE
from hpc_scdc.io.units import axis_units, conversion_factor
from hpc_scdc.study.observation import ObservationSettings

_NAMES = {
    "y": r"(ps_?)?y([ _]?(k?m|coord(inate)?|ps))?|northing([ _]k?m)?|projection_y_coordinate",
    "x": r"(ps_?)?x([ _]?(k?m|coord(inate)?|ps))?|easting([ _]k?m)?|projection_x_coordinate",
    "lat": r"lat(itude)?([ _](deg(rees)?|dd))?",
    "lon": r"(lon(g|gitude)?|lng)([ _](deg(rees)?|dd))?",
}
_PLANE, _SPHERE = ("y", "x"), ("lat", "lon")


@dataclass(frozen=True, eq=False)
class _Points:
    """As the file has them; each column is (point,)."""

    y: Column
    x: Column
    geographic: bool
    values: Column
    errors: Column | None
    projection: dict[str, Any] = field(default_factory=dict)


def holds_points(path: Path, settings: ObservationSettings) -> bool:
    """Whether the file is for `read_points`. What is wrong with any other is for the reader of maps to say."""
    try:
        if is_table(path):
            return True
        with open_container(path) as container:
            variables = list(container.variables.values())
            if settings.variable is not None:
                variables = [container.find(settings.variable, "observation.variable")]
            elif set(container.maps()) - {variable.text("bounds") for variable in variables}:
                return False
            return any(lies_at_points(container, v) for v in variables)
    except InputError:
        return _lacks_maps(path)


def lies_at_points(container: Container, variable: Variable) -> bool:
    return len(variable.shape) == 1 and not variable.mesh and bool(_pairs(_along(container, variable)))


def coordinate_columns(columns: Columns) -> list[int]:
    """Those that place a table's points; none if it holds no points."""
    roles = {column: role for column in range(len(columns.titles)) if (role := _role(columns.name(column)))}
    return list(roles) if _pairs(dict.fromkeys(roles.values(), True)) else []


def _lacks_maps(path: Path) -> bool:
    """A file of points stays one when `variable` is misspelt, so that the message lists what it holds."""
    try:
        with open_container(path) as container:
            return not container.maps() and any(_pairs(_along(container, v)) for v in container.variables.values())
    except InputError:
        return False


def read_points(path: Path, settings: ObservationSettings, variable: str, units: str, grid: Grid) -> Readings:
    """The points that lie on `grid`, in the file's order. `variable` and `units` are the runs'."""
    request = Request(
        "observation", settings.variable, variable, settings.units, settings.fill_value, error=settings.error_variable
    )
    if settings.time is not None or settings.time_index is not None:
        raise InputError(
            f"{path}: points are not chosen by time. Remove observation.time and observation.time_index, and keep only "
            "the points that are wanted in the file."
        )
    points = (_from_table if is_table(path) else _from_container)(path, settings, grid, request)
    places, own_units = _coordinates(path, points, settings)
    rows = np.flatnonzero(np.isfinite(places).all(axis=1) & np.isfinite(points.values.values))
    if not rows.size:
        raise InputError(f"{path}: no point has both a place and a value of '{points.values.name}'. Fill them in.")
    if gaps := len(places) - rows.size:
        request.remark(f"{gaps:,} points have no value or no place, and are left out")
    projection = {"proj_params": settings.projection} if settings.projection else points.projection
    places = locate(path, places[rows], own_units, projection, grid, request)
    inside = on_grid(places, grid)
    if 2 * inside.sum() < inside.size:
        raise _off_grid(path, places, inside, grid)
    if not inside.all():
        request.remark(f"{np.sum(~inside):,} of {inside.size:,} points lie outside the model grid, and are left out")
    return to_readings(path, places[inside], rows[inside], points.values, points.errors, units, request)


def _role(name: str) -> str:
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name, re.IGNORECASE)), "")


def _pairs(roles: Mapping[str, object]) -> list[tuple[str, str]]:
    return [pair for pair in (_PLANE, _SPHERE) if all(roles.get(role) for role in pair)]


def _choose_pair(
    path: Path, roles: Mapping[str, list[str]], names: list[str], settings: ObservationSettings, grid: Grid
) -> tuple[str, str]:
    """Longitude and latitude leave no doubt of units or projection, so they count wherever they can be placed."""
    if not (pairs := _pairs(roles)):
        raise InputError(
            f"{path}: points need x and y, or lon and lat, and it has {listing(names)}. Give their coordinates those "
            "names."
        )
    plane_meant = settings.projection or settings.coordinate_units in METRES_PER_UNIT
    pair = pairs[-1] if (grid.projection or grid.units == DEGREES) and not plane_meant else pairs[0]
    if doubtful := [roles[role] for role in pair if len(roles[role]) > 1]:
        raise InputError(f"{path}: {listing(doubtful[0])} name the same coordinate. Rename or remove all but one.")
    return pair


def _from_table(path: Path, settings: ObservationSettings, grid: Grid, request: Request) -> _Points:
    columns = read_columns(path, [name for name in (request.variable, request.hint) if name])
    roles: dict[str, list[str]] = {}
    taken = []
    for column, title in enumerate(columns.titles):
        if role := _role(columns.name(column)):
            roles.setdefault(role, []).append(title)
        if role or TIME_LIKE.fullmatch(columns.name(column)):
            taken.append(column)
    pair = _choose_pair(path, roles, columns.titles, settings, grid)
    y, x = (tabular.read_column(columns, columns.titles.index(roles[role][0]), request) for role in pair)
    codes = {f"EPSG:{code}" for code in re.findall(r"EPSG\W{0,3}(\d{4,5})\b", columns.preamble, re.I)} - {"EPSG:4326"}
    projection = {"proj_params": codes.pop()} if len(codes) == 1 and pair == _PLANE else {}
    if pair == _PLANE and (projection or codes) and not settings.projection:
        stated = f"is {projection['proj_params']}" if projection else "could be several, and is not used"
        request.remark(f"the projection above the header {stated}")
    return _Points(y, x, pair == _SPHERE, *tabular.values_and_errors(columns, request, taken), projection)


def _along(container: Container, variable: Variable) -> dict[str, list[str]]:
    """The coordinates that lie along a vector, by their roles."""
    roles: dict[str, list[str]] = {}
    for name, other in container.variables.items():
        own = name.rpartition("/")[2]
        alike = (other.dims, other.shape) == (variable.dims, variable.shape) and other.is_numeric
        if (
            alike
            and container.beside(variable, own) is other
            and (role := _role(own) or _role(other.text("standard_name")))
        ):
            roles.setdefault(role, []).append(name)
    return roles


def _from_container(path: Path, settings: ObservationSettings, grid: Grid, request: Request) -> _Points:
    with open_container(path) as container:
        variable = stored.value_variable(container, request, ranks=(1,))
        if len(variable.shape) != 1:
            raise InputError(
                f"{stored.described(container, variable)}, and points have one. Mend observation.variable."
            )
        roles = _along(container, variable)
        pair = _choose_pair(path, roles, list(container.variables), settings, grid)
        y, x = (stored.read_variable(container, container.variables[roles[role][0]], request) for role in pair)
        values = stored.read_variable(container, variable, request)
        errors = stored.read_errors(container, variable, request)
        return _Points(y, x, pair == _SPHERE, values, errors, stated_projection(container, variable))


def _coordinates(path: Path, points: _Points, settings: ObservationSettings) -> tuple[np.ndarray, str]:
    """(point, 2) of y and x, and their units: "m", "km", "degrees", or "" if none are stated."""
    places = np.column_stack([points.y.values, points.x.values])
    if points.geographic:
        return np.where(
            [c.units.lower().startswith("rad") for c in (points.y, points.x)], np.degrees(places), places
        ), DEGREES
    if settings.coordinate_units:
        return places, settings.coordinate_units
    texts = [c.units or "".join(re.findall(r"(?<=[ _xy])k?m$", c.name.lower())) for c in (points.y, points.x)]
    texts = [text if axis_units(text) != "" else "" for text in texts]
    texts = [text or max(texts) for text in texts]
    if (units := axis_units(texts[0])) is not None and units == axis_units(texts[1]):
        return places, units
    factors = [conversion_factor(text, "m") for text in texts]
    if None in factors:
        raise InputError(
            f"{path}: y and x are in '{texts[0]}' and '{texts[1]}', which are not lengths. Set "
            'observation.coordinate_units to "m", "km" or "degrees".'
        )
    return places * np.array(factors), "m"


def _off_grid(path: Path, places: np.ndarray, inside: np.ndarray, grid: Grid) -> InputError:
    (south, west), (north, east) = places.min(axis=0), places.max(axis=0)
    swapped = " With x and y swapped they would fit." if on_grid(places[:, ::-1], grid).mean() > 0.9 else ""
    return InputError(
        f"{path}: {np.sum(~inside):,} of its {inside.size:,} points lie outside the model grid. In the grid's "
        f"coordinates they have x from {west:.8g} to {east:.8g} and y from {south:.8g} to {north:.8g}; the grid has "
        f"{grid.describe()}.{swapped} If the file's labels are wrong, set observation.coordinate_units or "
        "observation.projection; if it covers a wider region, keep only the points in the model's."
    )
