"""MPAS, and so MALI: values along `nCells` or `nVertices`, on a plane or a sphere, with dates as text in `xtime`."""

import re
from contextlib import suppress
from functools import cache, partial

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES
from hpc_scdc.io.gridded.axes import read_labels
from hpc_scdc.io.gridded.containers import Container, Variable, plain_value
from hpc_scdc.io.meshes import sphere
from hpc_scdc.io.meshes.cells import Mesh, Polygons
from hpc_scdc.io.meshes.conventions import arrays
from hpc_scdc.io.meshes.conventions.arrays import Found
from hpc_scdc.io.times.calendars import cf_calendar, first_day
from hpc_scdc.io.times.dates import lone_date

_DESCRIBING = re.compile(r"(x|y|z|lat|lon)(Cell|Vertex)|indexTo\w+ID|nEdgesOnCell")
_ONLY_CENTRES = "the files give only the cells' centres, so each cell is taken as the area nearest to its centre"
_TIME_UNITS = "days since 0000-01-01"


def find(container: Container) -> Found:
    variables = container.variables
    found = Found(added=_times(container))
    if not any("nCells" in variable.dims for variable in variables.values()):
        return found
    # Other programs also call a dimension nCells.
    if not (
        {"xCell", "lonCell", "xtime"} & variables.keys() or any(v.dims[:1] == ("Time",) for v in variables.values())
    ):
        return found
    remarks = (_ONLY_CENTRES,) * (not _has_vertices(container))
    meshes = [Mesh(dim, partial(_read, container, dim == "nVertices"), remarks) for dim in ("nCells", "nVertices")]
    found.meshes = {name: mesh for name, v in variables.items() for mesh in meshes if mesh.dim in v.dims}
    found.no_maps = {name for name, v in variables.items() if _DESCRIBING.fullmatch(name) or "nEdges" in v.dims}
    return found


def _attribute(container: Container, name: str) -> str:
    return str(plain_value(container.attrs.get(name, ""))).strip().lower()


def _is_spherical(container: Container) -> bool:
    stated = _attribute(container, "on_a_sphere")
    return stated == "yes" if stated else not {"xCell", "xVertex"} & container.variables.keys()


def _coordinates(container: Container, place: str) -> list[Variable]:
    """Those of each "Cell" or "Vertex"; none if the file lacks any."""
    for axes in (("lon", "lat"), "xyz") if _is_spherical(container) else ("xy",):
        if all(axis + place in container.variables for axis in axes):
            return [container.variables[axis + place] for axis in axes]
    return []


def _has_vertices(container: Container) -> bool:
    return "verticesOnCell" in container.variables and bool(_coordinates(container, "Vertex"))


def _places(container: Container, place: str) -> tuple[np.ndarray, np.ndarray, str]:
    if not (variables := _coordinates(container, place)):
        raise InputError(
            f"{container.path}: it has values on an MPAS mesh, but not the mesh. Add that from the run's input, as "
            "with `ncks -A -v xCell,yCell,xVertex,yVertex,verticesOnCell,nEdgesOnCell`."
        )
    x, y, *z = (arrays.numbers(container.path, variable) for variable in variables)
    if z:
        return *sphere.degrees(np.column_stack([x, y, *z])), DEGREES
    if _is_spherical(container):
        in_degrees = variables[0].text("units").lower().startswith("deg")
        return (x, y, DEGREES) if in_degrees else (np.degrees(x), np.degrees(y), DEGREES)
    x, y, units = arrays.in_known_units(container.path, x, y, *variables)
    return x, y, units or "m"


def _read(container: Container, on_vertices: bool) -> Polygons:
    path, variables = container.path, container.variables
    sizes = {dim: size for v in variables.values() for dim, size in zip(v.dims, v.shape, strict=True)}
    arrays.refuse_large(path, sizes["nCells"], sizes.get("maxEdges", 0), sizes.get("nVertices", 0))
    if not _has_vertices(container) and not on_vertices:
        return Polygons.of_centres(*_places(container, "Cell"))
    x, y, units = _places(container, "Vertex")
    vertices = container.find("verticesOnCell", "the mesh")
    listed = arrays.numbers(path, vertices, gaps=True)
    listed = listed if vertices.dims[0] == "nCells" else listed.T
    given = listed > 0
    if "nEdgesOnCell" in variables:  # Past it, a row may hold anything.
        given = np.arange(listed.shape[1]) < arrays.numbers(path, variables["nEdgesOnCell"])[:, None]
    cells = Polygons(x, y, arrays.corner_lists(path, vertices.name, listed, given, len(x), 1), units, on_vertices)
    return _unwrapped(container, cells) if _attribute(container, "is_periodic") == "yes" else cells


def _unwrapped(container: Container, cells: Polygons) -> Polygons:
    """On a periodic mesh, a cell at one side has vertices at the other."""
    if cells.on_nodes:
        raise InputError(f"{container.path}: values on the vertices of a periodic mesh are not read. Use its cells'.")
    outlines = list(cells.outlines(slice(None)))
    centres = _places(container, "Cell")[:2] if _coordinates(container, "Cell") else [each[:, 0] for each in outlines]
    for axis, corners, centre in zip("xy", outlines, centres, strict=True):
        if period := float(_attribute(container, f"{axis}_period") or 0):
            corners -= period * np.round((corners - centre[:, None]) / period)
    return Polygons.of_outlines(outlines[0], outlines[1], cells.units)


def _times(container: Container) -> list[Variable]:
    """A numeric axis `Time`, for a file that has none."""
    dates, days = (container.variables.get(name) for name in ("xtime", "daysSinceStart"))
    if "Time" in container.variables:
        return []
    # MPAS has no leap years by default, and its Gregorian calendar is never Julian.
    calendar = cf_calendar(_attribute(container, "config_calendar_type") or "noleap") or "noleap"
    calendar = calendar.replace("standard", "proleptic_gregorian")
    if dates and dates.dims[:1] == ("Time",) and not dates.is_numeric:
        values = cache(lambda: np.array([_days(container, date, calendar) for date in read_labels(dates)], float))
        attrs = {"units": _TIME_UNITS, "calendar": calendar}
        return [Variable("Time", ("Time",), dates.shape[:1], np.dtype(float), lambda index: values()[index], attrs)]
    if days and days.dims == ("Time",):
        return [Variable("Time", days.dims, days.shape, days.dtype, days.load, {"units": "days", "calendar": calendar})]
    return []


def _days(container: Container, text: str, calendar: str) -> float:
    """NaN for a step that was never written."""
    if not (text := text.strip("\0 ")):
        return np.nan
    with suppress(ValueError):
        if (date := lone_date(text)) and date.day:
            return float(first_day(date.year, calendar) + date.day_of_year(calendar))
    raise InputError(f"{container.path}: its xtime {text[:40]!r} is no date. Copy or write it again.")
