"""A variable of a gridded file as maps in physical values, with y and x ascending."""

import math
from dataclasses import replace

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import INDEX, Grid
from hpc_scdc.io.gridded.axes import find_axes, read_labels, time_stamp
from hpc_scdc.io.gridded.centres import StoredGrid, read_grid
from hpc_scdc.io.gridded.containers import Container, Variable, reading
from hpc_scdc.io.gridded.cover import Cover
from hpc_scdc.io.gridded.decoding import Extremes, decode, fill_attributes, packing_remarks
from hpc_scdc.io.gridded.meshgrid import degrees_at
from hpc_scdc.io.gridded.times import TimeStep, choose_step, stated_spans, with_clock
from hpc_scdc.io.ids import listing
from hpc_scdc.io.meshes.field import PlacedMesh, mesh_axes
from hpc_scdc.io.regrid.settling import settle
from hpc_scdc.io.regrid.statements import stated_projection, statements
from hpc_scdc.study.maps import MapSettings


class StoredMap:
    """Reads only the header when made, and is usable while its container is open.

    `section` is the part of the study that `settings` come from. `stacked_runs` is the number of
    runs expected of a file that holds them all.
    """

    def __init__(
        self,
        container: Container,
        settings: MapSettings,
        section: str,
        stacked_runs: int | None = None,
        signed: bool = False,
    ) -> None:
        self.path, self.settings, self.section, self.signed = container.path, settings, section, signed
        with reading(self.path):
            variable = _find_variable(container, settings.variable, section)
            if not fill_attributes(variable.attrs):
                variable = replace(variable, attrs={**variable.attrs, **fill_attributes(container.attrs)})
            self.variable = variable
            self.source = f"{self.path}: '{variable.name}'"
            projection = stated_projection(container, variable)
            self.mesh = PlacedMesh(self.path, variable.mesh, settings, section, projection) if variable.mesh else None
            if self.mesh:
                self.axes = mesh_axes(container, variable, section, stacked_runs is not None)
                stored = StoredGrid(self.mesh.own_grid(), remarks=list(self.mesh.mesh.remarks))
            else:
                self.axes = find_axes(container, variable, section, settings.axes, stacked_runs)
                stored = read_grid(container, variable, self.axes, section, settings.coordinate_units)
            grid, descending, self.turn, self.remarks = stored.grid, stored.descending, stored.turn, stored.remarks
            self.remarks += packing_remarks(variable)
            self.step = self._choose_step(container)
        if settings.projection:
            projection = {"proj_params": settings.projection}
        if settings.y_order and grid.units == INDEX:
            descending = (settings.y_order == "descending", descending[1])
        self.grid = replace(grid, projection=projection)
        self.descending = descending
        """Whether the file stores (y, x) in descending order."""
        self.units = settings.units or variable.text("units") or variable.text("unit")
        self.conflict = ""
        """What in the file contradicts its projection, once that is settled."""

    def settle_projection(self, container: Container) -> None:
        """Weigh all that the file says of its projection. This loads pyproj, so it is not done for every run."""
        if self.settings.projection:
            return
        with reading(self.path):
            settled = settle(self.grid, list(statements(container, self.variable)), self._landmarks(container))
        self.grid, self.conflict = replace(self.grid, projection=settled.projection), settled.conflict
        self.remarks += [f"{self.path.name}: {remark}" for remark in settled.remarks]

    def _landmarks(self, container: Container) -> np.ndarray | None:
        """The y, x, latitude and longitude (point, 4) of the corners, if the file has maps of the last two."""
        if sorted(order := self.axes.roles[-2:]) != ["x", "y"]:
            return None
        y, x = (
            axis[:: -1 if back else 1] for axis, back in zip((self.grid.y, self.grid.x), self.descending, strict=True)
        )
        corners = [(row, column) for row in (0, y.size - 1) for column in (0, x.size - 1)]
        degrees = degrees_at(container, self.variable, corners if order[0] == "y" else [(b, a) for a, b in corners])
        return None if degrees is None else np.c_[[(y[row], x[column]) for row, column in corners], degrees]

    @property
    def dims(self) -> tuple[str, str]:
        """The file's names for y and x."""
        if self.mesh:
            return "y", "x"
        y, x = (self.variable.dims[self.axes.roles.index(role)] for role in "yx")
        return y, x

    def lay_on(self, grid: Grid, min_coverage: float = 0.5) -> None:
        """Read a mesh straight onto `grid` from now on, if that has its coordinates. A map keeps its own grid."""
        if self.mesh and self.mesh.fits(self.grid, grid):
            self.grid, self.mesh.min_coverage = grid, min_coverage

    def run_ids(self) -> list[str]:
        """The ids of a stacked file's runs: its run coordinate, or else their places from 0."""
        count = self.variable.shape[self.axes.roles.index("run")]
        limits.refuse_above(limits.RUNS, count, "runs", self.path, "Use fewer.")
        if "run" not in self.axes.coordinates:
            return [str(place) for place in range(count)]
        with reading(self.path):
            return read_labels(self.axes.coordinates["run"])

    def reader(self, run: int = 0, record: int | None = None) -> "MapReader":
        """Gives pieces of one map. `run` is its place in a stacked file, and `record` another step than the chosen."""
        return MapReader(self, run, self.step.index if record is None else int(record))

    def _choose_step(self, container: Container) -> TimeStep:
        roles, settings = self.axes.roles, self.settings
        if "time" not in roles:
            # A step that was cut out of a longer file still says which it was.
            if stamp := time_stamp(container, self.variable):
                stamp = with_clock(container, stamp, settings.time_units, settings.calendar)
                return choose_step(stamp, 1, settings.time, settings.time_index, self.source, self.section)
            if settings.time is None and settings.time_index in (None, 0, -1):
                return TimeStep()
            raise InputError(
                f"{self.source} has no time axis. Remove {self.section}.time and {self.section}.time_index."
            )
        length = self.variable.shape[roles.index("time")]
        axis = self.axes.coordinates.get("time")
        axis = axis and with_clock(container, axis, settings.time_units, settings.calendar)
        spans = None if settings.time is None else stated_spans(container, self.variable, axis)
        return choose_step(axis, length, settings.time, settings.time_index, self.source, self.section, spans)


