"""Notice a dead rank where the launcher does not: without `-K`, srun leaves the others waiting for ever.

Each rank locks a file, and a thread of the rank before it waits for that lock. The kernel frees it at death.
"""

import atexit
import fcntl
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from hpc_scdc.parallel.telling import tell
from hpc_scdc.parallel.world import World

# A launcher that ends the ranks itself, or a rank that gives its own reason, goes first.
_GRACE_SECONDS = 2.0


def watch_neighbour(world: World, folder: Path) -> None:
    """Called by every rank, once. `folder` is seen by all of them."""
    launch = world.decide(lambda: os.urandom(6).hex())
    neighbour = (world.rank + 1) % world.size
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        own = (folder / f"{launch}-{world.rank}").open("wb", buffering=0)
        atexit.register(_leave, own)
        fcntl.flock(own, fcntl.LOCK_EX | fcntl.LOCK_NB)
    world.any(False)
    with suppress(OSError):
        other = (folder / f"{launch}-{neighbour}").open("rb", buffering=0)
        # Where locks do not reach from node to node, a free one says nothing.
        if _is_held(other):
            threading.Thread(target=_watch, args=(world, other, neighbour), daemon=True).start()
    world.any(False)


def _is_held(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _leave(own: BinaryIO) -> None:
    """Only a rank that died leaves its file behind."""
    with suppress(OSError):
        Path(own.name).unlink()


def _watch(world: World, other: BinaryIO, rank: int) -> None:
    try:
        fcntl.flock(other, fcntl.LOCK_SH)
        time.sleep(_GRACE_SECONDS)
        if not Path(other.name).exists():
            return
    except OSError:
        return
    tell(f"rank {rank} died. Repeat the command to resume.")
    world.abort(1)
