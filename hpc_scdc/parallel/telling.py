"""The first cause of a failure is told once, whichever ranks meet it, and even if they never met each other.

The first to speak leaves a mark in the user's cache folder, which the nodes share. Where they do not, each
node speaks once; where nothing can be written, each rank. A cause is repeated rather than lost.
"""

import hashlib
import math
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.launch import detect

_LAUNCH_IDS = ("SLURM_JOB_ID", "SLURM_STEP_ID", "PBS_JOBID", "PALS_APID", "PMIX_NAMESPACE", "MASTER_PORT")
_KEPT_SECONDS = 86400
_IMPORTED = time.time()
_name: str | None = None


def name_launch(name: str) -> None:
    """Ranks that have met agree on a name, which no other launch of the same command has."""
    global _name
    _name = name


def tell(message: str) -> None:
    """Print why this process fails, unless another rank of its launch has."""
    try:
        launch = detect()
        rank, alone = launch.rank, launch.size == 1
    except InputError:
        rank, alone = 0, False
    # In turn, so that a fault of all is told by the first.
    mark, turn = Mark.of_this_launch(), time.monotonic() + math.log2(1 + rank)
    while time.monotonic() < turn and not mark.made():
        time.sleep(0.1)
    if alone or mark.claim():
        sys.stdout.flush()
        print(f"scdc: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(0.5)  # A launcher may end the speaker as soon as this rank has ended.


class Mark:
    """A file that holds the time at which a rank spoke. One from before `since` is an earlier launch's."""

    def __init__(self, name: str, since: float) -> None:
        self.name, self.since = name, since
        cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
        folders = (Path(cache, "hpc_scdc"), Path(tempfile.gettempdir(), f"hpc_scdc-{os.getuid()}"))
        self._paths = [folder / f"told-{name}" for folder in folders]

    @classmethod
    def of_this_launch(cls) -> "Mark":
        if _name:
            return cls(_name, 0.0)
        command = [*sys.argv[1:], *map(os.environ.get, _LAUNCH_IDS)]
        return cls(hashlib.sha256(ascii(command).encode()).hexdigest()[:16], _started())

    def made(self) -> bool:
        for path in self._paths:
            with suppress(OSError, ValueError):
                if float(path.read_text() or path.stat().st_mtime) >= self.since:
                    return True
        return False

    def claim(self) -> bool:
        """Make the mark. False if another rank was first."""
        for path in self._paths:
            with suppress(OSError):
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                if path.exists() and not self.made():
                    path.unlink()
                try:
                    with path.open("x") as file:
                        file.write(repr(time.time()))
                except FileExistsError:
                    return False
                _forget_old(path.parent)
                return True
        return True


def _forget_old(folder: Path) -> None:
    for path in folder.glob("told-*"):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                path.unlink()


def _started() -> float:
    """When the launcher started this process: ranks agree on that far better than on when their imports ended."""
    try:
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + ticks / os.sysconf("SC_CLK_TCK")
    except (OSError, AttributeError):
        return _IMPORTED
