"""`scdc ingest`: run files and their table to `ensemble.zarr`, and the observed maps onto their grids."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_scdc.ensemble.design import Design, read_design
from hpc_scdc.ensemble.intake import Reading
from hpc_scdc.ensemble.join import Join, Run, join_runs
from hpc_scdc.ensemble.layout import Layout, find_layout
from hpc_scdc.ensemble.staging import Staging
from hpc_scdc.ensemble.store import Ensemble, Stored, assemble, encode_chunk
from hpc_scdc.ensemble.verdict import judge
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest, find_files, has_id, stat_digest
from hpc_scdc.io.ids import natural_order
from hpc_scdc.io.series.records import RunValues
from hpc_scdc.io.series.runs import read_run_values
from hpc_scdc.io.tables.identity import Runs
from hpc_scdc.io.tables.joining import OtherIds
from hpc_scdc.parallel import stop
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map, log_unit
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import observed_readings
from hpc_scdc.storage.atomic import explain_full_disk
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.study.parameters import ParameterRange
from hpc_scdc.study.quantities import ScalarQuantity, SeriesQuantity, Stated
from hpc_scdc.study.section import listed_paths
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps.observe import ensure_observations, observation_inputs

if TYPE_CHECKING:
    from hpc_scdc.parallel.clusters import Workers

# A task is long enough to outweigh its scheduling, and short enough for a prompt stop.
_CELLS_A_TASK = 2_000_000
_MOST_RUNS_A_TASK = 16


@dataclass(frozen=True)
class MapFiles:
    """A map's runs, joined to the table but not yet read."""

    join: Join
    layout: Layout


Prepared = tuple[Design, list[MapFiles | RunValues]]
"""The design, and an entry for each of the study's `stated_quantities`."""


def plan(study: Study) -> Plan:
    settings: dict[str, Any] = {
        "ensemble": study.runs.as_json(without={"transform", "failed"}),
        "parameters": [{"name": name, **stated.without_prior()} for name, stated in _stated_ranges(study).items()],
    }
    planned, paths = Plan("ingest", study.folder, settings, (study.ensemble_store,)), tables(study)
    # Run files are often purged from scratch space; what was ingested from them stays good.
    earlier = (planned.record() or {}).get("settings", {})
    read = " ".join(map(content_digest, paths)) if all(map(Path.is_file, paths)) else earlier.get("the table")
    inputs: dict[str, Any] = {"the table": read}
    for place, stated in enumerate(study.stated_quantities):
        key, files = ("the run files" if stated.shorthand else f"the files of {stated.name}"), _files(study, stated)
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
    perform(planned, lambda: _ingest(study, planned.scratch, *(prepared or prepare(study))))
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
    outputs = [each.settings.variable or each.name for each in in_table if each.settings.kind == "scalar"]

    def joined(runs: Runs) -> Prepared:
        design = read_design(paths, study.runs, _stated_ranges(study), outputs=outputs, runs=runs)
        return design, [_prepared(study, stated, design) for stated in study.stated_quantities]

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


def _prepared(study: Study, stated: Stated, design: Design) -> MapFiles | RunValues:
    own = stated.settings
    with stated.named():
        if own.files is None and own.kind != "scalar":
            raise InputError(f"there are no runs to read. Give ensemble.files in {study.file}.")
        if isinstance(own, SeriesQuantity | ScalarQuantity):
            return read_run_values(study.file.parent, stated.name, own, design.table, study.runs)
        settings = study.map_keys(stated)
        join = join_runs(study.file.parent, own.files or (), design.table, settings)
        layout = find_layout(join, settings)
        return MapFiles(join, layout if stated.shorthand else replace(layout, variable=stated.name))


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


@dataclass(frozen=True)
class _Read:
    """One quantity of the runs that have it: by table row, its chunks or the files that hold them, or its values."""

    quantity: AnyQuantity
    rows: dict[int, Any]
    notes: dict[str, Any]

    def chunks(self, rows: list[int]) -> Iterator[bytes | Path]:
        shape = self.quantity.shape
        if isinstance(self.quantity, Map):
            blank = [encode_chunk(np.full(shape[-2:], np.nan))] * math.prod(shape[:-2])
            yield from (chunk for row in rows for chunk in self.rows.get(row, blank))
        else:
            lacking = np.full(shape, np.nan)
            yield encode_chunk(np.stack([self.rows.get(row, lacking) for row in rows]), self.quantity.dtype)


