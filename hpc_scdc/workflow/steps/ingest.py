"""`scdc ingest`: run files and their table to `ensemble.zarr`, and the observation onto its grid."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.design import Design, read_design
from hpc_scdc.ensemble.intake import Reading, Verdict, judge
from hpc_scdc.ensemble.join import Join, Run, join_runs
from hpc_scdc.ensemble.layout import Layout, find_layout
from hpc_scdc.ensemble.staging import Staging
from hpc_scdc.ensemble.store import Ensemble, assemble
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest, find_files, has_id, stat_digest
from hpc_scdc.io.ids import natural_order
from hpc_scdc.parallel import stop
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.storage.atomic import explain_full_disk
from hpc_scdc.study import Study
from hpc_scdc.study.parameters import ParameterRange
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps.observe import ensure_observation, observation_inputs

# A task is long enough to outweigh its scheduling, and short enough for a prompt stop.
_CELLS_A_TASK = 2_000_000
_MOST_RUNS_A_TASK = 16


def plan(study: Study) -> Plan:
    settings = {
        "ensemble": study.runs.as_json(without={"transform"}),
        "parameters": [{"name": name, **stated.without_prior()} for name, stated in _stated_ranges(study).items()],
    }
    planned = Plan("ingest", study.folder, settings, (study.ensemble_store,))
    pattern, table = _sources(study)
    files = _run_files(study.file.parent, pattern)
    # Run files are often purged from scratch space; what was ingested from them stays good.
    earlier = (planned.record() or {}).get("settings", {})
    inputs = {
        "the run files": stat_digest(files) if files else earlier.get("the run files"),
        "the table": content_digest(table) if table.is_file() else earlier.get("the table"),
    }
    return replace(planned, settings=settings | inputs)


def run(study: Study) -> None:
    if study.observation is not None:
        observation_inputs(study)  # A wrong path is told now, and not after the runs are read.
    planned = plan(study)
    # Likewise a fault in the table, before the record of a finished ingest is replaced.
    prepared = None if planned.state() == "done" else prepare(study)
    perform(planned, lambda: _ingest(study, planned.scratch, *(prepared or prepare(study))))
    if study.observation is not None:
        ensure_observation(study)


def prepare(study: Study) -> tuple[Design, Join, Layout]:
    """Read the table and a few headers, and join rows to runs. Changes nothing."""
    pattern, table = _sources(study)
    if awaits_simulation(study):
        raise InputError(f"{study.folder} has no runs yet. Run `scdc simulate` or `scdc run` first.")
    design = read_design(table, study.runs, _stated_ranges(study))
    join = join_runs(study.file.parent, pattern, design.table, study.runs)
    return design, join, find_layout(join, study.runs)


def awaits_simulation(study: Study) -> bool:
    """Whether the study's runs are its simulator's, and there are none yet."""
    simulated = study.simulator is not None and study.ensemble.files is None
    return simulated and not _run_files(study.file.parent, _sources(study)[0])


def _stated_ranges(study: Study) -> dict[str, ParameterRange]:
    """Simulated runs have the prior that they were drawn from, which is wider than their table."""
    if study.simulator is None or study.ensemble.files is not None:
        return study.parameters
    return study.parameters or study.simulator.default_parameters


def _sources(study: Study) -> tuple[str, Path]:
    files, table = study.runs.files, study.runs.table
    if not files or not table:
        raise InputError(
            f"{study.file}: there are no runs to read. Give `files` and `table` under [ensemble] "
            "(`scdc init` writes them), or add a [simulator]."
        )
    return files, study.resolve(table)


def _run_files(folder: Path, pattern: str) -> list[Path]:
    if has_id(pattern):
        return [path for paths in find_files(folder, pattern).values() for path in paths]
    stacked = folder / Path(pattern).expanduser()
    return [stacked] if stacked.exists() else []


def _ingest(study: Study, scratch: Path, design: Design, join: Join, layout: Layout) -> None:
    log(f"ingest: {len(join.runs)} runs, {len(design.space)} parameters, {layout.grid.describe()}")
    remarks = [*design.remarks, *join.remarks, *layout.remarks]
    for remark in remarks:
        log(f"ingest: {remark}")
    staging = Staging(scratch, layout)
    with explain_full_disk(scratch):
        verdict = judge(_stage(study, staging, join.runs), study.runs)
    for remark in verdict.remarks:
        log(f"ingest: {remark}")
    draft = _draft(study.ensemble_store, design, join, layout, verdict)
    assemble(draft, map(staging.chunk, verdict.usable))
    log(f"ingest: wrote {len(draft)} runs ({verdict.step.label}) to {draft.path}")


def _stage(study: Study, staging: Staging, runs: list[Run]) -> dict[Run, Reading]:
    """Have Dask's workers read every run that an earlier attempt did not finish."""
    from hpc_scdc.parallel.clusters import completed, dask_workers

    outcomes = {run: outcome for run in runs if (outcome := staging.finished(run))}
    waiting = [run for run in runs if run not in outcomes]
    if outcomes:
        log(f"ingest: {len(outcomes)} of {len(runs)} runs were read before")
    size = int(np.clip(_CELLS_A_TASK // np.prod(staging.layout.file_grid.shape), 1, _MOST_RUNS_A_TASK))
    tasks = [waiting[start : start + size] for start in range(0, len(waiting), size)]
    if tasks and not stop.requested():
        with (
            dask_workers(study.dask, study.folder / "logs", len(tasks)) as client,
            track("ingest", len(runs), len(outcomes)) as advance,
        ):
            for _, staged in completed(client, staging.stage, tasks):
                outcomes.update(staged)
                advance(len(outcomes))
    if len(outcomes) < len(runs):
        raise stop.stopped("ingest")
    return {run: outcomes[run] for run in runs}


def _draft(path: Path, design: Design, join: Join, layout: Layout, verdict: Verdict) -> Ensemble:
    table, used = design.table, [run.row for run in verdict.usable]
    absent = sorted(set(range(len(table.ids))) - set(used), key=lambda row: natural_order(table.ids[row]))
    notes = layout.notes() | {
        "step": verdict.step.label,
        "absent_ids": [table.ids[row] for row in absent],
        "left_out": verdict.left_out,
        "runs_without_row": join.without_row,
        "columns_set_aside": table.set_aside,
        **({"labels_set_aside": list(table.labelled)} if table.labelled else {}),
    }
    return Ensemble(
        path,
        [run.id for run in verdict.usable],
        table.values[used],
        design.space,
        Map(layout.variable, layout.units, layout.grid),
        table.values[absent],
        notes,
    )
