"""The trials of `scdc doctor`. Every rank runs each of them, and the first rank's findings count."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel import devices, group, mpi
from hpc_scdc.parallel.launch import Launch, join_seconds, outside_launch
from hpc_scdc.parallel.world import World
from hpc_scdc.storage import locks
from hpc_scdc.storage.atomic import atomic_path, write_bytes

_LITTLE_ROOM_BYTES = 1 << 30
_MESSAGE_BYTES = 1 << 20  # Small messages take another path through MPI than a network's weights do.
_MPI_ALONE = """
from hpc_scdc.parallel import mpi
try:
    assert mpi.load().COMM_WORLD.allreduce(1) == 1
except mpi.InputError as error:
    raise SystemExit(str(error))
print(mpi.library())
"""


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "FAULT"]
    topic: str
    text: str


def of_ranks(world: World, launch: Launch, batch: int | None) -> Iterator[Finding]:
    """`batch` is the most ranks that training can use."""
    stated = os.environ.get("SCDC_LAUNCHER", "auto") not in ("", "auto")
    how = "as SCDC_LAUNCHER says" if stated else "if that is wrong, set SCDC_LAUNCHER"
    yield Finding("ok", "launcher", f"{launch.kind.replace('alone', 'none')}, {world.size} rank(s); {how}")
    device, fault = devices.allot(world)
    named = f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "cpu"
    threads = devices.thread_count(world.cores, world.core_sharers)
    ranks = world.exchange([socket.gethostname(), named, threads, world.cores, world.core_sharers])
    for rank, (host, name, count, cores, sharers) in enumerate(ranks):
        shared = f" shared by {sharers} ranks" if sharers > 1 else ""
        yield Finding("ok", f"rank {rank}", f"{host}, {name}, {count} thread(s), {cores} core(s){shared}")
    if fault:
        yield Finding("FAULT", "GPUs", fault)
    if unusable := next(filter(None, world.exchange(devices.driver_fault())), None):
        yield Finding("FAULT", "GPUs", unusable)
    elif device.type == "cpu" and os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1", "NoDevFiles"):
        mend = "Check the driver with nvidia-smi" if torch.version.cuda else "Install a build of torch with CUDA"
        yield Finding("FAULT", "GPUs", f"this job has a GPU, but torch {torch.__version__} sees none. {mend}.")
    if crowded := [host for host, _, count, cores, sharers in ranks if count * sharers > cores]:
        mend = "Start fewer ranks, ask for more cores, or lower OMP_NUM_THREADS."
        yield Finding("note", "threads", f"{crowded[0]} has more threads than cores, which is slow. {mend}")
    if batch and world.size > batch:
        yield Finding("note", "training", f"train takes at most {batch} ranks. Give it fewer, or raise training.batch.")


def of_folder(world: World, folder: Path) -> Iterator[Finding]:
    place, fault = world.decide(lambda: _make_trial_folder(folder))
    if fault:
        yield Finding("FAULT", "folder", f"{folder}: cannot write there ({fault}). Set `output` to a folder of yours.")
        return
    try:
        yield from _in_trial_folder(world, folder, Path(place))
    finally:
        if world.leads:
            shutil.rmtree(place, ignore_errors=True)


def of_mpi(world: World, launch: Launch) -> Iterator[Finding]:
    if isinstance(world, mpi.MpiWorld):
        sent = np.random.default_rng(0).bytes(_MESSAGE_BYTES)
        returned = world.gather_bytes(world.broadcast_bytes(sent if world.leads else b""))
        libraries = sorted(set(world.exchange(mpi.library())))
        if len(libraries) > 1:
            yield Finding("FAULT", "MPI", f"the ranks have {' and '.join(libraries)}. Load one module on all nodes.")
        elif returned == [sent] * world.size:
            yield Finding("ok", "MPI", f"{libraries[0]}; a broadcast and a gather over {world.size} rank(s) work")
        else:
            yield Finding("FAULT", "MPI", f"{libraries[0]} garbled a message. Tell your site, and try another MPI.")
    elif launch.kind == "srun" and world.size > 1:
        mend = "Add `--mpi=pmi2` (MPICH) or `--mpi=pmix` (Open MPI), or set SCDC_LAUNCHER=mpi if yours needs neither."
        yield Finding("FAULT", "MPI", f"srun started no MPI: train and evaluate work, but calibrate needs it. {mend}")
    elif world.leads:
        yield _of_mpi_alone()


def of_torch(world: World) -> Iterator[Finding]:
    device, fault = devices.allot(world)
    # NCCL would only fail on what is told already.
    device = torch.device("cpu") if fault or "nccl" not in group.backend() else devices.claim(world)
    try:
        with group.process_group(world, even_alone=True):
            total = group.sum_of_ranks(world, device)
    except ScdcError as error:
        if world.size > 1:
            raise  # The others are waiting inside torch.
        yield Finding("FAULT", "torch", str(error))
        return
    what = f"{torch.__version__}; a sum over {world.size} rank(s) through {'NCCL' if device.type == 'cuda' else 'gloo'}"
    if total == world.size * (world.size + 1) // 2:
        yield Finding("ok", "torch", f"{what} works")
    else:
        yield Finding("FAULT", "torch", f"{what} came out wrong. Tell your site, and try another network.")


def _of_mpi_alone() -> Finding:
    """In another process, since an MPI that cannot start ends or hangs the one that asks."""
    try:
        command = [sys.executable, "-c", _MPI_ALONE]
        done = subprocess.run(command, env=outside_launch(), capture_output=True, text=True, timeout=join_seconds())
    except subprocess.TimeoutExpired:
        cause = f"no answer within {join_seconds():g} s"
    else:
        if not done.returncode:
            return Finding("ok", "MPI", f"{done.stdout.strip()} starts")
        cause = " ".join(done.stderr.replace("--", "").split())[:500] or f"exit code {done.returncode}"
    return Finding("note", "MPI", f"does not start here, which only mpirun and `srun --mpi` need: {cause}")


def _make_trial_folder(folder: Path) -> tuple[str, str | None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return tempfile.mkdtemp(prefix=".doctor-", dir=folder.absolute()), None
    except OSError as error:
        return "", error.strerror


def _in_trial_folder(world: World, folder: Path, place: Path) -> Iterator[Finding]:
    def write_and_rename() -> None:
        if not place.is_dir():
            raise OSError(f"it does not see what rank 0 made in {folder}")
        for content in (b"old", b"new"):
            write_bytes(place / f"{world.rank}" / "file", content)
        if ((place / f"{world.rank}").rename(place / f"{world.rank}-moved") / "file").read_bytes() != b"new":
            raise OSError("a renamed file did not replace the old one")

    if fault := _first_fault(world, write_and_rename):
        mend = "Set `output` to a folder with room, on a disk that all nodes share."
        yield Finding("FAULT", "folder", f"{fault}. {mend}")
        return
    free = shutil.disk_usage(place).free
    text = f"{folder}: every rank can write and rename; {free / 1e9:.1f} GB free, leaving quotas aside"
    yield Finding("ok" if free > _LITTLE_ROOM_BYTES else "note", "folder", text)
    yield _of_locks(world, place / "trial.lock")
    if fault := _first_fault(world, lambda: _write_netcdf(place / f"{world.rank}.nc")):
        yield Finding("FAULT", "netCDF", f"{fault}. If the disk has no locks, set HDF5_USE_FILE_LOCKING=FALSE.")
    else:
        yield Finding("ok", "netCDF", "every rank can write it")


def _of_locks(world: World, path: Path) -> Finding:
    def take() -> None:
        with locks.locked(path.with_stem(f"own-{world.rank}"), 0):
            if not locks.is_held(path.with_stem(f"own-{world.rank}")):
                raise OSError("a lock that is held looks free")

    if fault := _first_fault(world, take):
        return Finding("FAULT", "locks", f"{fault}. Set `output` to a folder on another disk.")
    with path.open("ab") as file:
        granted = world.decide(lambda: locks.try_flock(file))
        refused = world.exchange(world.leads or locks.try_flock(file) is False)
    if granted and all(refused):
        return Finding("ok", "locks", "flock works" + (" between the ranks" if world.size > 1 else ""))
    return Finding(
        "note",
        "locks",
        f"flock {'does not reach every node' if granted else 'is not offered'}, so a lease keeps a second job out. "
        "Give srun `--kill-on-bad-exit`, as the job scripts do, or it waits for a dead rank.",
    )


def _write_netcdf(path: Path) -> None:
    import netCDF4

    with atomic_path(path) as scratch:
        netCDF4.Dataset(scratch, "w").close()


def _first_fault(world: World, trial: Callable[[], None]) -> str | None:
    fault = None
    try:
        trial()
    except (OSError, ScdcError) as error:
        fault = f"rank {world.rank} on {socket.gethostname()}: {str(error).rstrip('.')}"
    return next(filter(None, world.exchange(fault)), None)
