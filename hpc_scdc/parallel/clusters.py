"""Dask workers on this machine or in a queue, and a stream of results that outlasts their loss."""

import logging
import math
import os
import queue
import socket
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import dask
from distributed import Client, Future, KilledWorker, Scheduler, SchedulerPlugin, Security, SpecCluster
from distributed.utils import get_ip_interface

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.jobs import Jobs, LocalJobs, Ranks
from hpc_scdc.parallel.queues import QueueJobs
from hpc_scdc.parallel.worker import KEY_FILE, UNWATCHED, security_from
from hpc_scdc.progress import duration, log
from hpc_scdc.storage.atomic import explain_full_disk
from hpc_scdc.study.dask import DaskSettings

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS = 0.1  # A stop is noticed at once, without spinning.
_FETCH_SECONDS = 5.0
_LOSSES_A_TASK = 3  # A task that outlives so many workers is what kills them.
_CONFIG = UNWATCHED | {
    "distributed.scheduler.allowed-failures": _LOSSES_A_TASK,
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


class _Lost(Exception):
    """A result went with its worker. To block until it is made again would leave the worker unreplaced."""


class _Scheduler(Scheduler):
    def start_http_server(self, *_args: Any, **_options: Any) -> None:
        """Dask has no setting that leaves this port closed."""


class _Arrivals(SchedulerPlugin):
    """Notes the jobs from which a worker has ever connected."""

    def __init__(self) -> None:
        self.jobs: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.jobs.add(_job_of(scheduler.workers[worker]))


def _job_of(worker: Any) -> str:
    return str(worker.name).partition("/")[0]


class Workers(Client):
    """A Dask client that also keeps its workers up to strength."""

    def __init__(self, cluster: SpecCluster, jobs: Jobs, settings: DaskSettings, log_folder: Path) -> None:
        super().__init__(cluster, set_as_default=False)
        self._jobs, self._settings, self._log_folder = jobs, settings, log_folder
        self._arrivals = _Arrivals()
        self._logs: dict[str, Path] = {}
        self._started = 0
        self._last_seen = time.monotonic()
        cluster.scheduler.add_plugin(self._arrivals)

    @property
    def connected(self) -> int:
        return len(self.cluster.scheduler.workers)

    def start_job(self) -> None:
        name = f"worker-{os.getpid()}-{self._started}"
        self._started += 1
        self._logs[name] = self._log_folder / f"{name}.log"
        self._jobs.start(name, self._logs[name])

    def tend(self) -> None:
        """Replace jobs that worked and then ended. Raise if there is no worker to wait for."""
        if self.connected < len(self._logs) * self._jobs.workers_per_job:
            working = {_job_of(worker) for worker in list(self.cluster.scheduler.workers.values())}
            for name in self._jobs.ended(working):
                self._replace(name)
        if self.connected:
            self._last_seen = time.monotonic()
        elif (waited := time.monotonic() - self._last_seen) > 60 * self._settings.wait_minutes:
            raise ScdcError(
                f"No Dask worker has connected for {duration(waited)}; their logs are in "
                f"{self._log_folder}. If the queue is busy, raise dask.wait_minutes; if the jobs ran, "
                "set dask.interface to a network that the nodes share. Finished work is saved."
            )

    def _replace(self, name: str) -> None:
        path = self._logs.pop(name)
        if name in self._arrivals.jobs:
            log(f"A worker was lost (see {path}); starting another")
            self.start_job()
        elif self._logs:
            log(f"A worker ended before it connected (see {path})")
        else:
            raise ScdcError(
                f"The Dask workers ended before they connected. {path} ends: {_last_line(path)}. "
                "Check prologue and interface under [dask], and that the nodes see this Python and "
                "this folder."
            )


@contextmanager
def dask_workers(
    settings: DaskSettings, log_folder: Path, tasks: int | None = None, ranks: Ranks | None = None
) -> Iterator[Workers]:
    """Start workers, no more than there are `tasks`, and end them all however the block ends."""
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        private = stack.enter_context(_private_folder(log_folder))
        stack.enter_context(dask.config.set(_CONFIG | {"temporary-directory": str(private)}))
        security = security_from(private)
        options = {"host": scheduler_host(settings), "port": 0, "protocol": "tls", "security": security}
        scheduler = {"cls": _Scheduler, "options": options | {"dashboard": False}}
        cluster = stack.enter_context(SpecCluster(scheduler=scheduler, security=security))
        kind = LocalJobs if settings.cluster == "local" else QueueJobs
        jobs: Jobs = stack.enter_context(closing(kind(settings, cluster, private, ranks or Ranks())))
        client = stack.enter_context(closing(Workers(cluster, jobs, settings, log_folder.absolute())))
        wanted = settings.workers or jobs.usual_workers
        count = math.ceil(min(wanted, tasks or wanted) / jobs.workers_per_job)
        for _ in range(count):
            client.start_job()
        if settings.cluster != "local":
            log(f"Submitted {count} {settings.cluster} jobs for Dask workers; logs go to {log_folder}")
        yield client


def completed(
    client: Workers, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with `function(item)`, as the workers finish them.

    The task of a lost worker is run again, so `function` must be safe to repeat. After a request to
    stop, the stream ends early: the caller tells that by what is missing.
    """
    waiting = deque(items)
    running: dict[Future, Item] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    while (waiting or running) and not stop.requested():
        client.tend()
        # One task a worker: none then waits behind a long run while a late worker stands idle.
        while waiting and len(running) < client.connected:
            item = waiting.popleft()
            future = client.submit(partial(function, item), pure=False)
            future.add_done_callback(finished.put)
            running[future] = item
        try:
            future = finished.get(timeout=_POLL_SECONDS)
            result = _result(future)
        except queue.Empty:
            continue
        except _Lost:
            future.add_done_callback(finished.put)
            continue
        future.release()
        yield running.pop(future), result


def _result(future: Future) -> Any:
    try:
        return future.result(timeout=_FETCH_SECONDS)
    except TimeoutError:
        if future.status == "error":  # The task's own, or it failed while this waited.
            future.result()
        raise _Lost from None
    except KilledWorker:
        raise ScdcError(
            f"{_LOSSES_A_TASK + 1} workers in turn died on the same task. It may need more memory or time "
            "than they have: raise dask.memory_gb or dask.walltime, or lower dask.workers. Finished work "
            "is saved."
        ) from None


def scheduler_host(settings: DaskSettings) -> str:
    """The one address that the scheduler listens on."""
    if settings.cluster == "local":
        return "127.0.0.1"
    try:
        if settings.interface is not None:
            return str(get_ip_interface(settings.interface))
        return socket.gethostbyname(socket.gethostname())
    except (OSError, ValueError) as error:
        raise InputError(
            f"There is no address for Dask's workers to connect to ({error}). Set dask.interface to a "
            "network that this machine shares with the nodes."
        ) from None


@contextmanager
def _private_folder(parent: Path) -> Iterator[Path]:
    """A folder that only this user can read, with a fresh key. It is on the disk that the nodes share."""
    with explain_full_disk(parent):
        parent.mkdir(parents=True, exist_ok=True)
        holder = tempfile.TemporaryDirectory(prefix=".dask-", dir=parent, ignore_cleanup_errors=True)
    with holder as name:
        fresh, folder = Security.temporary(), Path(name).absolute()
        with explain_full_disk(parent):
            (folder / KEY_FILE).write_text(fresh.tls_worker_key + fresh.tls_worker_cert)
        yield folder


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs every connection and loss; what matters of that is reported here in plain words."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("distributed", "distributed.client"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _last_line(path: Path) -> str:
    lines = path.read_text(errors="replace").strip().splitlines() if path.exists() else []
    return lines[-1][:300] if lines else "(nothing was written)"
