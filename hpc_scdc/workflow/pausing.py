"""The points in a long loop where the ranks agree to save, and perhaps to stop; and the way back."""

import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from itertools import count as numbers
from pathlib import Path
from typing import Any

from hpc_scdc.arrays import Arrays
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import track
from hpc_scdc.storage.arrays import DamagedFile, read_arrays, write_arrays
from hpc_scdc.workers import Workers

State = tuple[Arrays, dict[str, Any]]


class Pauses:
    def __init__(self, step: str, seconds_between_saves: float, world: World) -> None:
        self._step, self._interval, self._world = step, seconds_between_saves, world
        self._saved_at = time.monotonic()

    def __call__(self, save: Callable[[], None] | None, now: bool = False) -> None:
        """Called by every rank; `save` runs on the leader, when it is due or the work must stop.

        None stands for work that keeps nothing, and starts again.
        """
        stopping = self._world.any(stop.requested())
        due = now or stopping or time.monotonic() - self._saved_at >= self._interval
        if save and due and self._world.leads:
            save()
            self._saved_at = time.monotonic()
        if stopping:
            # A launcher may end all ranks once one has left, so none leaves before the save is whole.
            self._world.decide(lambda: None)
            raise stop.stopped(self._step, saved=save is not None)


class Parts:
    """Numbered pieces of work, dealt round the ranks and kept in `folder` as they finish."""

    def __init__(self, step: str, folder: Path, world: World) -> None:
        self._step, self._folder, self._world, self._pause = step, folder, world, Pauses(step, 0, world)

    def __call__(self, name: str, count: int, work: Callable[[int], Arrays]) -> list[Arrays]:
        """As `World.share`, but it may stop between rounds, and never repeats a finished piece."""
        world = self._world
        results = self._finished(name, count) if world.leads else []
        for found in world.in_rounds(count, work, world.decide(lambda: len(results))):
            for part in found:
                write_arrays(self._file(name, len(results)), "part", part, {})
                results.append(part)
            self._pause(lambda: None)
        return results

    def tracked(self, name: str, count: int, work: Callable[[int], Arrays]) -> list[Arrays]:
        """The same, with progress shown."""
        with track(self._step, count) as show:

            def shown(number: int) -> Arrays:
                show(number)
                return work(number)

            return self(name, count, shown)

    def _finished(self, name: str, count: int) -> list[Arrays]:
        results: list[Arrays] = []
        with suppress(DamagedFile):
            while len(results) < count:
                results.append(read_arrays(self._file(name, len(results)), "part")[0])
        return results

    def _file(self, name: str, number: int) -> Path:
        return self._folder / f"{name}-{number}.safetensors"


class KeptWork(Workers):
    """Shares the pieces of each `map` among the ranks, and keeps them in a folder.

    Run again, the same code asks for the same maps in the same order, and finds the finished pieces there.
    """

    def __init__(self, step: str, folder: Path, world: World, name: str) -> None:
        self._parts, self._world, self._names = Parts(step, folder, world), world, (f"{name}{n}" for n in numbers())

    def run(self, work: Callable[[int], Arrays], count: int) -> list[Arrays]:
        with self._world.idle_cores() if count == 1 else nullcontext():
            return self._world.for_all(self._parts(next(self._names), count, work), count)


def shared_state(world: World, load: Callable[[], State | None]) -> State | None:
    """What the leader loads, on every rank: one reader cannot disagree with itself about what was saved."""
    saved = load() if world.leads else None
    notes = world.decide(lambda: saved and saved[1])
    return None if notes is None else (world.broadcast(saved[0] if saved else None), notes)
