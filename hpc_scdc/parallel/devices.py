"""Each rank's device and threads."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from hpc_scdc.parallel.world import World

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_device(local_rank: int, gpus: int) -> torch.device:
    """The GPU of the node-local rank; the launcher may have shown this rank one GPU or all of them."""
    return torch.device("cuda", local_rank % gpus) if gpus else torch.device("cpu")


def thread_count(cores: int, sharers: int) -> int:
    """OMP_NUM_THREADS if it is set; otherwise an equal share of the cores."""
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if stated.isdecimal() and int(stated) > 0:
        return int(stated)
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    share = max(1, cores // sharers)
    return min(share, int(granted)) if granted.isdecimal() else share


def claim(world: World) -> torch.device:
    """Set this rank's threads, and return its device."""
    _set_threads(thread_count(world.cores, world.core_sharers))
    _keep_freed_memory()
    device = choose_device(world.local_rank, torch.cuda.device_count())
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def describe(world: World, device: torch.device) -> str:
    return f"{world.size} rank(s) on {device.type}, {torch.get_num_threads()} thread(s) each"


@contextmanager
def idle_cores(world: World) -> Iterator[None]:
    """For work on the leader alone: it takes the cores of the ranks that sleep meanwhile."""
    before = torch.get_num_threads()
    _set_threads(max(before, thread_count(world.cores, 1)))
    try:
        yield
    finally:
        _set_threads(before)


def _set_threads(count: int) -> None:
    torch.set_num_threads(count)
    # The heavy algebra is torch's; a second pool of spinning threads would only slow it.
    threadpool_limits(1, user_api="blas")


def _keep_freed_memory() -> None:
    """glibc returns each large tensor to the kernel, and faulting it in again costs a quarter of a step."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
