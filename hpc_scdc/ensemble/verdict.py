"""Judge which of the runs that were read can be used."""

import re
from dataclasses import astuple, dataclass

import numpy as np

from hpc_scdc.ensemble.intake import Reading
from hpc_scdc.ensemble.join import Run
from hpc_scdc.ensemble.steps import common_axis
from hpc_scdc.errors import InputError
from hpc_scdc.io.breakdowns import MEND, breakdowns
from hpc_scdc.io.gridded.cover import Outline
from hpc_scdc.io.gridded.decoding import ROUND_OFF
from hpc_scdc.io.gridded.times import TimeStep
from hpc_scdc.io.ids import listing
from hpc_scdc.study.ensemble import EnsembleSettings

_STRAIGHT = 0.5  # Ice thins out towards its margin, so a last row with this share of the fullest was cut off.
_FEW_CELLS = 0.01  # A share of masked cells that a solver may leave.
_MOST_ALIKE = 5  # Beyond this, one cause is told once.
_MOST_LISTED = 200  # A screenful of ids.


@dataclass(frozen=True, eq=False)
class Verdict:
    usable: list[Run]
    left_out: dict[str, str]
    """The cause, by id."""
    step: TimeStep
    remarks: list[str]
    largest: float
    """The largest size of any value of the usable runs."""
    time: np.ndarray | None = None
    """Of a map in time: the years that all usable runs are put on."""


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
    _refuse_unreached(outcomes, settings)
    if not read:
        raise InputError(f"no run can be used:{_itemised(left_out, 5)}")
    if bad and not settings.skip_bad_runs:
        raise InputError(
            f"{len(bad)} of {len(outcomes)} runs cannot be used:{_itemised(bad)}\n"
            "Mend them, or set ensemble.skip_bad_runs = true to go on without them."
        )
    if settings.same_time and settings.times is None:
        left_out |= _ended_early({run: outcome.step for run, outcome in read.items()})
    if settings.missing == "zero" and settings.fill_value is None:
        left_out |= _partly_written({run: each.outline for run, each in read.items() if run.id not in left_out})
    usable = [run for run in read if run.id not in left_out]
    if not settings.keep_odd_runs:
        broken = breakdowns(np.array([[max(read[run].highest, -read[run].lowest)] for run in usable]))
        left_out |= {usable[place].id: f"its map {fault}. {MEND}" for place, fault in broken.items()}
        usable = [run for run in usable if run.id not in left_out]
    remarks = [f"{len(left_out)} runs are left out:{_itemised(left_out)}"] if left_out else []
    step, time = read[usable[0]].step, None
    if settings.times is not None:
        years = {run.id: np.array(read[run].years) for run in usable}
        time, kept, aligning = common_axis(usable[0].path.parent, years, settings.times)
        step = TimeStep(label=f"{time.size} steps from {time[0]:.10g} to {time[-1]:.10g}")
        short = years.keys() - set(kept)
        left_out |= {run.id: f"{run.path} does not span the others' times." for run in usable if run.id in short}
        usable = [run for run in usable if run.id not in short]
        remarks += [*dict.fromkeys(remark for run in usable for remark in read[run].time_remarks), *aligning]
    if (negative := sum(read[run].negative_cells for run in usable)) and not settings.signed:
        remarks.append(f"{negative:,} cells below zero are read as 0, no ice")
    if doubtful := [run for run in usable if read[run].remark]:
        remarks.append(f"{read[doubtful[0]].remark} (runs {listing([run.id for run in doubtful])})")
    masked = [run.id for run in usable if read[run].outline.masked]
    if 0 < 2 * len(masked) < len(usable) and settings.missing == "zero":
        remarks.append(f"Caution: only runs {listing(masked)} have masked cells, which are read as no ice")
    largest = max(max(read[run].highest, -read[run].lowest) for run in usable)
    return Verdict(usable, left_out, step, remarks, largest, time)


def _refuse_unreached(outcomes: dict[Run, Reading], settings: EnsembleSettings) -> None:
    """If most runs fall short of the listed years, the list is at fault."""
    short = {run: each.years for run, each in outcomes.items() if each.fault and each.years}
    if 2 * len(short) > len(outcomes) and isinstance(settings.times, tuple):
        run, (first, last) = next(iter(short.items()))
        raise InputError(
            f"ensemble.times goes from {settings.times[0]:.10g} to {settings.times[-1]:.10g}, beyond {len(short)} of "
            f"{len(outcomes)} runs: {run.path} goes from {first:.10g} to {last:.10g}. Nothing is extrapolated, so list "
            'years within those, or write times = "all".'
        )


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
