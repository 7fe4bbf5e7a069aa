"""Observations at scattered points, from a table or from netCDF."""

import re
from dataclasses import dataclass, field, replace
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
from hpc_scdc.io.series.coordinates import (
    PLANE,
    SPHERE,
    Roles,
    has_angles,
    pairs,
    read_degrees,
    roles_of,
    with_hemisphere,
)
from hpc_scdc.io.series.locating import locate, on_grid
from hpc_scdc.io.series.measured import to_readings
from hpc_scdc.io.series.point_times import PointTimes, container_times, of_the_period, own_times, table_times
from hpc_scdc.io.series.records import Column, Readings, Request
from hpc_scdc.io.series.single import requested_columns
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.times.labels import TIME_LIKE
from hpc_scdc.io.units import axis_units, conversion_factor
from hpc_scdc.study.observation import ObservationSettings


@dataclass(frozen=True, eq=False)
class _Points:
    """As the file has them; each column is (point,)."""

    y: Column
    x: Column
    geographic: bool
    values: Column
    errors: Column | None
    times: PointTimes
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
            named = settings.x_column and settings.y_column and any(len(v.shape) == 1 for v in variables)
            return bool(named) or any(lies_at_points(container, v) for v in variables)
    except InputError:
        return _lacks_maps(path)


def lies_at_points(container: Container, variable: Variable) -> bool:
    return len(variable.shape) == 1 and not variable.mesh and bool(pairs(_along(container, variable)))


def coordinate_columns(columns: Columns) -> list[int]:
    """Those that place a table's points; none if it holds no points."""
    roles = _table_roles(columns)
    titles = [title for pair in pairs(roles) for role in pair for title in roles[role]]
    return [column for column, title in enumerate(columns.titles) if title in titles]


def _table_roles(columns: Columns) -> Roles:
    return roles_of({title: (columns.name(column),) for column, title in enumerate(columns.titles)})


def _lacks_maps(path: Path) -> bool:
    """A file of points stays one when `variable` is misspelt, so that the message lists what it holds."""
    try:
        with open_container(path) as container:
            return not container.maps() and any(pairs(_along(container, v)) for v in container.variables.values())
    except InputError:
        return False


def read_points(
    path: Path,
    settings: ObservationSettings,
    variable: str,
    units: str,
    grid: Grid,
    error_path: Path | None = None,
    timed: bool = False,
) -> Readings:
    """The points that lie on `grid`, in the file's order. `variable` and `units` are the runs'.

    If they are `timed`, each keeps its time.
    """
    request = Request.of("observation", settings, variable)
    if settings.time is not None or settings.time_index is not None:
        raise InputError(
            f"{path}: points have no steps of time. Remove observation.time and observation.time_index, and choose "
            "among them with observation.period."
        )
    points = _read(path, settings, grid, replace(request, error=None) if error_path else request)
    if error_path:
        other = _read(error_path, settings, grid, request.for_error_file())
        here, there = ([each.y.values, each.x.values] for each in (points, other))
        if np.shape(here) != np.shape(there) or not np.allclose(here, there, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"{error_path}: its points are not those of {path}, in order. Mend observation.error_file."
            )
        points = replace(points, errors=other.values)
    places, own_units = _coordinates(path, points, settings)
    rows = np.flatnonzero(np.isfinite(places).all(axis=1) & np.isfinite(points.values.values))
    if not rows.size:
        raise InputError(f"{path}: no point has both a place and a value of '{points.values.name}'. Fill them in.")
    if gaps := len(places) - rows.size:
        request.remark(f"{gaps:,} points have no value or no place, and are left out")
    if timed:
        rows, years = own_times(path, rows, points.times, settings, request)
    else:
        rows, years = of_the_period(path, rows, points.times, settings.period, request), None
    projection = {"proj_params": settings.projection} if settings.projection else points.projection
    places = locate(path, places[rows], own_units, projection, grid, request)
    inside = on_grid(places, grid)
    if 2 * inside.sum() < inside.size:
        raise _off_grid(path, places, inside, grid)
    if not inside.all():
        request.remark(f"{np.sum(~inside):,} of {inside.size:,} points lie outside the model grid, and are left out")
    found = to_readings(path, places[inside], rows[inside], (points.values, points.errors), units, settings, request)
    return found if years is None else replace(found, times=years[inside])


def _read(path: Path, settings: ObservationSettings, grid: Grid, request: Request) -> _Points:
    return (_from_table if is_table(path) else _from_container)(path, settings, grid, request)


def _choose_pair(
    path: Path, roles: Roles, names: list[str], settings: ObservationSettings, grid: Grid
) -> tuple[str, str]:
    """Longitude and latitude leave no doubt of units or projection, so they count wherever they can be placed."""
    mend = "Name them with observation.x_column and observation.y_column."
    if not (found := pairs(roles)):
        raise InputError(f"{path}: points need x and y, or lon and lat, and it has {listing(names)}. {mend}")
    plane_meant = settings.projection or settings.coordinate_units in METRES_PER_UNIT
    pair = found[-1] if (grid.projection or grid.units == DEGREES) and not plane_meant else found[0]
    if doubtful := [roles[role] for role in pair if len(roles[role]) > 1]:
        raise InputError(f"{path}: {listing(doubtful[0])} name the same coordinate. {mend}")
    return pair


