"""The program that a Dask worker runs: `python -m hpc_scdc.parallel.worker ADDRESS ...`.

Dask's own starts through `multiprocessing`, which runs a user's unguarded script again, and opens a
web server. This one does neither, and never outlives the command that it works for.
"""

import argparse
import asyncio
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import dask
from distributed import Security, Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

KEY_FILE = "key.pem"
USER_PATH = "SCDC_USER_PYTHONPATH"
# Dask samples itself many times a second, for a dashboard that is not there.
UNWATCHED = {
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.profile.enabled": False,
}
_CONNECT_SECONDS = 60  # A scheduler that is silent for so long is gone.


class _Worker(Worker):
    def start_http_server(self, *_args: Any, **_options: Any) -> None:
        """Dask has no setting that leaves this port closed."""


def security_from(folder: Path) -> Security:
    """Dask runs whatever it is sent, so only holders of the key in `folder` may connect."""
    key = str(folder / KEY_FILE)
    roles = {f"tls_{role}_cert": key for role in ("client", "scheduler", "worker")}
    return Security(require_encryption=True, tls_ca_file=key, **roles)


def main() -> None:
    options = _parse()
    # This process's module path would mislead a simulator that is written for another Python.
    os.environ["PYTHONPATH"] = os.environ.pop(USER_PATH, "")
    for number in (signal.SIGINT, signal.SIGUSR1):
        signal.signal(number, lambda *_: None)  # The command decides what these mean.
    if options.until_input_ends:
        threading.Thread(target=_exit_with_parent, daemon=True).start()
    place = next((place for place in range(1, options.copies) if os.fork() == 0), 0)
    # Its folder is on the shared disk, which may have no locks.
    dask.config.set(UNWATCHED | {"distributed.worker.use-file-locking": False})
    asyncio.run(_work(options, f"{options.name}/{place}"))
    # A task may still be running in a thread, and nobody is left to want its result.
    os._exit(0)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("address")
    parser.add_argument("--name", required=True)
    parser.add_argument("--private", type=Path, required=True)
    parser.add_argument("--copies", type=int, default=1)
    parser.add_argument("--until-input-ends", action="store_true")
    # dask-jobqueue adds options for threads and memory, which are the queue's to enforce.
    return parser.parse_known_args()[0]


async def _work(options: argparse.Namespace, name: str) -> None:
    worker = await _Worker(
        options.address,
        name=name,
        # Left to itself it listens on every network, not only the one that leads to the scheduler.
        host=get_ip(get_address_host(options.address)),
        protocol="tls",
        nthreads=1,
        memory_limit=0,
        death_timeout=_CONNECT_SECONDS,
        local_directory=str(options.private),
        security=security_from(options.private),
    )
    while worker.status.name not in ("closing", "closed", "failed"):
        await asyncio.sleep(0.2)


def _exit_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


if __name__ == "__main__":
    main()
