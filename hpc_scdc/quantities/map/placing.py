"""Bring an observed map onto the model grid, in the ensemble's units."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.equivalents import convert, equivalence
from hpc_scdc.io.grid import DEGREES, INDEX, Grid
from hpc_scdc.io.gridded.containers import Container
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.regrid.averaging import NoOverlap, Reader, regrid, reproject
from hpc_scdc.io.regrid.crs import in_other_units, transform_between
from hpc_scdc.io.series.points import holds_points, read_points
from hpc_scdc.io.uncertainty import bare_error_remarks, error_labels
from hpc_scdc.io.units import are_stated
from hpc_scdc.quantities.map.agreement import clearly_better
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.points import gridded_points
from hpc_scdc.study.observation import ObservationSettings

_OF_POINTS = ("x_column", "y_column", "time_column", "period")


@dataclass(frozen=True)
class Destination:
    """What an observation must be brought to."""

    grid: Grid
    variable: str
    units: str
    notes: dict[str, Any]
    """`Layout.notes()`: how the run files hold their maps. Empty for a store made from arrays."""
    typical: Callable[[], np.ndarray]
    """Gives the mean (y, x) of some runs."""
    signed: bool = False

    @property
    def file_grid(self) -> Grid:
        return Grid.from_json(self.notes["file_grid"]) if "file_grid" in self.notes else self.grid


def place_observation(
    path: Path, settings: ObservationSettings, target: Destination, resolve: Callable[[str], Path] = Path
) -> tuple[Observation, list[str]]:
    """The observation in the file `path`, and remarks on what was done to it. `resolve` finds its `error_file`."""
    remarks: list[str] = []
    error_path = resolve(settings.error_file) if settings.error_file else None
    if holds_points(path, settings):
        return _place_points(path, settings, target, error_path)
    if stated := [key for key in _OF_POINTS if getattr(settings, key) is not None]:
        raise InputError(f"{path} holds a map, and observation.{stated[0]} is for points. Remove it.")
    with open_container(path) as container:
        field = _field(container, settings, settings.variable or target.variable, target.signed)
        field.settle_projection(container)
        _refuse_conflict(field, target, remarks)
        names = f"{field.variable.name} {field.variable.text('long_name')}".strip(), target.variable
        conversion = convert(field.source, (field.units, target.units), names, settings.factor)
        if conversion.factor < 0 and not target.signed:
            raise InputError(f"{path}: it would be negative in the runs' units. Mend observation.factor.")
        remarks += [
            *conversion.remarks,
            *bare_error_remarks(settings.error, conversion.factor, field.units, target.units),
        ]
        values = _place(field, target, settings.min_coverage, remarks, conversion.factor)
        if np.isnan(values).all():
            raise _wholly_unknown(field)
        if not settings.error_variable:
            return Observation(values), remarks
        with open_container(error_path) if error_path else nullcontext(container) as of_errors:
            error_map = _error_map(of_errors, settings, field, target, abs(conversion.factor), remarks)
    return Observation(values, _filled(error_map, values, remarks)), remarks


def _error_map(
    container: Container,
    settings: ObservationSettings,
    of: StoredMap,
    target: Destination,
    factor: float,
    remarks: list[str],
) -> np.ndarray:
    """One standard deviation (y, x) in the runs' units, into which `factor` turns those of the map `of`."""
    name = str(settings.error_variable)
    variable = container.find(name, "observation.error")
    if container.path == of.path and variable.name == of.variable.name:
        raise InputError(f"{of.path}: it has no map '{name}'. Set observation.error to a number.")
    error = _field(container, settings.model_copy(update={"missing": "unknown"}), name)
    own = error.grid.projection if settings.error_file and not error.grid.same_cells(of.grid) else {}
    error.grid = replace(error.grid, projection=own or of.grid.projection)
    labels = error_labels(name, error.units, variable.text("long_name"), of.variable.name, settings.error_sigmas)
    remarks += labels.remarks
    if (found := equivalence(labels.units, of.units if are_stated(of.units) else target.units)) is None:
        raise InputError(
            f"{error.source} is in '{error.units}', which cannot be converted to the values' '{of.units}'. Choose "
            "another observation.error, or set observation.units."
        )
    return _place(error, target, 0.0, None, factor * abs(found[0]) / labels.sigmas)


