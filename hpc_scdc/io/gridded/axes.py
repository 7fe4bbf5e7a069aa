"""Which dimension of a variable is y, x, time or run, and which vectors are their coordinates."""

import re
from dataclasses import dataclass, replace

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import METRES_PER_UNIT
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.gridded.meshgrid import mesh_axes
from hpc_scdc.io.ids import plain_id
from hpc_scdc.io.times.labels import as_age, names_times
from hpc_scdc.io.units import axis_units

# cf-xarray's patterns miss "easting", "age" and "member", and match "year" as both T and Y.
_NAMES = {
    "x": r"(n|grid_?|dim_?)?x(_?(\d|c|t|h|dim|axis|grid|coords?|k?m|cent(er|re)s?))?|n?i"
    r"|r?lon(gitude)?s?|east(ings?)?|west_east|n?col(umn)?s?",
    "y": r"(n|grid_?|dim_?)?y(_?(\d|c|t|h|dim|axis|grid|coords?|k?m|cent(er|re)s?))?|n?j"
    r"|r?lat(itude)?s?|north(ings?)?|south_north|n?rows?",
    "time": r"n?t\d?|.*time.*|years?|yrs?|age|dates?|steps?|records?|snapshots?",
    "run": r"(n_?)?(runs?|members?|ens(emble)?(_?members?)?|reali[sz]ations?|exp(eriment)?s?"
    r"|samples?|sim(ulation)?s?|cases?)(_?ids?)?|ids?|number",
    "level": r"zb?|zeta|sigma|.*lev(el)?s?|layers?|depth|height|month|bands?",
}
# cf-xarray lists most of these too, but would cost every worker an import of xarray and pandas.
_STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "longitude", "grid_longitude"),
    "y": ("projection_y_coordinate", "latitude", "grid_latitude"),
    "time": ("time",),
    "run": ("realization",),
}
_AXIS_LETTERS = {"X": "x", "Y": "y", "T": "time", "Z": "level", "E": "run"}
_TIME_UNITS = r".+ since .+|.+ (after|from) \d+-.+|(day|month|year) as .+|(k|kilo)?(a|yrs?|years?)|days?|s|seconds?"


@dataclass(frozen=True)
class Axes:
    """The role and the coordinate variable of each dimension. Other dimensions have length 1."""

    roles: tuple[str, ...]
    coordinates: dict[str, Variable]
    assumed: bool
    """Nothing in the file told y from x, so the last dimension was taken for x."""


def find_axes(
    container: Container,
    variable: Variable,
    section: str,
    stated: tuple[str, ...] | None = None,
    stacked_runs: int | None = None,
) -> Axes:
    """`stated` is the study's `axes`. `stacked_runs` is the table's length, for a stacked file."""
    own = [_own_coordinate(container, variable, place) for place in range(len(variable.shape))]
    mesh = mesh_axes(container, variable)
    for place, (_, vector) in mesh.items():
        # Meshes are often copies of the axes without their attributes.
        if not ((axis := own[place]) and axis_units(axis.text("units"))):
            own[place] = vector
    if stated is not None:
        if len(stated) != len(own):
            raise _unclear(container, variable, section, f"{section}.axes lists {len(stated)}")
        roles, assumed = list(stated), False
    else:
        roles = [_role(dim, axis) for dim, axis in zip(variable.dims, own, strict=True)]
        roles = [mesh[place][0] if place in mesh else role for place, role in enumerate(roles)]
        if not any(variable.dims):
            _match_lengths(container, variable, roles, stacked_runs)
        if stacked_runs is not None:
            _find_run_axis(variable, roles, stacked_runs)
        assumed = _assume_the_rest(container, variable, roles, bool(mesh))
    _check_roles(container, variable, roles, section, stacked_runs is not None)
    coordinates = {}
    for place, role in enumerate(roles):
        found = own[place] or _loose_coordinate(container, variable, place, role)
        if role == "run":
            found = _id_vector(container, variable, place) or found or _names(container, variable, place)
        elif role in ("y", "x"):
            found = found or _from_edges(container, variable, place, role)
        if found and role in ("y", "x", "time", "run"):
            coordinates[role] = found
    return Axes(tuple(roles), coordinates, assumed)


def axis_of(container: Container, variable: Variable, role: str) -> tuple[int, Variable | None] | None:
    """The place of the dimension that is "time" or "run" in a variable that is no map, and its coordinate."""
    found = []
    for place, dim in enumerate(variable.dims):
        own = _own_coordinate(container, variable, place)
        vector = own or _loose_coordinate(container, variable, place, role)
        if role == "run":
            vector = _id_vector(container, variable, place) or vector or _names(container, variable, place)
        if vector is not variable and role in (_role(dim, own), _role(dim, vector)):
            found.append((place, vector))
    return found[0] if len(found) == 1 else None


