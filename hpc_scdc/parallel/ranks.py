"""Join the ranks that a launcher started, and end them all, with one message, if one fails."""

import math
import os
import signal
import socket
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from hpc_scdc import progress
from hpc_scdc.errors import InputError, ScdcError, Stopped
from hpc_scdc.parallel import lifeline
from hpc_scdc.parallel.launch import Launch, detect
from hpc_scdc.parallel.world import World

_joined: World | None = None


@contextmanager
def join(folder: Path, needs_mpi: bool) -> Iterator[World]:
    """The world of this launch. `folder` is the study's output folder, which every rank sees."""
    global _joined
    if _joined is None:
        launch = detect()
        progress.silence(launch.rank > 0)
        _joined = _start(launch, folder, needs_mpi)
        find_neighbours(_joined)
    try:
        yield _joined
    except Stopped:
        raise  # the ranks agreed on it, so all of them leave in order
    except BaseException as error:
        if _joined.size == 1:
            raise
        _fail(_joined, error)


def joined() -> bool:
    """Whether an earlier step of this process has joined the ranks."""
    return _joined is not None


def _start(launch: Launch, folder: Path, needs_mpi: bool) -> World:
    if launch.size == 1:
        return World()
    if launch.kind == "mpi":
        from hpc_scdc.parallel import mpi

        world = mpi.start(launch, folder / "steps" / "ranks")
        if "SLURM_STEP_NUM_TASKS" in os.environ:
            lifeline.watch_neighbour(world, folder / "steps" / "lifelines")
        return world
    if launch.kind == "srun" and needs_mpi:
        raise InputError(
            f"srun started {launch.size} tasks without MPI, so each would work alone. "
            "Add `--mpi=pmi2` (MPICH) or `--mpi=pmix` (Open MPI) to srun."
        )
    from hpc_scdc.parallel import group

    return group.start(launch)


def find_neighbours(world: World) -> None:
    """Fill in who shares this rank's node, and who shares its cores."""
    cores = sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
    # Containers on one machine have different host names, yet compete for the same cores.
    boot = Path("/proc/sys/kernel/random/boot_id")
    host = socket.gethostname()
    mine: dict[str, Any] = {"host": host, "machine": boot.read_text() if boot.exists() else host, "cores": cores}
    ranks = world.exchange(mine)
    node = [rank for rank, other in enumerate(ranks) if other["host"] == host]
    world.local_rank, world.local_size = node.index(world.rank), len(node)
    world.core_sharers = sum(
        other["machine"] == mine["machine"] and not set(other["cores"]).isdisjoint(cores) for other in ranks
    )
    world.cores = len(cores)


def _fail(world: World, error: BaseException) -> NoReturn:
    """Ranks speak in turn, and the first ends the rest, so a shared fault is reported once."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    lost_peer = isinstance(error, RuntimeError) and any(word in str(error) for word in ("gloo", "NCCL"))
    time.sleep(math.log2(1 + world.rank) + 2 * lost_peer)
    if lost_peer:
        print(f"scdc: rank {world.rank} lost another rank. Repeat the command to resume.", file=sys.stderr)
    elif isinstance(error, ScdcError):
        print(f"scdc: {error}", file=sys.stderr)
    else:
        print(f"scdc: rank {world.rank} failed:", file=sys.stderr)
        traceback.print_exception(error)
    sys.stdout.flush()
    sys.stderr.flush()
    world.abort(error.exit_code if isinstance(error, ScdcError) else 1)
