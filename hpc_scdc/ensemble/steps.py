"""The steps of a map in time: those that a run's files hold, and the one axis that all runs are put on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.join import Run
from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.timeline import timeline
from hpc_scdc.io.gridded.times import NoOutput
from hpc_scdc.io.series.aligning import end_to_end, on_one_axis, slack
from hpc_scdc.io.series.records import Request, Trace
from hpc_scdc.study.ensemble import EnsembleSettings


@dataclass(frozen=True, eq=False)
class RunSteps:
    years: np.ndarray
    """(step,), ascending."""
    records: list[tuple[Path, int]]
    """Each one's file, and its place along that file's time axis."""
    remarks: list[str]

    def needed_for(self, times: str | tuple[float, ...] | None) -> list[int] | None:
        """The steps at the study's `times`, or to either side of them. None if the run does not reach one."""
        if not isinstance(times, tuple):
            return list(range(len(self.years)))
        if max(self.years[0] - times[0], times[-1] - self.years[-1]) > slack(self.years):
            return None
        at = positions(self.years, np.array(times))
        return list(np.union1d(np.floor(at), np.ceil(at)).astype(int).tolist())


def run_steps(run: Run, settings: EnsembleSettings, stacked_runs: int | None) -> RunSteps:
    """From the headers of its files. Where two overlap, as after a restart, the later counts."""
    request, pieces = Request("ensemble", None, ""), {}
    records: list[tuple[Path, int]] = []
    for path in run.paths:
        try:
            with open_container(path) as container:
                field = StoredMap(container, settings, "ensemble", stacked_runs)
                own = timeline(container, field)
        except NoOutput:  # A restart that stopped before its first step.
            continue
        if own is None:
            raise InputError(f"{field.source} states no times. Give it a coordinate `time`, or remove ensemble.times.")
        pieces[path] = Trace(own.years, len(records) + np.arange(own.years.size), "")
        records += [(path, record) for record in own.records.tolist()]
        for remark in own.remarks:
            request.remark(remark)
    if not records:
        raise NoOutput(f"{run.path} has no time steps: the run wrote nothing. Run it again.")
    joined = end_to_end(run.id, _without_overlaps(pieces), request)
    assert joined.time is not None
    return RunSteps(joined.time, [records[int(place)] for place in joined.values], request.remarks)


def _without_overlaps(pieces: dict[Path, Trace]) -> dict[Path, Trace]:
    """A map has few steps, so a restart may repeat most of a file's. Files that cover the same times stay whole."""
    years = {path: each.time for path, each in pieces.items() if each.time is not None and each.time.size}
    cut = dict(pieces)
    for earlier, later in pairwise(sorted(years, key=lambda path: years[path][0])):
        if years[earlier][0] < years[later][0] and years[earlier][-1] < years[later][-1]:
            kept = years[earlier] < years[later][0]
            cut[earlier] = Trace(years[earlier][kept], pieces[earlier].values[kept], "")
    return cut


def positions(years: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Where each time of `axis` lies among `years`, counted in steps: whole at a step, or beyond the ends."""
    between = np.interp(axis, years, np.arange(years.size))
    nearest = between.round().astype(int)
    return np.where(np.abs(years[nearest] - axis) <= slack(years), nearest, between)


def on_axis(maps: np.ndarray, years: Sequence[float], axis: np.ndarray) -> np.ndarray:
    """A run's `maps` (step, y, x) at its own `years`, as (time, y, x) at the years of `axis`."""
    return np.stack([interpolated(maps.__getitem__, at) for at in positions(np.array(years), axis)])


def interpolated(read: Callable[[int], np.ndarray], position: float) -> np.ndarray:
    """The map (y, x) at one of `positions`, linear between the two steps around it. What is 0 at both stays 0."""
    before, weight = divmod(position, 1)
    first = read(int(before))
    return first + np.float32(weight) * (read(int(before) + 1) - first) if weight else first


def common_axis(
    source: Path, years: Mapping[str, np.ndarray], times: str | tuple[float, ...] | None
) -> tuple[np.ndarray, list[str], list[str]]:
    """The years (time,) of the stored map, the ids of the runs that span them, and remarks. `years` are by id."""
    request = Request("ensemble", None, "")
    if isinstance(times, tuple):
        axis = np.array(times)
        if between := sorted({year for own in years.values() for year in axis[positions(own, axis) % 1 > 0].tolist()}):
            shown = ", ".join(f"{year:.10g}" for year in between[:4]) + ", ..." * (len(between) > 4)
            request.remark(f"runs that have no step at {shown} are interpolated to it")
        return axis, list(years), request.remarks
    try:
        axis, kept = on_one_axis(source, {run: (own, own) for run, own in years.items()}, request)
    except InputError as error:
        raise InputError(f"{error} Or list the years that are wanted in ensemble.times.") from None
    if axis.size < 2:
        raise InputError(f"{source}: the runs share only the time {axis[0]:.10g}. Remove ensemble.times to read that.")
    return axis, list(kept), request.remarks
