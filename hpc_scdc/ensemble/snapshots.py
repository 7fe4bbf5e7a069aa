"""Runs that write a file for each time, as BISICLES does, or for each new mesh, as UFEMISM does."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.times import choose_step, with_clock
from hpc_scdc.io.ids import natural_order
from hpc_scdc.io.meshes.field import mesh_axes
from hpc_scdc.study.ensemble import EnsembleSettings

# The number in the name of a file of BISICLES, and of UFEMISM.
_STEP = re.compile(r"\d{6,}(?=(\.CF)?\.2d\.hdf5$)|(?<=main_output_[A-Z]{3}_)\d{5}(?=\.nc$)")
_FEWEST_RUNS = 3  # Two sets may be one folder's plot files and checkpoints.


def in_order(paths: Sequence[Path]) -> list[Path]:
    """One run's files, less the other kinds that `plot.*.2d.hdf5` or `main_output_ANT_*.nc` also match."""
    numbered = [path for path in paths if _STEP.search(path.name)]
    plain = [path for path in numbered if ".CF." not in path.name]
    return sorted(plain or numbered or paths, key=lambda path: natural_order(str(path)))


def choose_snapshot(paths: Sequence[Path], settings: EnsembleSettings) -> Path | None:
    """Of one run's files, that with the wanted time. None unless they are meshes that are numbered in order of time.

    A run may have hundreds, so only a few are opened.
    """
    paths = in_order(paths)
    parts = [re.split(r"(\d+)", str(path)) for path in paths]
    varying = [each for each in map(set, zip(*parts, strict=False)) if len(each) > 1]
    if len(varying) > 1 or not all("".join(each).isdecimal() for each in varying) or settings.time_index is not None:
        return None
    last_year = cache(lambda path: _year(path, settings, None))
    years = [year for path in dict.fromkeys([paths[0], *paths[-3:]]) if (year := last_year(path)) is not None]
    if len(years) < min(len(paths), 2) or years != sorted(set(years)):
        return None
    if settings.time is None or not (wanted := re.match(r"-?\d+(\.\d+)?", str(settings.time))):
        return paths[-1]
    place = bisect_left(paths, True, key=lambda path: (year := last_year(path)) is None or year >= float(wanted[0]))
    # The model may have stopped just short of the time; a date lies after the start of its year.
    near = [*paths[place : place + 1], *paths[max(place - 1, 0) : place], *paths[place + 1 : place + 13]]
    return next((path for path in near if _year(path, settings, settings.time) is not None), near[0])


def _year(path: Path, settings: EnsembleSettings, time: float | str | None) -> float | None:
    """Of the step at `time`, or else of the last. What is wrong with a file is told when it is read."""
    with suppress(InputError), open_container(path) as container, reading(path):
        variable = container.find(settings.variable or container.maps()[0], "ensemble.variable")
        if variable.mesh:
            axis = mesh_axes(container, variable, "ensemble", False).coordinates.get("time")
            if axis := axis or container.beside(variable, "time"):
                axis = with_clock(container, axis, settings.time_units, settings.calendar)
                return choose_step(axis, (*axis.shape, 1)[0], time, None, "", "ensemble").moment
    return None


def last_snapshots(files: Sequence[Path]) -> list[Path]:
    """`files` with only the last of each run's. All of them if it is the number that tells the runs apart."""
    runs: dict[str, list[Path]] = {}
    for path in (path for path in files if _STEP.search(path.name)):
        runs.setdefault(_STEP.sub("", str(path)).replace(".CF.", "."), []).append(path)
    dropped = {path for own in runs.values() for path in set(own) - {in_order(own)[-1]}}
    return [path for path in files if path not in dropped or len(runs) < _FEWEST_RUNS]


def with_any_step(pattern: str) -> str:
    """Where the steps differ between runs, a * has also taken the 2 of "2d"."""
    return _STEP.sub("*", pattern.replace(".CF.*d.hdf5", ".CF.2d.hdf5").replace("*d.hdf5", "*.2d.hdf5"))