def _place_points(
    path: Path, settings: ObservationSettings, target: Destination, error_path: Path | None
) -> tuple[Observation, list[str]]:
    readings = read_points(path, settings, target.variable, target.units, target.grid, error_path)
    if not target.signed and (below := readings.values < 0).any():
        if not settings.clip_negative:
            raise InputError(
                f"{path}: {below.sum():,} points are below 0, down to {readings.values.min():g}. If that is real, set "
                "ensemble.signed = true; if it marks gaps, set observation.fill_value; or set "
                "observation.clip_negative."
            )
        readings = replace(readings, values=readings.values.clip(min=0))
    observation = gridded_points(readings, target.grid)
    cells = np.isfinite(observation.values).sum()
    return observation, [*readings.remarks, f"{len(readings.values):,} points lie in {cells:,} cells"]


def _field(container: Container, settings: ObservationSettings, variable: str, signed: bool = False) -> StoredMap:
    return StoredMap(container, settings.model_copy(update={"variable": variable}), "observation", signed=signed)


def _refuse_conflict(field: StoredMap, target: Destination, remarks: list[str]) -> None:
    """A file that contradicts itself is harmless until it must be compared with another projection."""
    own, runs = field.grid.projection, target.file_grid.projection
    compared = field.grid.units == DEGREES or target.grid.units == DEGREES or (own and runs and own != runs)
    for section, conflict in (("observation", field.conflict), ("ensemble", target.notes.get("conflict"))):
        if conflict and compared:
            raise InputError(
                f"{field.path} cannot be placed: in the {section}, {conflict}. Set {section}.projection to the right "
                'one, such as "EPSG:3031".'
            )
    remarks += field.remarks
    if "time" in field.axes.roles:
        remarks.append(f"the observation is read at {field.step.label}")
    if bool(own) != bool(runs) and not {INDEX, DEGREES} & {field.grid.units, target.grid.units}:
        section = "ensemble" if own else "observation"
        remarks.append(
            f"the {section} states no projection, so both are taken to be in one; {section}.projection changes that"
        )


def _wholly_unknown(field: StoredMap) -> InputError:
    return InputError(
        f"{field.source} is unknown in every cell of the model grid. Check observation.variable and the "
        "region that the file covers; if its cells are sparse, lower observation.min_coverage."
    )


def _place(
    field: StoredMap, target: Destination, min_coverage: float, remarks: list[str] | None, factor: float
) -> np.ndarray:
    """`remarks` is None for an error map, which need not look like the runs."""
    said = [] if remarks is None else remarks
    field.lay_on(target.grid, min_coverage)
    positional = INDEX in (field.grid.units, target.grid.units)
    if field.axes.assumed and field.dims[::-1] == tuple(target.notes.get("dims", ())) != field.dims:
        raise InputError(
            f"{field.source} has its dimensions {field.dims} in the reverse order of the runs'. "
            'Set observation.axes = ["x", "y"].'
        )
    source = _laid_over_runs(field, target) if positional else _in_model_units(field, target)
    reader = field.reader()
    flips = _flips(field, target)
    try:
        values = _resample(_mirrored(reader, source, flips), source, target.grid, min_coverage, field.path, said)
    except NoOverlap:
        raise InputError(
            f"{field.path}: its grid ({field.grid.describe()}) does not overlap the model's "
            f"({target.grid.describe()}). If the file's labels are wrong, set "
            "observation.coordinate_units or observation.projection."
        ) from None
    reader.refuse_implausible()
    if not reader.extremes.any_known:
        raise _wholly_unknown(field)
    if remarks is not None:
        said += reader.remarks
        _refuse_transposed(field, target, values)
    if positional and remarks is not None:
        said.append("the observation or the runs have no coordinates, so both are taken to cover one domain")
        mirror = regrid(_mirrored(field.reader(), source, (not flips[0], flips[1])), source, target.grid)
        _refuse_mirrored(field, target, values, mirror)
    return (values * factor).astype(np.float32)


def _resample(
    read: Reader, source: Grid, target: Grid, min_coverage: float, path: Path, remarks: list[str]
) -> np.ndarray:
    to_source = transform_between(target, source, path)
    if to_source:
        remarks.append("the observation is reprojected onto the model grid")
        return reproject(read, source, target, to_source, min_coverage)
    return regrid(read, source, target, min_coverage)


