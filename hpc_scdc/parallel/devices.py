"""Each rank's device and threads."""

import ctypes
import os
import platform
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from threadpoolctl import ThreadpoolController

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_device(place: int, gpus: int) -> torch.device:
    """`place` counts the ranks that are shown the same GPUs: the launcher may show a rank one, some or all."""
    return torch.device("cuda", place % gpus) if gpus else torch.device("cpu")


def driver_fault() -> str | None:
    """Why the GPUs that torch counts cannot be used. It counts them without starting CUDA, so under any driver."""
    try:
        for number in range(torch.cuda.device_count()):
            torch.cuda.get_device_properties(number)
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        cause = " ".join(str(error).split())[:300]
        return (
            f"torch {torch.__version__} cannot start CUDA on {socket.gethostname()} ({cause}). Install a build of "
            "torch for the CUDA version that nvidia-smi shows; CUDA_VISIBLE_DEVICES= (empty) uses no GPU."
        )
    return None


def visible_gpus() -> list[str]:
    """A name for each that holds in every process. Its number does not: Slurm may call each rank's own GPU 0."""
    shown = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    names = []
    for number in range(0 if driver_fault() else torch.cuda.device_count()):
        label = shown[number].strip() if number < len(shown) and shown[0] else str(number)
        if label.startswith("MIG-"):  # The slices of one card may share its id.
            names.append(label)
        elif uuid := getattr(torch.cuda.get_device_properties(number), "uuid", None):
            names.append(str(uuid))
        else:  # Torch 2.4 has the ids only of all the cards that this process may open.
            names.append(f"{label} of {torch.cuda._raw_device_uuid_nvml()}")
    return names


def allot(world: World) -> tuple[torch.device, str | None]:
    """This rank's device, and what is amiss with the ranks' GPUs, if anything. Every rank must call it."""
    shown = world.exchange([socket.gethostname(), visible_gpus()])
    places = [shown[:rank].count(seen) for rank, seen in enumerate(shown)]
    users: dict[tuple[str, str], list[int]] = {}
    for rank, (host, gpus) in enumerate(shown):
        if gpus:
            users.setdefault((host, gpus[places[rank] % len(gpus)]), []).append(rank)
    fault = None
    if shared := [(host, ranks) for (host, _), ranks in users.items() if len(ranks) > 1]:
        host, (first, second, *_) = shared[0]
        fault = (
            f"ranks {first} and {second} take the same GPU on {host}. Start one rank for each GPU, or ask for "
            "more GPUs; CUDA_VISIBLE_DEVICES= (empty) uses none."
        )
    elif users and (without := [rank for rank, (_, gpus) in enumerate(shown) if not gpus]):
        fault = (
            f"rank {without[0]} on {shown[without[0]][0]} sees no GPU, but other ranks do. Ask for GPUs on "
            "every node; CUDA_VISIBLE_DEVICES= (empty) uses none."
        )
    return choose_device(places[world.rank], len(shown[world.rank][1])), fault


def thread_count(cores: int, sharers: int) -> int:
    """OMP_NUM_THREADS if it is set; otherwise an equal share of the cores."""
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if stated.isdecimal() and int(stated) > 0:
        return int(stated)
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    share = max(1, cores // sharers)
    return min(share, int(granted)) if granted.isdecimal() else share


def claim(world: World, own_gpu: bool = False) -> torch.device:
    """Set this rank's threads, and return its device. Every rank must call it. NCCL needs an `own_gpu` for each."""
    _set_threads(thread_count(world.cores, world.core_sharers))
    world.idle_cores = partial(idle_cores, world)
    _keep_freed_memory()
    if unusable := driver_fault():
        log(f"warning: the CPU is used, as {unusable}")
    device, fault = allot(world)
    if fault and own_gpu:
        raise InputError(fault)
    if fault:
        log(f"warning: {fault}")
    if device.type == "cuda":
        _make_cuda_repeatable()
        torch.cuda.set_device(device)
    world.device = device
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
    # The heavy algebra is torch's; a second pool of spinning threads would only slow it. But a BLAS that is built on
    # OpenMP has no pool of its own, and one that torch links to shares its count, so torch's is set last.
    blas = ThreadpoolController().select(user_api="blas")
    pools = [each["filepath"] for each in blas.info() if each.get("threading_layer") != "openmp"]
    blas.select(filepath=pools).limit(limits=1)
    torch.set_num_threads(count)


def _make_cuda_repeatable() -> None:
    """One result for a seed, and float32 where it is asked for, as torch's notes on reproducibility prescribe."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    # A user's own function may need a kernel that has no such form. Torch then names it, and goes on.
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.benchmark = False
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    # With `warn_only`, the fused kernels of attention keep their unordered gradients. Draws switch them on again.
    torch.backends.cuda.enable_flash_sdp(False)
    torch.backends.cuda.enable_mem_efficient_sdp(False)
    torch.backends.cuda.enable_cudnn_sdp(False)


def _keep_freed_memory() -> None:
    """glibc returns each large tensor to the kernel, and faulting it in again costs a quarter of a step."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