def _ingest(study: Study, scratch: Path, design: Design, found: list[MapFiles | RunValues]) -> None:
    from hpc_scdc.parallel.clusters import dask_workers

    log(f"ingest: {len(design.table.ids)} rows, {len(design.space)} parameters")
    _remark(design.remarks)
    with ExitStack() as held:
        clients: list[Workers] = []

        def workers(tasks: int) -> Workers:
            """Started when first needed, and kept for every map."""
            if not clients:
                clients.append(held.enter_context(dask_workers(study.dask, study.folder / "logs", tasks)))
            return clients[0]

        pairs = list(enumerate(zip(study.stated_quantities, found, strict=True)))
        read = [
            _read_map(s, each, scratch / str(n or ""), workers) for n, (s, each) in pairs if isinstance(each, MapFiles)
        ]
    for _, (stated, each) in pairs:
        if isinstance(each, RunValues):
            series = Series(stated.name, each.units, each.time)
            _remark([f"{len(each.rows)} runs, {series.in_words()}", *each.remarks], stated)
            read.append(
                _Read(series, dict(zip(each.rows.tolist(), each.values, strict=True)), {"remarks": each.remarks})
            )
    draft, rows = _draft(study.ensemble_store, design, read)
    assemble(draft, {each.quantity.name: each.chunks(rows) for each in read})
    step = f" ({read[0].notes['step']})" if len(read) == 1 and "step" in read[0].notes else ""
    log(f"ingest: wrote {len(draft)} runs{step} to {draft.path}")


def _remark(remarks: list[str], stated: Stated | None = None) -> None:
    for remark in remarks:
        log(f"ingest: {stated.worded(remark) if stated else remark}")


def _read_map(stated: Stated, files: MapFiles, scratch: Path, workers: Callable[[int], Workers]) -> _Read:
    join, layout = files.join, files.layout
    _remark([f"{len(join.runs)} runs, {layout.grid.describe()}", *join.remarks, *layout.remarks], stated)
    staging = Staging(scratch, layout)
    with explain_full_disk(scratch), stated.named():
        scratch.mkdir(exist_ok=True)
        verdict = judge(outcomes := _stage(staging, join.runs, workers), layout.settings)
    _remark(verdict.remarks, stated)
    unit = log_unit(layout.units, verdict.largest)
    return _Read(
        Map(
            layout.variable, layout.units, layout.grid, signed=layout.settings.signed, log_unit=unit, time=verdict.time
        ),
        {run.row: staging.chunks(run, outcomes[run], verdict.time) for run in verdict.usable},
        layout.notes()
        | {"step": verdict.step.label, "left_out": verdict.left_out, "runs_without_row": join.without_row},
    )


def _stage(staging: Staging, runs: list[Run], workers: Callable[[int], Workers]) -> dict[Run, Reading]:
    """Have Dask's workers read every run that an earlier attempt did not finish."""
    from hpc_scdc.parallel.clusters import completed

    outcomes = {run: outcome for run in runs if (outcome := staging.finished(run))}
    waiting = [run for run in runs if run not in outcomes]
    if outcomes:
        log(f"ingest: {len(outcomes)} of {len(runs)} runs were read before")
    size = int(np.clip(_CELLS_A_TASK // staging.layout.cells_read, 1, _MOST_RUNS_A_TASK))
    tasks = [waiting[start : start + size] for start in range(0, len(waiting), size)]
    if tasks and not stop.requested():
        client = workers(len(tasks))
        with track("ingest", len(runs), len(outcomes)) as advance:
            for _, staged in completed(client, staging.stage, tasks):
                outcomes.update(staged)
                advance(len(outcomes))
    if len(outcomes) < len(runs):
        raise stop.stopped("ingest")
    return {run: outcomes[run] for run in runs}


def _draft(path: Path, design: Design, read: list[_Read]) -> tuple[Ensemble, list[int]]:
    """The ensemble of the runs that have any quantity, and their rows in the table."""
    table = design.table
    ordered = sorted(range(len(table.ids)), key=lambda row: natural_order(table.ids[row]))
    given = set().union(*(each.rows for each in read))
    used, absent = [row for row in ordered if row in given], [row for row in ordered if row not in given]
    arrays = {
        each.quantity.name: Stored(path, each.quantity, np.array([row in each.rows for row in used]), dict(each.notes))
        for each in read
    }
    ensemble = Ensemble(
        path, [table.ids[row] for row in used], table.values[used], design.space, arrays, table.values[absent]
    )
    ensemble.first.notes.update(
        absent_ids=[table.ids[row] for row in absent],
        columns_set_aside=table.set_aside,
        **({"labels_set_aside": list(table.labelled)} if table.labelled else {}),
    )
    return ensemble, used