def is_coordinate(variable: Variable) -> bool:
    """Whether it says where or when, rather than how much."""
    name = variable.name.rpartition("/")[2]
    return name in variable.dims or _role_of_name(name) in ("x", "y", "time", "run")


def read_labels(vector: Variable) -> list[str]:
    """A vector of ids or other text."""
    labels = vector.read()
    if labels.ndim == 2:  # Classic netCDF stores text as rows of characters.
        return [plain_id(row.tobytes().rstrip(b"\0")) for row in labels]
    return [plain_id(label) for label in labels.tolist()]


def _role_of_name(name: str) -> str:
    name = name.rpartition("/")[2]
    return next((r for r, names in _NAMES.items() if re.fullmatch(names, name, re.I)), "")


def _role(dim: str, coordinate: Variable | None) -> str:
    if coordinate is None:
        return _role_of_name(dim)
    units = coordinate.text("units").lower()
    clues = [
        *(r for r, names in _STANDARD_NAMES.items() if coordinate.text("standard_name") in names),
        _AXIS_LETTERS.get(coordinate.text("axis").upper(), ""),
        "time" if re.fullmatch(_TIME_UNITS, units) or as_age(units) or coordinate.text("calendar") else "",
        _role_of_name(coordinate.name),
        _role_of_name(dim),
        "time" if names_times(dim) else "",
        {"degrees_east": "x", "degrees_north": "y"}.get(units, ""),
        "level" if coordinate.text("positive") else "",
        *re.findall(r"\b([xy])[- ]?(?:coord|axis)", coordinate.text("long_name").lower()),
    ]
    return next(filter(None, clues), "")


def _own_coordinate(container: Container, variable: Variable, place: int) -> Variable | None:
    """The vector named after a dimension, or the one with a telling name that lies along it."""
    dim, length = variable.dims[place], variable.shape[place]
    if not dim:
        return None
    # XIOS puts mid-interval times on the dimension, and names those of a snapshot among the coordinates.
    if listed := _listed_times(container, variable, (dim,)):
        return listed
    named = container.beside(variable, dim)
    if named and named.shape[:1] == (length,) and (len(named.shape) == 1 or named.dtype.kind == "S"):
        return _instead_of_index(container, named) or named
    along = [
        other
        for other in container.variables.values()
        if other.dims[:1] == (dim,)
        and (len(other.shape) == 1 or other.dtype.kind == "S")
        and (role := _role("", other))
        and _role_of_name(dim) in ("", role)
    ]
    return _single(along) or _single([other for other in along if _role_of_name(other.name)])


def _listed_times(container: Container, variable: Variable, dims: tuple[str, ...]) -> Variable | None:
    """The times along `dims` that the variable's attribute `coordinates` names."""
    listed = (container.beside(variable, name) for name in variable.text("coordinates").split())
    along = [each for each in listed if each and each.dims == dims and each.is_numeric]
    dated = [each for each in along if not each.text("standard_name") and " since " in each.text("units")]
    return _single([each for each in along if each.text("standard_name") == "time"] or dated)


def time_stamp(container: Container, variable: Variable) -> Variable | None:
    """The one time of a variable that has no dimension of time."""
    stamp = _listed_times(container, variable, ()) or container.beside(variable, "time")
    return stamp if stamp and stamp.shape in ((), (1,)) else None


def _instead_of_index(container: Container, axis: Variable) -> Variable | None:
    """Where x or y has no units, and so may only count cells: a vector along it, such as `easting`, that has."""
    role = _role_of_name(axis.name)
    if role not in ("x", "y") or axis_units(axis.text("units")) != "":
        return None
    others = [other for other in container.variables.values() if other.dims == axis.dims and other.is_numeric]
    return _single([v for v in others if _role("", v) == role and axis_units(v.text("units")) in METRES_PER_UNIT])


def _id_vector(container: Container, variable: Variable, place: int) -> Variable | None:
    """A vector called "id" or "run_id" outranks the run dimension's own numbering."""
    return _single(
        [
            vector
            for vector in _vectors(container, variable, "run")
            if re.search(r"ids?$", vector.name, re.IGNORECASE)
            and (vector.dims[0], vector.shape[0]) == (variable.dims[place], variable.shape[place])
        ]
    )


def _names(container: Container, variable: Variable, place: int) -> Variable | None:
    """For runs without a coordinate: the vector, such as `model_id` or `name`, that tells each from the others."""
    along = (variable.dims[place], variable.shape[place])
    found = [
        other
        for other in container.variables.values()
        if (*other.dims[:1], *other.shape[:1]) == along
        and (len(other.shape) == 1 or other.dtype.kind == "S")
        and re.search(r"(^|[_/ ])(ids?|names?|labels?|no|num(bers?)?)$", other.name, re.IGNORECASE)
        and along[1] <= limits.RUNS
        and len(set(read_labels(other))) == along[1]
    ]
    return _single(found)


