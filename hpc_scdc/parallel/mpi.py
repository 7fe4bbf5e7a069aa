"""MPI ranks as a `World`. MPI starts only when `start` is called."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.launch import Launch, join_seconds, missing_ranks_message
from hpc_scdc.parallel.telling import Mark
from hpc_scdc.parallel.world import World

_LONGEST_NAP_SECONDS = 0.004  # Waiting then costs 1 to 2 % of a core.
# MPI counts are 32-bit, so large messages travel in pieces.
_PIECE_BYTES = 1 << 30


class MpiWorld(World):
    def __init__(self, communicator: Any) -> None:
        self._communicator = communicator
        self.rank = communicator.Get_rank()
        self.size = communicator.Get_size()

    def gather_bytes(self, content: bytes) -> list[bytes]:
        with self._together():
            lengths = np.zeros(self.size, dtype=np.int64)
            self._communicator.Gather(np.array([len(content)], dtype=np.int64), lengths)
            if not self.leads:
                for piece in _pieces(content):
                    self._communicator.Send(piece, dest=0)
                return []
            received = [bytearray(length) for length in lengths[1:]]
            for source, buffer in enumerate(received, start=1):
                for piece in _pieces(buffer):
                    self._communicator.Recv(piece, source=source)
            return [content, *map(bytes, received)]

    def broadcast_bytes(self, content: bytes) -> bytes:
        with self._together():
            length = np.array([len(content)], dtype=np.int64)
            self._communicator.Bcast(length)
            buffer = bytearray(content) if self.leads else bytearray(int(length[0]))
            for piece in _pieces(buffer):
                self._communicator.Bcast(piece)
            return bytes(buffer)

    def fill(self, buffer: np.ndarray) -> None:
        with self._together():
            for piece in _pieces(buffer.data):
                self._communicator.Bcast(piece)

    def abort(self, exit_code: int) -> NoReturn:
        # Let the launcher pass the message on, and keep the library from adding its own.
        time.sleep(0.2)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
        self._communicator.Abort(exit_code)
        os._exit(exit_code)

    @contextmanager
    def _together(self) -> Iterator[None]:
        """Sleep until every rank has arrived: a rank blocked inside MPI spins at a full core."""
        start = time.perf_counter()
        barrier = self._communicator.Ibarrier()
        while not barrier.Test():
            time.sleep(min(_LONGEST_NAP_SECONDS, (time.perf_counter() - start) / 10))
        arrived = time.perf_counter()
        yield
        self.seconds_waiting += arrived - start
        self.seconds_communicating += time.perf_counter() - arrived


def start(launch: Launch, roll_call: Path) -> MpiWorld:
    """Start MPI. `roll_call` is a folder that all ranks see, where they sign in."""
    with _deadline(launch, roll_call):
        world = MpiWorld(load().COMM_WORLD)
        world.any(False)
    if world.size != (launch.size or world.size) or launch.rank >= world.size:
        raise InputError(
            f"{launch.size or 'several'} ranks were started, but MPI joined {world.size}: the launcher and mpi4py use "
            f"different MPI libraries (mpi4py has {library()}). Use that library's own `mpirun`, or `srun --mpi=pmi2` "
            "for MPICH and `srun --mpi=pmix` for Open MPI; or name the launcher's library in MPI4PY_LIBMPI."
        )
    return world


def load() -> Any:
    """mpi4py's `MPI`, which starts as it is imported."""
    advice = "Load your site's MPI module, or `pip install mpich`."
    chosen = _needs_open_mpi() and "MPI4PY_LIBMPI" not in os.environ
    if chosen:
        advice = "This launch needs Open MPI: load its module, or use MPICH's `mpirun` or `srun --mpi=pmi2`."
        os.environ["MPI4PY_LIBMPI"] = os.pathsep.join(["libmpi.so.40", "libmpi.40.dylib"])
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = "; ".join(str(error).splitlines())
        raise InputError(f"cannot load MPI on {socket.gethostname()} ({cause}). {advice}") from None
    finally:
        if chosen:  # A simulator may use another library.
            del os.environ["MPI4PY_LIBMPI"]
    return MPI


def library() -> str:
    """The MPI library's name and version, in its own words."""
    return " ".join(load().Get_library_version().strip("\0").splitlines()[0].partition(",")[0].split())


def first_ranks(world: MpiWorld, count: int) -> MpiWorld | None:
    """The first `count` ranks as a world of their own; None on the others. Every rank must call it."""
    inside = world.rank < count
    with world._together():
        communicator = world._communicator.Split(int(inside), world.rank)
    return MpiWorld(communicator) if inside else None


def _needs_open_mpi() -> bool:
    """A binary mpi4py prefers the mpich wheel's library, which aborts under Open MPI's launcher and PMIx."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return True
    pmix = "PMIX_RANK" in os.environ and "PALS_RANKID" not in os.environ  # Cray's own MPI is an MPICH.
    return pmix and any(metadata.distributions(name="mpich"))


@contextmanager
def _deadline(launch: Launch, roll_call: Path) -> Iterator[None]:
    """MPI_Init has no time limit and holds the interpreter, so another process keeps the time."""
    signature = roll_call / str(launch.rank)
    with suppress(OSError):
        roll_call.mkdir(parents=True, exist_ok=True)
        signature.touch()
    mark = Mark.of_this_launch()
    arguments = map(str, [roll_call, launch.rank, launch.size or 0, join_seconds(), mark.name, mark.since])
    watcher = subprocess.Popen([sys.executable, "-m", __name__, *arguments], stdin=subprocess.PIPE)
    try:
        yield
    finally:
        watcher.kill()
        watcher.communicate()
        with suppress(OSError):
            signature.unlink()


def _watch(roll_call: Path, rank: int, size: int, seconds: float, mark: Mark) -> None:
    parent, start = os.getppid(), time.time()
    # The lowest rank present speaks first, and its end takes the others with it.
    while time.time() < start + seconds + 2 * np.log2(1 + rank) and not mark.made():
        time.sleep(0.2)
        if os.getppid() != parent:
            return
    joined = sum(path.stat().st_mtime > start - seconds for path in roll_call.glob("*"))
    if mark.claim():  # Otherwise a rank has said why it will not come.
        print(f"scdc: {missing_ranks_message(max(joined, 1), size)}", file=sys.stderr, flush=True)
    time.sleep(0.5)
    os.kill(parent, signal.SIGKILL)


def _pieces(content: bytes | bytearray | memoryview) -> list[memoryview]:
    view = memoryview(content)
    return [view[i : i + _PIECE_BYTES] for i in range(0, len(view), _PIECE_BYTES)]


if __name__ == "__main__":
    _watch(
        Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]), Mark(sys.argv[5], float(sys.argv[6]))
    )
