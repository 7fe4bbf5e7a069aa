"""The work of `scdc ingest`: Dask's workers read the maps, and all quantities go into the store."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.draft import Read, write_ensemble
from hpc_scdc.ensemble.intake import Reading
from hpc_scdc.ensemble.join import Join, Run
from hpc_scdc.ensemble.layout import Layout
from hpc_scdc.ensemble.settings import (
    by_level,
    refuse_other_steps,
    shared_axis,
)
from hpc_scdc.ensemble.staging import Staging
from hpc_scdc.ensemble.verdict import Verdict, judge
from hpc_scdc.io.series.records import RunValues
from hpc_scdc.parallel import stop
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.map.kind import Map, log_unit
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.storage.atomic import explain_full_disk
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated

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


def by_key(study: Study) -> list[list[Stated]]:
    """Each quantity that is read, under all of its settings."""
    return [list(own) for _, own in groupby(study.stated_quantities, key=lambda each: each.key)]


def read_into_store(study: Study, scratch: Path, design: Design, found: list[MapFiles | RunValues]) -> None:
    log(f"ingest: {len(design.table.ids)} rows, {len(design.space)} parameters")
    _remark(design.remarks)
    with ExitStack() as held:
        clients: list[Workers] = []

        def workers(tasks: int) -> Workers:
            """Started when first needed, and kept for every map."""
            from hpc_scdc.parallel.clusters import dask_workers

            if not clients:
                clients.append(held.enter_context(dask_workers(study.dask, study.folder / "logs", tasks)))
            return clients[0]

        prepared = {stated.name: each for stated, each in zip(study.stated_quantities, found, strict=True)}
        staged = {
            stated.name: _stage_map(stated, each, scratch / str(place or ""), workers)
            for place, stated in enumerate(study.stated_quantities)
            if isinstance(each := prepared[stated.name], MapFiles)
        }
    read: dict[str, Read] = {}
    for settings in by_key(study):
        if settings[0].name in staged:
            read |= _maps(settings, study, staged)
    for stated in study.stated_quantities:
        if isinstance(each := prepared[stated.name], RunValues):
            series = Series(stated.name, each.units, each.time)
            _remark([f"{len(each.rows)} runs, {series.in_words()}", *each.remarks], stated)
            rows = dict(zip(each.rows.tolist(), each.values, strict=True))
            read[stated.name] = Read(stated, series, rows, {"remarks": each.remarks})
    ensemble = write_ensemble(study.ensemble_store, design, [read[each.name] for each in study.stated_quantities])
    step = f" ({notes['step']})" if len(read) == 1 and "step" in (notes := ensemble.first.notes) else ""
    log(f"ingest: wrote {len(ensemble)} {'parameter sets' if study.controls else 'runs'}{step} to {ensemble.path}")


def _remark(remarks: list[str], stated: Stated | None = None) -> None:
    name = f"{stated.name}: " if stated and stated.shorthand and stated.setting else ""
    for remark in remarks:
        log(f"ingest: {name}{stated.worded(remark) if stated else remark}")


@dataclass(frozen=True)
class _Staged:
    join: Join
    staging: Staging
    outcomes: dict[Run, Reading]
    verdict: Verdict


def _stage_map(stated: Stated, files: MapFiles, scratch: Path, workers: Callable[[int], Workers]) -> _Staged:
    join, layout = files.join, files.layout
    _remark([f"{len(join.runs)} runs, {layout.grid.describe()}", *join.remarks, *layout.remarks], stated)
    staging = Staging(scratch, layout)
    with explain_full_disk(scratch), stated.named():
        scratch.mkdir(exist_ok=True)
        verdict = judge(outcomes := _stage(staging, join.runs, workers), layout.settings)
    _remark(verdict.remarks, stated)
    return _Staged(join, staging, outcomes, verdict)


def _maps(settings: list[Stated], study: Study, staged: dict[str, _Staged]) -> dict[str, Read]:
    """One map under each of its settings, by name. All are on one scale, and those of a level at the same times."""
    read, largest = {}, max(staged[each.name].verdict.largest for each in settings)
    for level in by_level(settings, study.controls):
        verdicts = {each.name: staged[each.name].verdict for each in level}
        refuse_other_steps({name: verdict.step for name, verdict in verdicts.items()}, study.map_keys(level[0]))
        axes = {name: verdict.time for name, verdict in verdicts.items() if verdict.time is not None}
        time, remarks = shared_axis(axes) if axes else (None, {})
        for stated in level:
            own = staged[stated.name]
            layout, verdict, unit = own.staging.layout, own.verdict, log_unit(own.staging.layout.units, largest)
            _remark(remarks.get(stated.name, []), stated)
            read[stated.name] = Read(
                stated,
                Map(
                    layout.variable, layout.units, layout.grid, signed=layout.settings.signed, log_unit=unit, time=time
                ),
                {run.row: own.staging.chunks(run, own.outcomes[run], time) for run in verdict.usable},
                layout.notes()
                | {"step": verdict.step.label, "left_out": verdict.left_out, "runs_without_row": own.join.without_row},
            )
    return read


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
