"""The points in a long loop where the ranks agree to save, and perhaps to stop; and the way back."""

import time
from collections.abc import Callable
from typing import Any

from hpc_scdc.parallel import stop
from hpc_scdc.parallel.world import World
from hpc_scdc.storage.arrays import Arrays

State = tuple[Arrays, dict[str, Any]]


class Pauses:
    def __init__(self, step: str, seconds_between_saves: float, world: World) -> None:
        self._step, self._interval, self._world = step, seconds_between_saves, world
        self._saved_at = time.monotonic()

    def __call__(self, save: Callable[[], None], now: bool = False) -> None:
        """Called by every rank; `save` runs on the leader, when it is due or the work must stop."""
        stopping = self._world.any(stop.requested())
        if self._world.leads and (now or stopping or time.monotonic() - self._saved_at >= self._interval):
            save()
            self._saved_at = time.monotonic()
        if stopping:
            # A launcher may end all ranks once one has left, so none leaves before the save is whole.
            self._world.decide(lambda: None)
            raise stop.stopped(self._step)


def shared_state(world: World, load: Callable[[], State | None]) -> State | None:
    """What the leader loads, on every rank: one reader cannot disagree with itself about what was saved."""
    saved = load() if world.leads else None
    notes = world.decide(lambda: saved and saved[1])
    return None if notes is None else (world.broadcast(saved[0] if saved else None), notes)
