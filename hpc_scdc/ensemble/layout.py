"""What all runs must share, found from a sample of them: grid and units, and the model grid."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_scdc.ensemble.join import Join, Run
from hpc_scdc.ensemble.meshes import lay_run_on, share_a_grid
from hpc_scdc.ensemble.steps import run_steps
from hpc_scdc.ensemble.store import stored_name
from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import INDEX, SAME_CELL, Grid
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.regrid.crs import transform_between, with_cf_projection
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.study.ensemble import EnsembleSettings

_SAMPLE = 7  # Odd, and enough for a majority to outvote a few faulty runs.
_MOST_TRIED = 200  # If so many files fail, the fault is the study's.


@dataclass(frozen=True)
class Layout:
    settings: EnsembleSettings
    stacked_runs: int | None
    file_grid: Grid
    rows: slice
    columns: slice
    """The part of `file_grid` that is used."""
    grid: Grid
    """After the window and the coarsening."""
    variable: str
    units: str
    dims: tuple[str, str]
    descending: tuple[bool, bool]
    axes_assumed: bool
    position_remarks: tuple[str, ...] = ()
    conflict: str = ""
    """What in the files contradicts their projection."""
    mesh_values: int = 0
    steps: int = 1
    """About how many are read of a run."""

    @property
    def cells_read(self) -> int:
        """A measure of the work of reading one run."""
        return max(int(np.prod(self.file_grid.shape)), self.mesh_values) * self.steps

    def notes(self) -> dict[str, Any]:
        """What is needed to lay a map without coordinates over the runs."""
        order = {"dims": self.dims, "descending": self.descending, "y_order": self.settings.y_order}
        doubts = {"axes_assumed": self.axes_assumed, "conflict": self.conflict}
        return {
            "file_grid": self.file_grid.to_json(),
            **order,
            **{key: doubt for key, doubt in doubts.items() if doubt},
        }

    @property
    def remarks(self) -> list[str]:
        remarks = list(self.position_remarks)
        if self.conflict:
            remarks.append(f"Caution: {self.conflict}. The first counts, unless ensemble.projection is set")
        if self.axes_assumed:
            remarks.append("the files do not say which axis is x, so the last is; ensemble.axes changes that")
        if self.file_grid.units == "":
            remarks.append("x and y have no units, so lengths are in cells; ensemble.coordinate_units gives them")
        return remarks

    def refuse_off_grid(self, field: StoredMap) -> None:
        """A mesh is first laid on the grid."""
        lay_run_on(self.file_grid, field, self.settings)
        if not self.file_grid.same_cells(field.grid) or (field.grid.units == INDEX) != (self.file_grid.units == INDEX):
            raise InputError(
                f"{field.path}: off the grid, with {field.grid.describe()}, where the other runs have "
                f"{self.file_grid.describe()}."
            )
        if field.axes.assumed and field.dims == self.dims[::-1] != self.dims:
            raise InputError(f"{field.path}: its dimensions {field.dims} are in the other runs' reverse order.")
        if transform_between(field.grid, self.file_grid, field.path):
            raise InputError(f"{field.path}: off the grid, in another projection than the other runs.")


def find_layout(join: Join, settings: EnsembleSettings) -> Layout:
    """The layout that most of a sample of the runs have."""
    fields = _sample_headers(join, settings)
    share_a_grid(fields, [run.path for run in spread(join.runs, _MOST_TRIED)], settings, join.stacked_runs)
    fields = max(([other for other in fields if one.grid.same_cells(other.grid)] for one in fields), key=len)
    model = max(fields, key=lambda one: sum(one.grid.units == other.grid.units for other in fields))
    stated = [field.units for field in fields if are_stated(field.units)] or [""]
    units = max(stated, key=lambda one: sum(conversion_factor(other, one) == 1 for other in stated))
    shared = model.grid
    with open_container(model.path) as container:
        model = StoredMap(container, settings, "ensemble", join.stacked_runs)
        model.lay_on(shared)
        model.settle_projection(container)
    rows, columns = (_kept(model, axis, settings) for axis in "yx")
    factor, source = settings.coarsen, model.grid
    y, x = (axis.reshape(-1, factor).mean(axis=1) for axis in (source.y[rows], source.x[columns]))
    mend = "Crop it with ensemble.window, or average it with ensemble.coarsen."
    limits.refuse_above(limits.MODEL_CELLS, y.size * x.size, "cells in the model grid", model.path, mend)
    return Layout(
        settings,
        join.stacked_runs,
        source,
        rows,
        columns,
        with_cf_projection(Grid(y, x, source.units, source.projection)),
        stored_name(settings.variable or model.variable.name),
        units,
        model.dims,
        model.descending,
        model.axes.assumed,
        (*model.remarks, *(model.mesh.remarks(source) if model.mesh else ())),
        model.conflict,
        max(model.variable.shape) if model.mesh else 0,
        usual_steps(join, settings),
    )


def usual_steps(join: Join, settings: EnsembleSettings) -> int:
    """How many steps are read of the first run that can be."""
    if settings.times != "all":
        return len(settings.times or [0])
    for run in spread(join.runs, _SAMPLE):
        with suppress(InputError):  # Its fault is told when it is read.
            return len(run_steps(run, settings, join.stacked_runs).years)
    return 1


def spread(runs: Sequence[Run], count: int) -> list[Run]:
    """Up to `count` runs, evenly spaced from the first to the last."""
    return [runs[place] for place in np.unique(np.linspace(0, len(runs) - 1, count).round().astype(int))]


def _sample_headers(join: Join, settings: EnsembleSettings) -> list[StoredMap]:
    fields: list[StoredMap] = []
    faults = []
    for path in dict.fromkeys(run.path for run in (*spread(join.runs, _SAMPLE), *spread(join.runs, _MOST_TRIED))):
        try:
            with open_container(path) as container:
                fields.append(StoredMap(container, settings, "ensemble", join.stacked_runs))
        except InputError as error:
            faults.append(str(error))
        if len(fields) == _SAMPLE:
            break
    if not fields:
        others = f" Nor can any of the {len(faults) - 1} other runs tried be used." if faults[1:] else ""
        raise InputError(faults[0] + others)
    return fields


def _kept(field: StoredMap, axis: str, settings: EnsembleSettings) -> slice:
    """The cells along `axis` with centres in the window, less any that do not fill a coarse cell."""
    centres: np.ndarray = getattr(field.grid, axis)
    low, high = getattr(settings.window, axis, None) or (-np.inf, np.inf)
    slack = SAME_CELL * field.grid.spacing["yx".index(axis)]
    inside = np.flatnonzero((centres >= low - slack) & (centres <= high + slack))
    if inside.size < min(2, centres.size):
        raise InputError(
            f"{field.path}: ensemble.window.{axis} = [{low:.10g}, {high:.10g}] keeps {inside.size} cells of "
            f"{field.grid.describe()}. Give the window in those coordinates."
        )
    if settings.coarsen > max(inside.size // 2, 1):
        raise InputError(
            f"{field.path}: ensemble.coarsen = {settings.coarsen} leaves under two of the {inside.size} "
            f"cells along {axis}. Lower it."
        )
    return slice(int(inside[0]), int(inside[-1]) + 1 - inside.size % settings.coarsen)
