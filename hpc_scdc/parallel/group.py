"""The torch process group: gloo for messages and CPU tensors, NCCL for GPU tensors."""

import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as dist

from hpc_scdc.errors import RankError
from hpc_scdc.parallel.launch import Launch, join_seconds, missing_ranks_message
from hpc_scdc.parallel.world import World

# A dead rank closes its sockets and is noticed at once; this only bounds a wait for a live one.
_PATIENCE = timedelta(hours=12)


class TorchWorld(World):
    """The ranks of an initialised process group."""

    def __init__(self) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()

    def gather_bytes(self, content: bytes) -> list[bytes]:
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(content)
        dist.all_reduce(lengths)
        mine = _tensor(content, int(lengths.max()))
        parts = [torch.empty_like(mine) for _ in range(self.size)] if self.leads else None
        dist.gather(mine, parts)
        return [part[:length].numpy().tobytes() for part, length in zip(parts or [], lengths, strict=False)]

    def broadcast_bytes(self, content: bytes) -> bytes:
        length = torch.tensor(len(content))
        dist.broadcast(length, 0)
        buffer = _tensor(content if self.leads else b"", int(length))
        dist.broadcast(buffer, 0)
        return buffer[:length].numpy().tobytes()

    def any(self, flag: bool) -> bool:
        flags = torch.tensor(int(flag))
        dist.all_reduce(flags)
        return bool(flags)


def backend() -> str:
    return "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"


def start(launch: Launch) -> TorchWorld:
    """Join the ranks that `torchrun` or `srun` started, without MPI."""
    host, port = _meeting_place()
    serves = launch.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    try:
        store = _store(host, port, serves)
    except dist.DistError as error:
        cause = f"cannot open port {port}; set MASTER_PORT" if serves else missing_ranks_message(1, launch.size)
        raise RankError(f"rank {launch.rank} at {host}:{port}: {cause}") from error
    attempt = dist.PrefixStore(f"scdc/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    _await_ranks(attempt, launch.size)
    dist.init_process_group(backend(), store=attempt, rank=launch.rank, world_size=launch.size, timeout=_PATIENCE)
    return TorchWorld()


@contextmanager
def process_group(world: World) -> Iterator[World]:
    """The same ranks as a torch process group, which MPI ranks need for DistributedDataParallel."""
    if world.size == 1 or dist.is_initialized():
        yield world
        return
    host = "127.0.0.1" if world.local_size == world.size else socket.gethostname()
    store = _store(host, 0, serves=True) if world.leads else None
    host, port = world.decide(lambda: (host, store.port if store else 0))
    store = store or _store(host, port, serves=False)
    dist.init_process_group(backend(), store=store, rank=world.rank, world_size=world.size, timeout=_PATIENCE)
    yield TorchWorld()
    # Not after a failure: closing the sockets first would make the other ranks report it too.
    dist.destroy_process_group()


def _store(host: str, port: int, serves: bool) -> dist.TCPStore:
    timeout = timedelta(seconds=join_seconds())
    if not (serves and host == "127.0.0.1"):
        return dist.TCPStore(host, port, is_master=serves, timeout=timeout, wait_for_workers=False)
    # Left to itself, the store listens on every interface.
    listener = socket.create_server((host, port))
    port = listener.getsockname()[1]
    return dist.TCPStore(
        host, port, is_master=True, timeout=timeout, wait_for_workers=False, master_listen_fd=listener.detach()
    )


def _meeting_place() -> tuple[str, int]:
    environment = os.environ
    if "MASTER_ADDR" in environment:
        host = environment["MASTER_ADDR"]
    else:
        command = ["scontrol", "show", "hostnames", environment["SLURM_STEP_NODELIST"]]
        host = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[0]
    if "MASTER_PORT" in environment:
        return host, int(environment["MASTER_PORT"])
    # Below the ephemeral range, and different for jobs and steps that share a node.
    step = 16 * int(environment["SLURM_JOB_ID"]) + int(environment.get("SLURM_STEP_ID", 0))
    return host, 20000 + step % 10000


def _await_ranks(store: dist.Store, size: int) -> None:
    deadline = time.monotonic() + join_seconds()
    joined = store.add("joined", 1)
    while joined < size:
        if time.monotonic() > deadline:
            raise RankError(missing_ranks_message(joined, size))
        time.sleep(0.05)
        try:
            joined = store.add("joined", 0)
        except dist.DistError:  # The rank that holds the store gave up first.
            raise RankError(missing_ranks_message(joined, size)) from None


def _tensor(content: bytes, length: int) -> torch.Tensor:
    buffer = np.zeros(max(length, 1), dtype=np.uint8)
    buffer[: len(content)] = np.frombuffer(content, dtype=np.uint8)
    return torch.from_numpy(buffer)
