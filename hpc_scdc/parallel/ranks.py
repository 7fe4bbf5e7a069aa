"""Join the ranks that a launcher started, and end them all, with one message, if one fails."""

import math
import os
import re
import signal
import socket
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from hpc_scdc import progress
from hpc_scdc.errors import InputError, ScdcError, Stopped
from hpc_scdc.parallel import lifeline, telling
from hpc_scdc.parallel.launch import Launch, detect
from hpc_scdc.parallel.world import World

_NETWORK = re.compile(r"gloo|nccl|torch\.distributed|mpi4py", re.IGNORECASE)
_HUNG_UP = re.compile(r"(closed|reset) by (remote )?peer|broken pipe|remote process exited", re.IGNORECASE)
_CAUSE_FIRST_SECONDS = 2.0  # A rank that only lost another lets that one give its reason.
_joined: World | None = None


@contextmanager
def join(folder: Path, needs_mpi: bool) -> Iterator[World]:
    """The world of this launch. `folder` is the study's output folder, which every rank sees."""
    global _joined
    if _joined is None:
        launch = detect()
        progress.silence(launch.rank > 0)
        _joined = _start(launch, folder, needs_mpi)
        progress.silence(not _joined.leads)
        telling.name_launch(_joined.decide(lambda: os.urandom(8).hex()))
        find_neighbours(_joined)
        if launch.kind == "mpi" and _joined.size > 1 and "SLURM_STEP_NUM_TASKS" in os.environ:
            lifeline.watch_neighbour(_joined, folder / "steps" / "lifelines")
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

        return mpi.start(launch, folder / "steps" / "ranks")
    if launch.kind == "srun" and needs_mpi:
        raise InputError(
            f"srun started {launch.size} tasks without MPI, so each would work alone. "
            "Add `--mpi=pmi2` (MPICH) or `--mpi=pmix` (Open MPI) to srun. If your MPI needs neither, set "
            "SCDC_LAUNCHER=mpi; if this is meant to be one process, SCDC_LAUNCHER=none."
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


def _fail(world: World, error: BaseException) -> NoReturn:
    """The first rank to speak ends the rest."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    where, words = f"rank {world.rank} on {socket.gethostname()}", " ".join(str(error).split())
    of_a_library = isinstance(error, RuntimeError) and _NETWORK.search(f"{type(error).__module__} {words}")
    if isinstance(error, ScdcError):
        message = str(error)
    elif of_a_library and _HUNG_UP.search(words):
        time.sleep(_CAUSE_FIRST_SECONDS + math.log2(world.size))
        message = f"{where} lost another rank, which gave no reason ({words}). Repeat the command to resume."
    elif of_a_library:
        message = f"{where} cannot talk to the others: {words} `scdc doctor` under this launcher tests the network."
    else:
        message = f"rank {world.rank} failed:\n{''.join(traceback.format_exception(error)).rstrip()}"
    telling.tell(message)
    world.abort(error.exit_code if isinstance(error, ScdcError) else 1)
