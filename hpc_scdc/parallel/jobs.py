"""Start, watch and end the jobs that hold Dask's workers: local processes, or Slurm or PBS jobs."""

import getpass
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Protocol

from dask.system import CPU_COUNT
from distributed import SpecCluster

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.worker import USER_PATH
from hpc_scdc.study.dask import DaskSettings

_PROGRAM = "hpc_scdc.parallel.worker"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_QUEUE_COMMANDS = {
    "slurm": ("sbatch", "scancel", ["squeue", "--noheader", "--format=%i", "--user"]),
    "pbs": ("qsub", "qdel", ["qstat", "-u"]),
}
_MOST_SECONDS_BETWEEN_QUERIES = 30.0  # Sites ask that their queue is not polled often.


class Jobs(Protocol):
    workers_per_job: int
    usual_workers: int

    def start(self, name: str, log: Path) -> None: ...

    def ended(self) -> list[str]:
        """The names of jobs that have ended since the last call."""

    def close(self) -> None: ...


class LocalJobs:
    """One process a worker. Each ends when its input does, so none outlives a killed command."""

    workers_per_job = 1

    def __init__(self, settings: DaskSettings, cluster: SpecCluster, private: Path) -> None:
        self.usual_workers = max(1, CPU_COUNT // settings.cores)
        self._command = [sys.executable, "-P", "-m", _PROGRAM, cluster.scheduler_address]
        self._command += [f"--private={private}", "--until-input-ends"]
        self._environment = os.environ | _environment(settings)
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, log: Path) -> None:
        with log.open("wb") as output:
            self._processes[name] = subprocess.Popen(
                [*self._command, f"--name={name}"],
                env=self._environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
            )

    def ended(self) -> list[str]:
        names = [name for name, process in self._processes.items() if process.poll() is not None]
        for name in names:
            self._processes.pop(name).communicate()
        return names

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.communicate()


class QueueJobs:
    """Jobs that dask-jobqueue writes and submits."""

    def __init__(self, settings: DaskSettings, cluster: SpecCluster, private: Path) -> None:
        self.workers_per_job = settings.workers_per_job
        self.usual_workers = 2 * settings.workers_per_job
        self._settings, self._cluster, self._private = settings, cluster, private
        self._submit, cancel, self._query = _QUEUE_COMMANDS[settings.cluster]
        if shutil.which(self._submit) is None:
            raise InputError(
                f'dask.cluster is "{settings.cluster}", but this machine has no `{self._submit}`. '
                'Run the command on a login node, or set dask.cluster = "local".'
            )
        self._ids: dict[str, str] = {}
        self._asked, self._pause = time.monotonic(), 1.0
        # It gathers job ids, and cancels them when its input ends: even if this process is killed.
        self._canceller = subprocess.Popen(
            ["sh", "-c", f"trap '' HUP INT TERM USR1; exec xargs -r {cancel}"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def start(self, name: str, log: Path) -> None:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob

        settings, copies = self._settings, self.workers_per_job
        exports = [f"export {key}={shlex.quote(value)}" for key, value in _environment(settings).items()]
        job = (SLURMJob if settings.cluster == "slurm" else PBSJob)(
            self._cluster.scheduler_address,
            name=name,
            job_name="scdc-worker",
            queue=settings.queue,
            account=settings.account,
            walltime=settings.walltime,
            cores=settings.cores * copies,
            processes=1,
            memory=f"{math.ceil(1024 * settings.memory_gb * copies)}MiB",
            job_extra_directives=list(settings.directives),
            job_script_prologue=[*settings.prologue, *exports],
            python=f"exec {shlex.quote(sys.executable)} -P",
            worker_command=_PROGRAM,
            worker_extra_args=[shlex.quote(f"--private={self._private}"), f"--copies={copies}"],
        )
        job.submit_command = shlex.join([self._submit, *self._log_options(log)])
        try:
            self._cluster.sync(job.start)
        except RuntimeError as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise InputError(
                f"`{self._submit}` refused a worker's job ({reason}). Mend queue, account, cores, "
                "memory_gb, walltime or directives under [dask]."
            ) from None
        self._ids[name] = job.job_id
        assert self._canceller.stdin is not None
        self._canceller.stdin.write(f"{job.job_id}\n".encode())

    def ended(self) -> list[str]:
        # Everyone shares the queue's controller, so it is asked less and less often.
        if time.monotonic() - self._asked < self._pause:
            return []
        self._asked, self._pause = time.monotonic(), min(1.3 * self._pause, _MOST_SECONDS_BETWEEN_QUERIES)
        listed = self._listed()
        names = [name for name, job_id in self._ids.items() if listed is not None and job_id not in listed]
        for name in names:
            del self._ids[name]
        return names

    def close(self) -> None:
        self._canceller.communicate()

    def _listed(self) -> set[str] | None:
        """The ids of this user's jobs, or None if the queue does not answer."""
        try:
            answer = subprocess.run(
                [*self._query, getpass.getuser()], capture_output=True, text=True, check=True, timeout=20
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return set(re.findall(r"^\s*(\d+)", answer.stdout, re.MULTILINE))

    def _log_options(self, log: Path) -> list[str]:
        """As arguments, because dask-jobqueue's header would split a path at its spaces."""
        if self._settings.cluster == "slurm":
            return ["--no-requeue", f"--output={str(log).replace('%', '%%')}"]
        return ["-j", "oe", "-o", str(log)]


def _environment(settings: DaskSettings) -> dict[str, str]:
    """Workers import what this process can, and keep to their own cores."""
    threads = {name: os.environ.get(name, str(settings.cores)) for name in _THREAD_VARIABLES}
    modules = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return threads | {"PYTHONPATH": modules, USER_PATH: os.environ.get("PYTHONPATH", "")}
