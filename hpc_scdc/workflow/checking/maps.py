"""The check of a stored map: how its runs are found and read."""

import os
from dataclasses import dataclass

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.intake import read_runs
from hpc_scdc.ensemble.preview import Preview, preview
from hpc_scdc.ensemble.steps import on_axis
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing
from hpc_scdc.quantities.map.kind import Map, log_unit
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.checking.findings import (
    Findings,
    join_lines,
    rows_in_words,
    show,
)
from hpc_scdc.workflow.checking.map_values import MapValues
from hpc_scdc.workflow.costs.memory import Size
from hpc_scdc.workflow.deriving import lineage
from hpc_scdc.workflow.steps.ingest import MapFiles


@dataclass
class MapCheck:
    study: Study
    stated: Stated
    files: MapFiles

    def __post_init__(self) -> None:
        self._seen: Preview = preview(self.files.join, self.files.layout)
        layout, verdict, settings = self.files.layout, self._seen.verdict, self.files.layout.settings
        unit = log_unit(layout.units, verdict.largest)
        quantity = Map(
            layout.variable, layout.units, layout.grid, settings.transform, settings.signed, 1, unit, verdict.time
        )
        variable = settings.variable or (self.stated.key if self.stated.setting else layout.variable)
        runs = np.stack(list(self._seen.fields.values()))
        self.values = MapValues(self.study, self.stated, quantity, variable, layout.notes(), runs, self._read_run)

    def show_runs(self, design: Design) -> None:
        join, layout, seen = self.files.join, self.files.layout, self._seen
        read = "all were read" if seen.looked_at == len(join.runs) else f"{seen.looked_at} were read for this check"
        found = f"{len(join.runs)} for {rows_in_words(design, self.stated)}; {read}"
        show("Runs", [found, *join.remarks, *seen.verdict.remarks], self.stated)
        files = {run.row: os.path.relpath(run.path, self.study.file.parent) for run in join.runs}
        if join.stacked_runs is not None:
            files = {run.row: f"{files[run.row]}, place {run.place}" for run in join.runs}
        show("Join", join_lines(design, files))
        cut = [] if layout.grid.shape == layout.file_grid.shape else [f"from {layout.file_grid.describe()}"]
        projection = layout.grid.projection
        named = projection.get("grid_mapping_name") or projection.get("proj_params") or "stated"
        grid = [layout.grid.describe(), *cut, f"projection: {named if projection else 'not stated'}"]
        show("Grid", [*grid, *layout.remarks], self.stated)
        variable = layout.variable if self.stated.shorthand and not self.stated.setting else self.values.variable
        show("Field", [f"{variable}, units {layout.units or 'not stated'}", self.values.summary(self.values.runs)])
        show("Times" if self.stated.in_time else "Time step", [seen.verdict.step.label])

    def show_observation(self) -> None:
        self.values.show_observation()

    def findings(self) -> Findings:
        rows = [run.row for run in self.files.join.runs if run.id not in self._seen.verdict.left_out]
        study, quantity = self.study, self.values.quantity
        # An observed total needs its whole map to be drawn.
        sources = [lineage(study, each)[0] for each in study.observed or study.stated_quantities[:1]]
        steps = 1 if quantity.time is None else len(quantity.time)
        return Findings(
            rows, Size(quantity.grid.shape, len(rows), self.stated in sources, steps), self.values.picture()
        )

    def _read_run(self, run_id: str) -> np.ndarray:
        runs, cause = self.files.join.runs, "is not among the runs"
        wanted = [run for run in runs if id_key(run.id) == id_key(run_id)]
        time = self._seen.verdict.time
        for _, outcome, values in list(read_runs(wanted, self.files.layout)):
            if values is not None:
                return values if time is None else on_axis(values, outcome.years, time)
            cause = f"cannot be used ({outcome.fault})"
        raise InputError(
            f"{self.study.file}: observation.run = {run_id} {cause}. Choose another: "
            f"{listing([run.id for run in runs])}."
        )
