"""Read runs onto the model grid."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.join import Run
from hpc_scdc.ensemble.layout import Layout
from hpc_scdc.ensemble.steps import run_steps
from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.cover import Outline
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.times import NoOutput, TimeStep
from hpc_scdc.io.regrid.averaging import regrid
from hpc_scdc.io.units import conversion_factor


@dataclass(frozen=True)
class Reading:
    """What came of reading one run."""

    step: TimeStep = field(default_factory=TimeStep)
    negative_cells: int = 0
    fault: str = ""
    """Why it cannot be used, if it cannot."""
    bad: bool = False
    """The fault is one that the user must see to; otherwise the run just ended early."""
    outline: Outline = field(default_factory=Outline)
    remark: str = ""
    lowest: float = 0.0
    highest: float = 0.0
    negative_fault: str = ""
    """Counts unless `lowest` is round-off beside the other runs: one that has lost its ice has nothing to judge by."""
    years: Sequence[float] = ()
    """Of a map in time: those of the steps that were read; or with a fault, the run's first and last."""
    time_remarks: Sequence[str] = ()


def read_runs(runs: Sequence[Run], layout: Layout) -> Iterator[tuple[Run, Reading, np.ndarray | None]]:
    """Each run's outcome and, unless that is a fault, its float32 field (y, x), or (step, y, x) at its own years."""
    if layout.settings.times is not None:
        for run in runs:
            try:
                yield run, *_read_in_time(run, layout)
            except InputError as error:
                yield run, _failure(error), None
        return
    for path, together in groupby(runs, key=lambda run: run.path):
        waiting = list(together)
        try:
            with _opened(path, layout) as source:
                while waiting:
                    outcome, values = _read_run(source, waiting[0], layout, source.step)
                    yield waiting.pop(0), outcome, values
        except InputError as error:
            yield from ((run, _failure(error), None) for run in waiting)


@contextmanager
def _opened(path: Path, layout: Layout) -> Iterator[StoredMap]:
    with open_container(path) as container:
        source = StoredMap(container, layout.settings, "ensemble", layout.stacked_runs, layout.settings.signed)
        layout.refuse_off_grid(source)
        yield source


def _failure(error: InputError) -> Reading:
    return Reading(fault=str(error), bad=not isinstance(error, NoOutput))


def _read_run(source: StoredMap, run: Run, layout: Layout, step: TimeStep) -> tuple[Reading, np.ndarray | None]:
    factor = conversion_factor(source.units, layout.units)
    if factor is None:
        raise InputError(
            f"{source.source} is in '{source.units}', which cannot be converted to the other runs' "
            f"'{layout.units}'. If the label is wrong, set ensemble.units."
        )
    read = source.reader(run.place, step.index)
    try:
        if layout.settings.coarsen == 1:
            values = read(layout.rows, layout.columns)
        else:
            values = regrid(read, layout.file_grid, layout.grid)
        read.refuse_implausible(negative_too=False)
        if not read.extremes.any_known and not _ice_left_the_window(source, run, layout, step):
            raise NoOutput(f"{source.source} has only fill values ({step.label}): the run wrote nothing there.")
    except InputError as error:
        return _failure(error), None
    remark = "".join(read.remarks[:1])
    outcome = Reading(step, read.extremes.negative_cells, outline=read.cover.outline(), remark=remark)
    lowest, highest = min(read.extremes.lowest, 0) * factor, max(read.extremes.highest, 0) * factor
    outcome = replace(outcome, lowest=lowest, highest=highest, negative_fault=read.negative_fault)
    return outcome, (values * factor).astype(np.float32)


def _ice_left_the_window(source: StoredMap, run: Run, layout: Layout, step: TimeStep) -> bool:
    """Where masked means no ice, an all-masked window of a map that has values is a real result."""
    if layout.settings.window is None or layout.settings.missing != "zero":
        return False
    read = source.reader(run.place, step.index)
    for top in range(0, source.grid.shape[0], 256):
        read(slice(top, top + 256))
        if read.extremes.any_known:
            return True
    return False


def _read_in_time(run: Run, layout: Layout) -> tuple[Reading, np.ndarray | None]:
    """A step that has only fill values was never written. It is passed over, unless the study lists it."""
    settings, outcomes, years = layout.settings, list[Reading](), list[float]()
    steps = run_steps(run, settings, layout.stacked_runs)
    if (needed := steps.needed_for(settings.times)) is None:
        first, last = steps.years[[0, -1]].tolist()
        fault = f"{run.path} goes from {first:.10g} to {last:.10g}, which is short of ensemble.times."
        return Reading(fault=fault, years=(first, last)), None
    maps, outcome = np.empty((len(needed), *layout.grid.shape), np.float32), Reading()
    for path, together in groupby(needed, key=lambda step: steps.records[step][0]):
        with _opened(path, layout) as source:
            for step in together:
                label = f"at {steps.years[step]:.10g}"
                outcome, values = _read_run(source, run, layout, TimeStep(steps.records[step][1], label))
                if values is not None:
                    maps[len(years)] = values
                    years.append(float(steps.years[step]))
                    outcomes.append(outcome)
                elif outcome.bad or settings.times != "all":
                    return outcome, None
    if not outcomes:
        return outcome, None
    blank = ["steps that have only fill values are passed over"] * (len(years) < len(needed))
    whole = replace(
        min(outcomes, key=lambda each: (not each.negative_fault, each.lowest)),
        negative_cells=sum(each.negative_cells for each in outcomes),
        outline=outcomes[-1].outline,
        remark=next((each.remark for each in outcomes if each.remark), ""),
        highest=max(each.highest for each in outcomes),
        years=years,
        time_remarks=[*steps.remarks, *blank],
    )
    return whole, maps[: len(years)]
