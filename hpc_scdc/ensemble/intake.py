"""Read runs onto the model grid, and judge which of them can be used."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import groupby

import numpy as np

from hpc_scdc.ensemble.join import Run
from hpc_scdc.ensemble.layout import Layout
from hpc_scdc.errors import InputError
from hpc_scdc.io.breakdowns import MEND, breakdowns
from hpc_scdc.io.gridded.cover import Outline
from hpc_scdc.io.gridded.decoding import ROUND_OFF
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.times import NoOutput, TimeStep
from hpc_scdc.io.ids import listing
from hpc_scdc.io.regrid.averaging import regrid
from hpc_scdc.io.units import conversion_factor
from hpc_scdc.study.ensemble import EnsembleSettings

_STRAIGHT = 0.5  # Ice thins out towards its margin, so a last row with this share of the fullest was cut off.
_FEW_CELLS = 0.01  # A share of masked cells that a solver may leave.
_MOST_ALIKE = 5  # Beyond this, one cause is told once.
_MOST_LISTED = 200  # A screenful of ids.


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


def read_runs(runs: Sequence[Run], layout: Layout) -> Iterator[tuple[Run, Reading, np.ndarray | None]]:
    """Each run's outcome and, unless that is a fault, its field (y, x) in float32."""
    for path, together in groupby(runs, key=lambda run: run.path):
        waiting = list(together)
        try:
            with open_container(path) as container:
                source = StoredMap(container, layout.settings, "ensemble", layout.stacked_runs, layout.settings.signed)
                layout.refuse_off_grid(source)
                while waiting:
                    outcome, values = _read_run(source, waiting[0], layout)
                    yield waiting.pop(0), outcome, values
        except InputError as error:
            yield from ((run, _failure(error), None) for run in waiting)


def _failure(error: InputError) -> Reading:
    return Reading(fault=str(error), bad=not isinstance(error, NoOutput))


def _read_run(source: StoredMap, run: Run, layout: Layout) -> tuple[Reading, np.ndarray | None]:
    factor = conversion_factor(source.units, layout.units)
    if factor is None:
        raise InputError(
            f"{source.source} is in '{source.units}', which cannot be converted to the other runs' "
            f"'{layout.units}'. If the label is wrong, set ensemble.units."
        )
    read = source.reader(run.place)
    try:
        if layout.settings.coarsen == 1:
            values = read(layout.rows, layout.columns)
        else:
            values = regrid(read, layout.file_grid, layout.grid)
        read.refuse_implausible(negative_too=False)
        if not read.extremes.any_known and not _ice_left_the_window(source, run, layout):
            raise NoOutput(f"{source.source} has only fill values ({source.step.label}): the run wrote nothing there.")
    except InputError as error:
        return _failure(error), None
    remark = "".join(read.remarks[:1])
    outcome = Reading(source.step, read.extremes.negative_cells, outline=read.cover.outline(), remark=remark)
    lowest, highest = min(read.extremes.lowest, 0) * factor, max(read.extremes.highest, 0) * factor
    outcome = replace(outcome, lowest=lowest, highest=highest, negative_fault=read.negative_fault)
    return outcome, (values * factor).astype(np.float32)


def _ice_left_the_window(source: StoredMap, run: Run, layout: Layout) -> bool:
    """Where masked means no ice, an all-masked window of a map that has values is a real result."""
    if layout.settings.window is None or layout.settings.missing != "zero":
        return False
    read = source.reader(run.place)
    for top in range(0, source.grid.shape[0], 256):
        read(slice(top, top + 256))
        if read.extremes.any_known:
            return True
    return False


@dataclass(frozen=True)
class Verdict:
    usable: list[Run]
    left_out: dict[str, str]
    """The cause, by id."""
    step: TimeStep
    remarks: list[str]
    largest: float
    """The largest size of any value of the usable runs."""


