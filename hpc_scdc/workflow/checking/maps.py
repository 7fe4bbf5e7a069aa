"""The check of a map: some of its runs, and its observation on their grid."""

import os
from dataclasses import dataclass

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.intake import read_runs
from hpc_scdc.ensemble.preview import Preview, preview
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing
from hpc_scdc.quantities.map.agreement import overlap_remarks
from hpc_scdc.quantities.map.kind import log_unit
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.placing import place_observation
from hpc_scdc.report.sketch import Maps
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ObservationSettings
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.checking.findings import Findings, among_runs, amount, join_lines, model_error, show
from hpc_scdc.workflow.costs.memory import Size
from hpc_scdc.workflow.steps.ingest import MapFiles


@dataclass
class MapCheck:
    study: Study
    stated: Stated
    files: MapFiles
    _observed: Observation | None = None

    def __post_init__(self) -> None:
        self._seen: Preview = preview(self.files.join, self.files.layout)
        self._signed = self.files.layout.settings.signed

    def show_runs(self, design: Design) -> None:
        table = design.table
        join, layout, seen = self.files.join, self.files.layout, self._seen
        read = "all were read" if seen.looked_at == len(join.runs) else f"{seen.looked_at} were read for this check"
        found = f"{len(join.runs)} for the {len(table.ids)} rows of {table.path.name}; {read}"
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
        variable = layout.variable if self.stated.shorthand else layout.settings.variable or layout.variable
        values = np.stack(list(seen.fields.values()))
        show("Field", [f"{variable}, units {layout.units or 'not stated'}", self._summary(values)])
        show("Time step", [seen.verdict.step.label])

    def show_observation(self) -> None:
        settings, layout = self.stated.observation, self.files.layout
        assert isinstance(settings, ObservationSettings)
        if settings.file is None:
            observation, remarks = Observation(self._read_run(str(settings.run))), list[str]()
            source = f"run {settings.run}, kept out of training"
        else:
            path, variable = self.study.resolve(settings.file), layout.settings.variable or layout.variable
            target = Destination(
                layout.grid, variable, layout.units, layout.notes(), lambda: self._seen.mean, self._signed
            )
            observation, remarks = place_observation(path, settings, target, self.study.resolve)
            source = str(path)
        show("Observation", [source, self._summary(observation.values), *remarks], self.stated)
        self._observed = observation
        if settings.file is not None:
            runs = np.stack(list(self._seen.fields.values()))
            show("Overlap", overlap_remarks(observation.values, runs, observation.points is not None))
        if self.study.quantities:
            errors = [self._error(settings, observation), model_error(self.study, self.stated, layout.units)]
            show("Error", errors, self.stated)
            show("Among runs", self._among_runs(observation.values))

    def findings(self) -> Findings:
        layout, seen = self.files.layout, self._seen
        maps = {} if self._observed is None else {"observation": self._observed.values}
        maps[f"mean of {len(seen.fields)} runs"] = seen.mean
        sparse = self._observed is not None and self._observed.points is not None
        logarithmic = layout.settings.transform == "log1p"
        unit = log_unit(layout.units, seen.verdict.largest)
        picture = Maps(layout.variable, layout.units, layout.grid, maps, logarithmic, self._signed, sparse, unit)
        rows = [run.row for run in self.files.join.runs if run.id not in seen.verdict.left_out]
        compared = self.stated in (self.study.observed or self.study.stated_quantities[:1])
        return Findings(rows, Size(layout.grid.shape, len(rows), compared), picture)

    def _summary(self, values: np.ndarray) -> str:
        unknown = np.isnan(values)
        if self._signed:
            known = values[~unknown]
            spread = f"go from {known.min():.5g} to {known.max():.5g}, with median {np.median(known):.5g}"
            return f"{unknown.mean():.0%} of the cells are unknown; the rest {spread}"
        shares = f"{(values == 0).mean():.0%} of the cells are zero and {unknown.mean():.0%} unknown"
        ice = values[values > 0]
        return (
            f"{shares}; the rest have median {np.median(ice):.5g} and maximum {ice.max():.6g}" if ice.size else shares
        )

    def _error(self, settings: ObservationSettings, observation: Observation) -> str:
        units, (sd, share) = self.files.layout.units, settings.sd_and_share
        if observation.error_map is not None:
            typical = np.median(observation.error_map[np.isfinite(observation.values)])
            return f"sd from '{settings.error_variable}', with median {amount(float(typical), units)}"
        return f"sd {100 * share:g}% of the value" if share else f"sd {amount(sd, units)}"

    def _among_runs(self, observed: np.ndarray) -> list[str]:
        fields, units = np.stack(list(self._seen.fields.values())), self.files.layout.units
        if not (shared := np.isfinite(observed) & np.isfinite(fields).all(axis=0)).any():
            return ["Caution: none of the observed cells is known in all of these runs."]
        mean, runs = float(observed[shared].mean(dtype=float)), fields[:, shared].mean(axis=1, dtype=float)
        place, *caution = among_runs(mean, mean, runs, units)
        return [f"its mean over {shared.sum():,} cells is {amount(mean, units)}: {place}", *caution]

    def _read_run(self, run_id: str) -> np.ndarray:
        runs, cause = self.files.join.runs, "is not among the runs"
        wanted = [run for run in runs if id_key(run.id) == id_key(run_id)]
        for _, outcome, values in list(read_runs(wanted, self.files.layout)):
            if values is not None:
                return values
            cause = f"cannot be used ({outcome.fault})"
        raise InputError(
            f"{self.study.file}: observation.run = {run_id} {cause}. Choose another: "
            f"{listing([run.id for run in runs])}."
        )