class MapReader:
    """Reads pieces of one map, and keeps what is needed to judge the whole of it afterwards."""

    def __init__(self, field: StoredMap, run: int, record: int) -> None:
        self._field, self._run, self._record = field, run, record
        self.extremes = Extremes()
        self.cover = Cover(max(field.grid.shape))
        self._on_mesh: np.ndarray | None = None

    def __call__(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """Values (rows, columns) in float64: negative only if the map is signed, and NaN where unknown."""
        turn, size = self._field.turn, self._field.grid.shape[1]
        start, stop = (place + turn for place in columns.indices(size)[:2])
        pieces = [slice(start, min(stop, size)), slice(max(start - size, 0), stop - size)]
        read = [self._read(rows, piece) for piece in pieces if piece.start < piece.stop]
        return read[0] if len(read) == 1 else np.hstack(read)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        field = self._field
        roles = field.axes.roles
        places: dict[str, int | slice] = {"time": self._record, "run": self._run, "mesh": slice(None)}
        if field.mesh:
            # Judged before they are averaged, which would hide a stray fill value.
            self._on_mesh = self._decoded(places) if self._on_mesh is None else self._on_mesh
            return field.mesh.on_grid(self._on_mesh, field.grid, rows, columns)
        for role, part, size, descending in zip("yx", (rows, columns), field.grid.shape, field.descending, strict=True):
            start, stop, _ = part.indices(size)
            places[role] = slice(size - stop, size - start) if descending else slice(start, stop)
        values = self._decoded(places)
        values = values.T if roles.index("x") < roles.index("y") else values
        return np.flip(values, tuple(np.flatnonzero(field.descending).tolist()))

    def _decoded(self, places: dict[str, int | slice]) -> np.ndarray:
        field = self._field
        settings, roles = field.settings, field.axes.roles
        with reading(field.path):
            stored = field.variable.read(tuple(places.get(role, 0) for role in roles))
        fills = () if settings.fill_value is None else (settings.fill_value,)
        values = decode(field.variable, stored, fills)
        self.extremes.update(values)
        self.cover.update(slice(1) if field.mesh else places[min("yx", key=roles.index)], np.atleast_2d(values))
        values[values == 0 if field.signed else values <= 0] = 0.0  # Negative zero too, which would change a digest.
        if settings.missing == "zero":
            values[np.isnan(values)] = 0.0
        return values

    def refuse_implausible(self, negative_too: bool = True) -> None:
        """Without `negative_too`, the caller sees to `negative_fault`."""
        field = self._field
        fill = field.settings.fill_value
        if (fill is None or not np.isnan(fill)) and np.isfinite([self.extremes.lowest, self.extremes.highest]).all():
            self.extremes.refuse_flags(field.variable, field.source, field.section, not field.settings.clip_negative)
        self.extremes.refuse_implausible(field.source, field.section, field.settings.clip_negative)
        if negative_too and self.negative_fault:
            raise InputError(self.negative_fault)

    @property
    def negative_fault(self) -> str:
        field = self._field
        allowed = field.signed or field.settings.clip_negative
        return "" if allowed else self.extremes.negative_fault(field.source, field.section)

    @property
    def remarks(self) -> list[str]:
        field = self._field
        no_flags = field.settings.fill_value is not None and np.isnan(field.settings.fill_value)
        return [] if no_flags else self.extremes.remarks(field.variable, field.section, field.signed)


def _find_variable(container: Container, name: str | None, section: str) -> Variable:
    maps = container.maps()
    if name is None and len(maps) != 1:
        raise InputError(
            f"{container.path}: it is not clear which variable to read. Set {section}.variable to one "
            f"of its maps: {listing(maps, 20) or '(it has none)'}."
        )
    variable = container.find(name or maps[0], f"{section}.variable")
    if variable.name not in maps:
        kind = "pickled objects, which are never loaded" if variable.dtype.hasobject else "no map of numbers"
        raise InputError(
            f"{container.path}: '{variable.name}' holds {kind}. Set {section}.variable to a numeric "
            f"array on a rectangular grid, or with one value for each cell or node of a mesh: "
            f"{listing(maps, 20) or '(the file has none)'}."
        )
    limits.refuse_above(
        limits.CHUNK_BYTES,
        math.prod(variable.chunks or ()) * variable.dtype.itemsize,
        "bytes in one compressed block",
        container.path,
        "Save it in smaller chunks, as netCDF or Zarr.",
    )
    return variable
