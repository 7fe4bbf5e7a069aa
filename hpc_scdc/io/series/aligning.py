"""Put the runs' series on one time axis, or take them at one time. Nothing is extrapolated."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import FLOAT32_ROUNDING
from hpc_scdc.io.gridded.times import SAME_STEP
from hpc_scdc.io.ids import listing
from hpc_scdc.io.series.records import Request, Trace
from hpc_scdc.io.units import are_stated, conversion_factor

Series = tuple[np.ndarray, np.ndarray]
"""Ascending years (step,), and values that are finite at one step or more."""

_LONGEST_SLACK = 0.01  # Years. An overshoot or a rounded decimal year is less, and more would be extrapolation.


def slack(years: np.ndarray) -> float:
    """Times of this axis are the same if they are no further apart than this."""
    step = float(np.median(np.diff(years))) if years.size > 1 else 0.0
    rounding = min(FLOAT32_ROUNDING * float(np.abs(years).max()), step / 4 or np.inf)
    return max(min(SAME_STEP * step, _LONGEST_SLACK), rounding)


def on_one_axis(source: Path, runs: Mapping[str, Series], request: Request) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The years (time,), and the values (time,) of each run that spans them, by its id."""
    spans = _spans(runs)
    longest = max((years for years, _ in runs.values()), key=len)
    same = slack(longest)
    in_step = all(_lies_on(years, longest, same) for years, _ in runs.values())
    # With steps of their own, runs write their first and last values up to a step to either side.
    loose = 0.0 if in_step else 2 * float(np.median([np.diff(years).max(initial=0) for years, _ in runs.values()]))
    loose = min(loose, np.ptp(spans) / 4)
    whole = _reach(-spans[:, 0], same, loose) & _reach(spans[:, 1], same, loose)
    span = f"{spans.min():.10g} to {spans.max():.10g}"
    mend = "Cut all runs to the times that they share, or remove those that go further."
    kept = _keep(source, runs, spans, whole, f"do not span the others' times, {span}", mend, request)
    start, end = spans[whole, 0].max(), spans[whole, 1].min()
    typical = sorted((years for years, _ in kept.values()), key=len)[len(kept) // 2]
    axis = typical[(typical >= start - same) & (typical <= end + same)]
    if not in_step:
        axis = np.unique([start, *axis[(axis > start + same) & (axis < end - same)], end])
    if any(not _lies_on(axis, years, same) for years, _ in kept.values()):
        request.remark(
            f"the runs have different times, and are interpolated to {axis.size} from {axis[0]:.10g} to {axis[-1]:.10g}"
        )
    return axis, _interpolated(kept, axis, request)


def at_time(source: Path, runs: Mapping[str, Series], time: float, request: Request) -> dict[str, np.ndarray]:
    """The value (1,) of each run that reaches `time`, by its id."""
    spans = _spans(runs)
    same = slack(max((years for years, _ in runs.values()), key=len))
    whole = (spans[:, 0] - same <= time) & (time <= spans[:, 1] + same)
    fault = f"do not reach ensemble.time = {time:.10g}"
    kept = _keep(source, runs, spans, whole, fault, "Choose a time, in years, that the runs have.", request)
    if not all(_lies_on(np.array([time]), years, same) for years, _ in kept.values()):
        request.remark(f"the runs have no step at the instant {time:.10g}, so their values are interpolated to it")
    return _interpolated(kept, np.array([time]), request)


def end_to_end(run: str, pieces: Mapping[Path, Trace], request: Request) -> Trace:
    """One run's series from its files, which follow each other in time. Where two overlap, the later counts."""
    first, *others = pieces.values()
    if not others:
        return first
    timed = [(t.time, t, path) for path, t in pieces.items() if t.time is not None and t.time.size]
    timed.sort(key=lambda piece: (piece[0][0], piece[0][-1]))
    # Two scenarios, or two copies, cover the same times.
    twice = first.time is None or any(
        later[-1] <= earlier[-1]
        or 2 * np.sum(later <= earlier[-1]) > later.size
        or (earlier.size > 1 and later[0] == earlier[0])
        for (earlier, *_), (later, *_) in pairwise(timed)
    )
    if twice:
        raise InputError(
            f"{listing(list(map(str, pieces)), 3)}: the run {run} is given more than once. Remove all but one, or make "
            "ensemble.files match one file a run, or files that follow each other in time."
        )
    if not timed:
        return first
    units = next((trace.units for _, trace, _ in timed if are_stated(trace.units)), "")
    years, values = [], []
    for (own, trace, path), end in zip(timed, [*(each[0][0] for each in timed[1:]), np.inf], strict=True):
        if (factor := 1.0 if request.units else conversion_factor(trace.units, units)) is None:
            raise InputError(
                f"{path} is in '{trace.units}', and the run's other files in '{units}'. Set ensemble.units."
            )
        years.append(own[own < end])
        values.append(trace.values[own < end] * factor)
    joined, longest = np.concatenate(years), max(np.diff(own).max(initial=0) for own, _, _ in timed)
    steps = np.diff(joined)
    request.remark("the runs have several files each, which are joined in order of time")
    if steps.size and steps.max() > 1.5 * max(longest, float(np.median(steps))):
        request.remark(f"Caution: a file of run {run} may be missing after {joined[steps.argmax()]:.10g}")
    return Trace(joined, np.concatenate(values), units)


def _spans(runs: Mapping[str, Series]) -> np.ndarray:
    """(run, 2): the first and last time with a value."""
    return np.array([years[np.isfinite(values)][[0, -1]] for years, values in runs.values()])


def _lies_on(years: np.ndarray, axis: np.ndarray, same: float) -> bool:
    nearest = axis[np.minimum(np.searchsorted(axis, years - same), axis.size - 1)]
    return bool(np.all(np.abs(nearest - years) <= same))


def _reach(ends: np.ndarray, same: float, loose: float) -> np.ndarray:
    """Which runs go to the end. Where most end together, one that is nearly there must not shorten them all."""
    usual = np.sort(ends)[ends.size // 2]
    if np.mean(np.abs(ends - usual) <= same) > 0.5 and ends.max() - usual <= loose + same:
        return np.asarray(ends >= usual - same)
    return np.asarray(ends >= ends.max() - loose - same)


def _keep(
    source: Path,
    runs: Mapping[str, Series],
    spans: np.ndarray,
    whole: np.ndarray,
    fault: str,
    mend: str,
    request: Request,
) -> dict[str, Series]:
    labels = [f"{run_id} ({start:.10g} to {end:.10g})" for run_id, (start, end) in zip(runs, spans, strict=True)]
    short = [labels[place] for place in np.flatnonzero(~whole)]
    if 2 * len(short) > len(runs):
        others = listing([labels[place] for place in np.flatnonzero(whole)], 3)
        only = f" Those that do: {others}." if others else ""
        raise InputError(f"{source}: {len(short)} of {len(runs)} runs {fault}: {listing(short, 3)}.{only} {mend}")
    if short:
        request.remark(f"{len(short)} runs {fault}, and are left out: {listing(short, 20)}")
    return {run_id: series for (run_id, series), keep in zip(runs.items(), whole, strict=True) if keep}


def _interpolated(runs: Mapping[str, Series], axis: np.ndarray, request: Request) -> dict[str, np.ndarray]:
    placed, bridged = {}, []
    for run_id, (years, values) in runs.items():
        known = np.isfinite(values)
        placed[run_id] = np.interp(axis, years[known], values[known])
        if not known.all() and np.interp(axis, years, ~known).max() > SAME_STEP:
            bridged.append(run_id)
    if bridged:
        request.remark(f"{len(bridged)} runs have gaps, which are filled by interpolation: {listing(bridged, 20)}")
    return placed