def _from_edges(container: Container, variable: Variable, place: int, role: str) -> Variable | None:
    """The centres, where a file has only the cells' edges, as `histogram2d` and `pcolormesh` use them."""
    size = variable.shape[place]
    found = [
        other
        for other in container.variables.values()
        if other.shape == (size + 1,) and other.is_numeric and size <= limits.AXIS_LENGTH
        if re.fullmatch(rf"{role}(_?edges?)?", other.name.rpartition("/")[2], re.IGNORECASE)
    ]
    if (edges := _single(found)) is None:
        return None
    values = decode(edges, edges.read())
    centres = (values[1:] + values[:-1]) / 2
    return replace(
        edges, shape=(size,), dtype=centres.dtype, load=centres.__getitem__, attrs={"units": edges.text("units")}
    )


def _single(found: list[Variable]) -> Variable | None:
    return found[0] if len(found) == 1 else None


def _vectors(container: Container, variable: Variable, role: str) -> list[Variable]:
    """Vectors with the name of a role, in formats that do not tie them to a dimension."""
    found = [
        other for other in container.variables.values() if len(other.shape) == 1 and _role_of_name(other.name) == role
    ]
    near = [v for v in found if container.beside(variable, v.name.rpartition("/")[2]) is v]
    return near or found


def _loose_coordinate(container: Container, variable: Variable, place: int, role: str) -> Variable | None:
    return _single(
        [
            vector
            for vector in _vectors(container, variable, role)
            if vector.shape == (variable.shape[place],)
            and not (variable.dims[place] and vector.dims[0] not in ("", variable.dims[place]))
        ]
    )


def _match_lengths(container: Container, variable: Variable, roles: list[str], stacked_runs: int | None) -> None:
    """Give nameless dimensions the role of a vector of their length, in the usual order on a tie."""
    for role in ("x", "y", "time", *(["run"] if stacked_runs is not None else [])):
        lengths = {vector.shape[0] for vector in _vectors(container, variable, role)}
        places = [p for p, size in enumerate(variable.shape) if size in lengths and not roles[p]]
        if role in ("x", "y") and _has_edges(container, variable):
            places = [p for p, size in enumerate(variable.shape) if size + 1 in lengths and not roles[p]]
        if places and role not in roles:
            roles[places[-1]] = role


def _has_edges(container: Container, variable: Variable) -> bool:
    lengths = sorted(vector.shape[0] - 1 for role in "xy" for vector in _vectors(container, variable, role))
    return lengths == sorted(variable.shape[-2:])


def _find_run_axis(variable: Variable, roles: list[str], runs: int) -> None:
    free = [place for place, role in enumerate(roles) if not role]
    if "run" in roles or len(free) <= 2 - len({"y", "x"} & set(roles)):
        return
    fitting = [place for place in free if variable.shape[place] == runs]
    if len(free) == 1 or len(fitting) == 1 or fitting[:1] == [0]:
        roles[(fitting or free)[0]] = "run"


def _assume_the_rest(container: Container, variable: Variable, roles: list[str], meshed: bool) -> bool:
    for place, dim in enumerate(variable.dims):
        spare = len(roles) > 2 and not roles[place] and "time" not in roles
        if spare and dim in container.unlimited:
            roles[place] = "time"
    lacking = [role for role in ("y", "x") if role not in roles]
    free = [place for place, role in enumerate(roles) if not role]
    if len(free) > len(lacking):
        free = [place for place in free if variable.shape[place] != 1]
    if len(free) == len(lacking):
        for place, role in zip(free, lacking, strict=True):
            roles[place] = role
    # Vectors that no dimension names cannot tell the axes of a square map apart.
    sizes = {variable.shape[place] for place, role in enumerate(roles) if role in ("y", "x")}
    return len(lacking) == 2 or (len(sizes) == 1 and not any(variable.dims) and not meshed)


def _check_roles(container: Container, variable: Variable, roles: list[str], section: str, stacked: bool) -> None:
    needed = ("y", "x", "run") if stacked else ("y", "x")
    for role in needed:
        if roles.count(role) != 1:
            cause = f"it is not clear which is {role}"
            if role == "run":
                cause += " (with one file a run, put {id} in ensemble.files)"
            raise _unclear(container, variable, section, cause)
    for place, role in enumerate(roles):
        usable = role in needed or (role == "time" and roles.count(role) == 1)
        if not usable and variable.shape[place] != 1:
            name = variable.dims[place] or f"number {place + 1}"
            raise _unclear(container, variable, section, f"dimension {name} is not y, x or time")


def _unclear(container: Container, variable: Variable, section: str, cause: str) -> InputError:
    sizes = zip(variable.dims, variable.shape, strict=True)
    dims = ", ".join(f"{dim}: {size}" if dim else str(size) for dim, size in sizes)
    return InputError(
        f"{container.path}: '{variable.name}' has the dimensions ({dims}), and {cause}. Choose a "
        f"variable that is a map on a rectangular grid, or say what each dimension is with "
        f'{section}.axes, as in ["time", "y", "x"].'
    )