def _stated_roles(y: str, x: str, known: Roles, in_degrees: bool, settings: ObservationSettings) -> Roles:
    """Of the coordinates that the study names. `in_degrees` is what the file says of them."""
    in_degrees = in_degrees or y in known.get("lat", ()) or x in known.get("lon", ())
    pair = SPHERE if (settings.coordinate_units or DEGREES * in_degrees) == DEGREES else PLANE
    return dict(zip(pair, ([y], [x]), strict=True))


def _from_table(path: Path, settings: ObservationSettings, grid: Grid, request: Request) -> _Points:
    keys = {"observation.y_column": settings.y_column, "observation.x_column": settings.x_column}
    columns = requested_columns(path, request, more=list(filter(None, keys.values())))
    roles = _table_roles(columns)
    taken = [column for column, title in enumerate(columns.titles) if any(title in own for own in roles.values())]
    if stated := [columns.find(name, key) for key, name in keys.items() if name]:
        in_degrees = any(axis_units(columns.units[c]) == DEGREES or has_angles(columns, c) for c in stated)
        known = roles_of({columns.titles[column]: (columns.name(column),) for column in stated})
        roles = _stated_roles(columns.titles[stated[0]], columns.titles[stated[1]], known, in_degrees, settings)
    pair = _choose_pair(path, roles, columns.titles, settings, grid)
    places = [columns.titles.index(roles[role][0]) for role in pair]
    if pair == PLANE and all(axis_units(columns.units[c]) == DEGREES or has_angles(columns, c) for c in places):
        pair = PLANE if settings.coordinate_units in METRES_PER_UNIT or settings.projection else SPHERE
    y, x = (
        read_degrees(columns, column, role, request)
        if pair == SPHERE
        else tabular.read_column(columns, column, request)
        for column, role in zip(places, pair, strict=True)
    )
    timed = [column for column in range(len(columns.titles)) if TIME_LIKE.fullmatch(columns.name(column))]
    timed = [columns.find(request.time_column, "observation.time_column")] if request.time_column else timed
    values, errors = tabular.values_and_errors(columns, request, [*taken, *places, *timed])

    times = table_times(columns, replace(request, variable=values.name))
    codes = {f"EPSG:{code}" for code in re.findall(r"EPSG\W{0,3}(\d{4,5})\b", columns.preamble, re.I)} - {"EPSG:4326"}
    projection = {"proj_params": codes.pop()} if len(codes) == 1 and pair == PLANE else {}
    if pair == PLANE and (projection or codes) and not settings.projection:
        found = f"is {projection['proj_params']}" if projection else "could be several, and is not used"
        request.remark(f"the projection above the header {found}")
    return _Points(y, x, pair == SPHERE, values, errors, times, projection)


def _along(container: Container, variable: Variable) -> Roles:
    """The coordinates that lie along a vector, by their roles."""
    names = {}
    for name, other in container.variables.items():
        own = name.rpartition("/")[2]
        alike = (other.dims, other.shape) == (variable.dims, variable.shape) and other.is_numeric
        if alike and container.beside(variable, own) is other:
            names[name] = (own, other.text("standard_name"))
    return roles_of(names)


def _from_container(path: Path, settings: ObservationSettings, grid: Grid, request: Request) -> _Points:
    with open_container(path) as container:
        variable = stored.value_variable(container, request, ranks=(1,))
        if len(variable.shape) != 1:
            raise InputError(
                f"{stored.described(container, variable)}, and points have one. Mend observation.variable."
            )
        roles = _along(container, variable)
        if settings.y_column and settings.x_column:
            along = [name for name, other in container.variables.items() if other.shape == variable.shape]
            keys = {"observation.y_column": settings.y_column, "observation.x_column": settings.x_column}
            stated = [container.find(name, key, along) for key, name in keys.items()]
            if other := next((each for each in stated if each.name not in along), None):
                raise InputError(f"{stored.described(container, other)}, and so does not place '{variable.name}'.")
            in_degrees = any(axis_units(each.text("units")) == DEGREES for each in stated)
            roles = _stated_roles(stated[0].name, stated[1].name, roles, in_degrees, settings)
        pair = _choose_pair(path, roles, list(container.variables), settings, grid)
        y, x = (stored.read_variable(container, container.variables[roles[role][0]], request) for role in pair)
        if pair == SPHERE:
            y, x = with_hemisphere(y, request), with_hemisphere(x, request)
        values = stored.read_variable(container, variable, request)
        errors = stored.read_errors(container, variable, request)
        projection = stated_projection(container, variable)
    return _Points(y, x, pair == SPHERE, values, errors, container_times(path, variable.name, request), projection)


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
