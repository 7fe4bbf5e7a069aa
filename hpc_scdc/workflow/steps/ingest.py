"""`scdc ingest`: run files and their table to `ensemble.zarr`, and the observed maps onto their grids."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from hpc_scdc.ensemble.design import Design, read_design
from hpc_scdc.ensemble.join import join_runs
from hpc_scdc.ensemble.layout import Layout, find_layout
from hpc_scdc.ensemble.settings import (
    by_level,
    series_in_one_unit,
    series_on_one_axis,
    shared_units,
)
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest, find_files, has_id, stat_digest
from hpc_scdc.io.series.records import RunValues
from hpc_scdc.io.series.runs import read_run_values
from hpc_scdc.io.tables.identity import Runs
from hpc_scdc.io.tables.joining import OtherIds
from hpc_scdc.io.tables.table import Table
from hpc_scdc.progress import log
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import observed_readings
from hpc_scdc.study import Study
from hpc_scdc.study.controls import name_under
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.study.parameters import ParameterRange
from hpc_scdc.study.quantities import ScalarQuantity, SeriesQuantity, Stated
from hpc_scdc.study.section import listed_paths
from hpc_scdc.workflow.ingesting import MapFiles, by_key, read_into_store
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps.observe import ensure_observations, observation_inputs

Prepared = tuple[Design, list[MapFiles | RunValues]]
"""The design, and an entry for each of the study's `stated_quantities`."""


def plan(study: Study) -> Plan:
    settings: dict[str, Any] = {
        "ensemble": study.runs.as_json(without={"transform", "failed"}),
        "parameters": [{"name": name, **stated.without_prior()} for name, stated in _stated_ranges(study).items()],
    }
    if study.controls:
        settings["controls"] = {
            name: each.model_dump(mode="json", exclude={"cost"} if each.affects else {"cost", "affects"})
            for name, each in study.controls.items()
        }
    planned, paths = Plan("ingest", study.folder, settings, (study.ensemble_store,)), tables(study)
    # Run files are often purged from scratch space; what was ingested from them stays good.
    earlier = (planned.record() or {}).get("settings", {})
    read = " ".join(map(content_digest, paths)) if all(map(Path.is_file, paths)) else earlier.get("the table")
    inputs: dict[str, Any] = {"the table": read}
    for place, stated in enumerate(study.stated_quantities):
        key = "the run files" if stated.shorthand and not stated.setting else f"the files of {stated.name}"
        files = _files(study, stated)
        # Tables are small, and are often written again as they were.
        digest = content_digest if len(files) == 1 and stated.settings.kind != "map" else None
        inputs[key] = (digest(files[0]) if digest else stat_digest(files)) if files else earlier.get(key)
        if not stated.shorthand:
            inputs.setdefault("quantities", {})[stated.name] = stated.reading_keys() | {"place": place}
    return replace(planned, settings=settings | inputs)


def run(study: Study) -> None:
    if study.observed:
        observation_inputs(study)  # A wrong path is told now, and not after the runs are read.
    planned = plan(study)
    # Likewise a fault in the table, before the record of a finished ingest is replaced.
    prepared = None if planned.state() == "done" else prepare(study)
    if prepared and study.quantities:
        _refuse_unusable_series(study, prepared[1])
    perform(planned, lambda: read_into_store(study, planned.scratch, *(prepared or prepare(study))))
    if Plan(f"calibrate/{study.calibration.name}", study.folder, {}, ()).running():
        log("ingest: the observations are left as they are, since a calibration is running against them")
    else:
        ensure_observations(study)


def prepare(study: Study) -> Prepared:
    """Read the tables and a few headers, and join rows to runs. Changes nothing."""
    paths = tables(study)
    if awaits_simulation(study):
        raise InputError(f"{study.folder} has no runs yet. Run `scdc simulate` or `scdc run` first.")
    in_table = [each for each in study.stated_quantities if _files(study, each) in ([], paths)]
    outputs = [each.settings.variable or each.key for each in in_table if each.settings.kind == "scalar"]
    labels = {name: control.choices for name, control in study.controls.items()}

    def joined(runs: Runs) -> Prepared:
        design = read_design(paths, study.runs, _stated_ranges(study), outputs=outputs, runs=runs, controls=labels)
        _refuse_labels_without_runs(study, design.table)
        found = {name: each for own in by_key(study) for name, each in _prepared(study, own, design.table).items()}
        return design, [found[stated.name] for stated in study.stated_quantities]

    try:
        return joined(())
    except InputError as error:
        if not isinstance(cause := error.__context__ or error, OtherIds):
            raise
        return joined(cause.runs)