def judge(outcomes: dict[Run, Reading], settings: EnsembleSettings) -> Verdict:
    """Sort the runs into used and left out. Bad ones are refused, all at once, unless they are skipped."""
    floor = -ROUND_OFF * max((outcome.highest for outcome in outcomes.values()), default=0)
    outcomes = {
        run: Reading(fault=each.negative_fault, bad=True) if each.negative_fault and each.lowest < floor else each
        for run, each in outcomes.items()
    }
    left_out = {run.id: outcome.fault for run, outcome in outcomes.items() if outcome.fault}
    bad = {run.id: outcome.fault for run, outcome in outcomes.items() if outcome.bad}
    read = {run: outcome for run, outcome in outcomes.items() if not outcome.fault}
    if not read:
        raise InputError(f"no run can be used:{_itemised(left_out, 5)}")
    if bad and not settings.skip_bad_runs:
        raise InputError(
            f"{len(bad)} of {len(outcomes)} runs cannot be used:{_itemised(bad)}\n"
            "Mend them, or set ensemble.skip_bad_runs = true to go on without them."
        )
    if settings.same_time:
        left_out |= _ended_early({run: outcome.step for run, outcome in read.items()})
    if settings.missing == "zero" and settings.fill_value is None:
        left_out |= _partly_written({run: each.outline for run, each in read.items() if run.id not in left_out})
    usable = [run for run in read if run.id not in left_out]
    if not settings.keep_odd_runs:
        broken = breakdowns(np.array([[max(read[run].highest, -read[run].lowest)] for run in usable]))
        left_out |= {usable[place].id: f"its map {fault}. {MEND}" for place, fault in broken.items()}
        usable = [run for run in usable if run.id not in left_out]
    remarks = [f"{len(left_out)} runs are left out:{_itemised(left_out)}"] if left_out else []
    if (negative := sum(read[run].negative_cells for run in usable)) and not settings.signed:
        remarks.append(f"{negative:,} cells below zero are read as 0, no ice")
    if doubtful := [run for run in usable if read[run].remark]:
        remarks.append(f"{read[doubtful[0]].remark} (runs {listing([run.id for run in doubtful])})")
    masked = [run.id for run in usable if read[run].outline.masked]
    if 0 < 2 * len(masked) < len(usable) and settings.missing == "zero":
        remarks.append(f"Caution: only runs {listing(masked)} have masked cells, which are read as no ice")
    largest = max(max(read[run].highest, -read[run].lowest) for run in usable)
    return Verdict(usable, left_out, read[usable[0]].step, remarks, largest)


def _partly_written(outlines: dict[Run, Outline]) -> dict[str, str]:
    """The runs whose masked cells are unlike the others', and so mean "never written" rather than "no ice"."""
    usual = Outline(*np.median([astuple(outline) for outline in outlines.values()], axis=0))
    # As in a channel, where each run's front stands across the whole width, and at a place of its own.
    varied = 2 * sum(own.bare_tail == usual.bare_tail for own in outlines.values()) <= len(outlines)
    straight_fronts = varied and usual.edge >= _STRAIGHT
    faults = {}
    for run, own in outlines.items():
        cut = (
            own.masked_tail > usual.bare_tail * 1.2 + 0.05 * bool(usual.masked or usual.zero) and own.edge >= _STRAIGHT
        )
        # The others write no ice as zeros, and so does this one.
        mixed = not usual.masked and own.zero and own.masked > _FEW_CELLS
        if (cut and not straight_fronts) or mixed:
            faults[run.id] = (
                f"{run.path} seems only partly written: unlike in the others, "
                + (f"its last {own.masked_tail:.0%} of rows" if cut else f"{own.masked:.0%} of its cells")
                + " are masked. If that is no ice, state the mask as ensemble.fill_value (nan will do)."
            )
    return faults


def _ended_early(steps: dict[Run, TimeStep]) -> dict[str, str]:
    moments = {run: step.moment for run, step in steps.items() if step.moment is not None}
    if not moments:
        return {}
    direction = -1 if any(step.backwards for step in steps.values()) else 1
    last = max(moments, key=lambda run: direction * moments[run])
    early = {
        run.id: f"{run.path} ended early ({steps[run].label}; the others reach {steps[last].label})."
        for run, moment in moments.items()
        if abs(moment - moments[last]) > max(steps[last].tolerance, 1e-9)
    }
    if 2 * len(early) > len(moments):
        first = next(run for run in moments if run.id in early)
        raise InputError(
            f"{last.path} is read at {steps[last].label}, but {len(early)} of {len(moments)} runs stop "
            f"short of that, such as {first.path} ({steps[first].label}). Choose a step with ensemble.time, "
            "or set ensemble.same_time = false if the runs are meant to end at different times."
        )
    return early


def _itemised(faults: dict[str, str], most: int = _MOST_LISTED) -> str:
    alike: dict[str, list[str]] = {}
    for run_id, fault in faults.items():
        alike.setdefault(re.sub(r"[-\d][-+\d.,e]*", "", fault), []).append(run_id)
    lines = []
    for ids in alike.values():
        shown, rest = (ids[:1], ids[1:]) if len(ids) > _MOST_ALIKE else (ids, [])
        lines += [f"\n  run {run_id}: {faults[run_id]}" for run_id in shown]
        lines += [f"\n  {len(rest)} more runs likewise: {listing(rest, _MOST_LISTED)}"] if rest else []
    return "".join(lines[:most]) + (f"\n  and {len(lines) - most} more" if lines[most:] else "")
