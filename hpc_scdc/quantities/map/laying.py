"""Lay a stored map over the model grid, whatever its own grid, projection and order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, INDEX, Grid
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.regrid.averaging import NoOverlap, Reader, regrid, reproject
from hpc_scdc.io.regrid.crs import in_other_units, transform_between
from hpc_scdc.quantities.map.agreement import clearly_better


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


def refuse_conflict(field: StoredMap, target: Destination, remarks: list[str], timed: bool = False) -> None:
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
    if "time" in field.axes.roles and not timed:
        remarks.append(f"the observation is read at {field.step.label}")
    if bool(own) != bool(runs) and not {INDEX, DEGREES} & {field.grid.units, target.grid.units}:
        section = "ensemble" if own else "observation"
        remarks.append(
            f"the {section} states no projection, so both are taken to be in one; {section}.projection changes that"
        )


def wholly_unknown(field: StoredMap) -> InputError:
    return InputError(
        f"{field.source} is unknown in every cell of the model grid. Check observation.variable and the "
        "region that the file covers; if its cells are sparse, lower observation.min_coverage."
    )


def lay(
    field: StoredMap,
    target: Destination,
    min_coverage: float,
    remarks: list[str] | None,
    factor: float,
    record: int | None = None,
) -> np.ndarray:
    """(y, x) times `factor`, of the chosen step or of `record`.

    `remarks` is None for a map that need not look like the runs, such as one of errors.
    """
    said = [] if remarks is None else remarks
    field.lay_on(target.grid, min_coverage)
    reader = field.reader(record=record)
    values = resampled(reader, field, target, min_coverage, said)
    reader.refuse_implausible()
    if remarks is not None and reader.extremes.any_known:
        said += reader.remarks
        _refuse_transposed(field, target, values)
        if by_position(field, target):
            said.append("the observation or the runs have no coordinates, so both are taken to cover one domain")
            source, flips = _laid_over_runs(field, target), _flips(field, target)
            read = _mirrored(field.reader(record=record), source, (not flips[0], flips[1]))
            _refuse_mirrored(field, target, values, regrid(read, source, target.grid))
    return (values * factor).astype(np.float32)


def by_position(field: StoredMap, target: Destination) -> bool:
    return INDEX in (field.grid.units, target.grid.units)


def resampled(
    read: Reader, field: StoredMap, target: Destination, min_coverage: float | None, remarks: list[str]
) -> np.ndarray:
    """What `read` gives on the cells of `field`, averaged over the model's as `regrid` does."""
    if field.axes.assumed and field.dims[::-1] == tuple(target.notes.get("dims", ())) != field.dims:
        raise InputError(
            f"{field.source} has its dimensions {field.dims} in the reverse order of the runs'. "
            'Set observation.axes = ["x", "y"].'
        )
    source = _laid_over_runs(field, target) if by_position(field, target) else _in_model_units(field, target)
    read = _mirrored(read, source, _flips(field, target))
    try:
        return _resample(read, source, target.grid, min_coverage, field.path, remarks)
    except NoOverlap:
        raise InputError(
            f"{field.path}: its grid ({field.grid.describe()}) does not overlap the model's "
            f"({target.grid.describe()}). If the file's labels are wrong, set "
            "observation.coordinate_units or observation.projection."
        ) from None


def _resample(
    read: Reader, source: Grid, target: Grid, min_coverage: float | None, path: Path, remarks: list[str]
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