def _in_model_units(field: StoredMap, target: Destination) -> Grid:
    source, runs = field.grid, target.file_grid
    if (source.units == "") == (runs.units == ""):
        return in_other_units(source, runs.units)
    # One side's units are not stated: they are beyond doubt only if both span the same numbers.
    slack = max(*source.spacing, *runs.spacing)
    if all(np.abs(a[[0, -1]] - b[[0, -1]]).max() <= slack for a, b in zip(source.edges, runs.edges, strict=True)):
        return replace(source, units=runs.units)
    section = "observation" if source.units == "" else "ensemble"
    raise InputError(
        f"{field.path}: its grid has {source.describe()}, and the runs' has {runs.describe()}. "
        f'Set {section}.coordinate_units to "m" or "km".'
    )


def _laid_over_runs(field: StoredMap, target: Destination) -> Grid:
    """Without coordinates, a map can only be the runs' domain, in cells that are a whole factor apart."""
    shape = field.grid.shape
    for runs in (target.file_grid, target.grid):
        small, large = sorted((shape, runs.shape))
        if large[0] % small[0] == 0 and large[0] * small[1] == large[1] * small[0]:
            y, x = (
                np.interp((np.arange(size) + 0.5) / size, np.linspace(0, 1, edges.size), edges)
                for size, edges in zip(shape, runs.edges, strict=True)
            )
            return Grid(y, x, runs.units)
    raise InputError(
        f"{field.source} has {field.grid.describe()}, and the runs have {target.file_grid.describe()}, "
        "so one cannot be laid over the other. Give both x and y coordinates, or the same shape; if x comes "
        'first in the file, set observation.axes = ["x", "y"].'
    )


def _flips(field: StoredMap, target: Destination) -> tuple[bool, bool]:
    """A map without coordinates is taken to be stored in the order of the run files."""
    if field.grid.units != INDEX:
        return False, False
    runs_y, runs_x = target.notes.get("descending", (False, False))
    return runs_y and field.settings.y_order is None, runs_x


def _mirrored(read: Reader, grid: Grid, flips: tuple[bool, bool]) -> Reader:
    def mirrored(*parts: slice) -> np.ndarray:
        rows, columns = (
            slice(size - part.stop, size - part.start) if flip else part
            for part, size, flip in zip(parts, grid.shape, flips, strict=True)
        )
        return np.flip(read(rows, columns), tuple(np.flatnonzero(flips).tolist()))

    return mirrored


def _refuse_mirrored(field: StoredMap, target: Destination, values: np.ndarray, mirror: np.ndarray) -> None:
    """Where the order of rows was only assumed, the runs can show that it was assumed wrongly."""
    section = "observation" if field.grid.units == INDEX else "ensemble"
    if field.settings.y_order if section == "observation" else target.notes.get("y_order"):
        return
    if gain := clearly_better(mirror, values, target.typical()):
        taken, other = ("descending", "ascending") if _flips(field, target)[0] else ("ascending", "descending")
        raise InputError(
            f"{field.source} looks upside down: mirrored in y, its correlation with the runs {gain}, "
            f"and the {section} has no coordinates to tell by. Set "
            f'{section}.y_order = "{other}" to mirror the {section}, or "{taken}" to keep it.'
        )


def _refuse_transposed(field: StoredMap, target: Destination, values: np.ndarray) -> None:
    """Likewise where nothing said which axis is x, as in arrays from MATLAB, Fortran and R."""
    section = "observation" if field.axes.assumed else "ensemble"
    if not (field.axes.assumed or target.notes.get("axes_assumed")) or values.shape != values.T.shape:
        return
    if not (gain := clearly_better(values.T, values, target.typical())):
        return
    raise InputError(
        f"{field.source} looks transposed: with x and y swapped, its correlation with the runs {gain}, and the "
        f'{section} does not say which axis is x. Set {section}.axes = ["x", "y"] to swap them, or ["y", "x"] not to.'
    )


def _filled(error: np.ndarray, values: np.ndarray, remarks: list[str]) -> np.ndarray:
    """An observed cell without an error gets the map's largest, so that it cannot weigh too much."""
    gaps = np.isnan(error) & ~np.isnan(values)
    if gaps.any():
        remarks.append(f"{gaps.sum():,} observed cells have no error, and get the largest, {np.nanmax(error):.4g}")
    return np.where(gaps, np.nanmax(error), error)