def _refuse_unusable_series(study: Study, found: list[MapFiles | RunValues]) -> None:
    """What would otherwise be told only after the maps are read."""
    for stated, runs in zip(study.stated_quantities, found, strict=True):
        settings = stated.observation
        if isinstance(runs, RunValues) and stated in study.observed and settings and settings.run is None:
            assert isinstance(settings, SeriesObservation | ScalarObservation)
            with stated.named():
                quantity = Series(stated.name, runs.units, runs.time)
                observed_readings(quantity, settings, stated.settings.variable, study.resolve, None, study.runs.sheet)


def _refuse_labels_without_runs(study: Study, table: Table) -> None:
    if lacking := [name for name in study.control_columns if not table.settings or name not in table.settings[0]]:
        raise InputError(
            f"{table.path}: there is no column '{lacking[0]}' for controls.{lacking[0]}. Add one, or put "
            f"{{{lacking[0]}}} in `files` where their names have its label."
        )
    for stated in (each for each in study.stated_quantities if each.setting):
        labels = " and ".join(f"{name} = {label}" for name, label in stated.setting.items())
        mend = "Add them, or remove the label from its `choices` under [controls]."
        if not any(map(replace(table, wanted=stated.setting).is_wanted, range(len(table.ids)))):
            raise InputError(f"{table.path}: no row has {labels}, so there are no such runs. {mend}")
        others = (each for each in study.stated_quantities if each.key == stated.key)
        if not _files(study, stated) and any(_files(study, each) for each in others):
            pattern = study.resolve(listed_paths(stated.settings.files)[0])
            raise InputError(f"{stated.key} has no runs with {labels}: there is no {pattern}. {mend}")


def _prepared(study: Study, settings: list[Stated], table: Table) -> dict[str, MapFiles | RunValues]:
    """One quantity under each of its settings, by name."""
    folder, joins, values = study.file.parent, {}, {}
    for stated in settings:
        own, rows = stated.settings, replace(table, wanted=stated.setting)
        with stated.named():
            if own.files is None and own.kind != "scalar":
                raise InputError(f"there are no runs to read. Give ensemble.files in {study.file}.")
            if isinstance(own, SeriesQuantity | ScalarQuantity):
                if own.files is None and table.settings:  # As a file of its own, its rows are joined by setting.
                    own = own.model_copy(update={"files": study.runs.table, "variable": own.variable or stated.key})
                values[stated.name] = read_run_values(folder, stated.key, own, rows, study.runs)
            else:
                joins[stated.name] = join_runs(folder, own.files or (), rows, study.map_keys(stated))
    levels, found = by_level(settings, study.controls), dict[str, MapFiles | RunValues]()
    if values:
        values = series_in_one_unit(values)
        for level in levels:
            found |= series_on_one_axis({each.name: values[each.name] for each in level})
        return found
    layouts: dict[str, Layout] = {}
    for level in levels:
        together = replace(joins[level[0].name], runs=[run for each in level for run in joins[each.name].runs])
        with level[0].named():
            layouts |= dict.fromkeys((each.name for each in level), find_layout(together, study.map_keys(level[0])))
    units = shared_units({name: layout.units for name, layout in layouts.items()})
    for stated in settings:
        layout = layouts[stated.name]
        name = name_under(layout.variable, stated.setting) if stated.shorthand else stated.name
        found[stated.name] = MapFiles(joins[stated.name], replace(layout, variable=name, units=units))
    return found


def awaits_simulation(study: Study) -> bool:
    """Whether the study's runs are its simulator's, and there are none yet."""
    simulated = study.simulator is not None and study.ensemble.files is None
    return simulated and not _run_files(study.file.parent, study.simulated_files)


def _stated_ranges(study: Study) -> dict[str, ParameterRange]:
    """Simulated runs have the prior that they were drawn from, which is wider than their table."""
    if study.simulator is None or study.ensemble.files is not None:
        return study.parameters
    return study.parameters or study.simulator.default_parameters


def tables(study: Study) -> list[Path]:
    if not study.runs.table or not (study.runs.files or study.quantities):
        raise InputError(
            f"{study.file}: there are no runs to read. Give `{'table' if study.quantities else 'files` and `table'}` "
            "under [ensemble] (`scdc init` writes them), or add a [simulator]."
        )
    return list(map(study.resolve, listed_paths(study.runs.table)))


def _files(study: Study, stated: Stated) -> list[Path]:
    return [path for each in listed_paths(stated.settings.files) for path in _run_files(study.file.parent, each)]


def _run_files(folder: Path, pattern: str) -> list[Path]:
    if has_id(pattern):
        return [path for paths in find_files(folder, pattern).values() for path in paths]
    stacked = folder / Path(pattern).expanduser()
    return [stacked] if stacked.exists() else []
