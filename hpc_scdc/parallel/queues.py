"""Dask's workers as Slurm or PBS jobs, which dask-jobqueue writes and submits."""

import getpass
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from distributed import SpecCluster

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.jobs import PROGRAM, Ranks, worker_environment
from hpc_scdc.parallel.launch import outside_job
from hpc_scdc.study.dask import DaskSettings

_COMMANDS = {
    "slurm": ("sbatch", "scancel", ["squeue", "--noheader", "--format=%i", "--user"]),
    "pbs": ("qsub", "qdel", ["qstat", "-u"]),
}
# A listing may be a cache's, which lacks new jobs. A job that left no word is gone once unlisted for so long.
_UNLISTED_SECONDS = {"slurm": 60.0, "pbs": 300.0}
_MOST_SECONDS_BETWEEN_QUERIES = 30.0  # Sites ask that their queue is not polled often.
# dask-jobqueue's own requests are always for one task, with its cores and memory.
_REPLACED = ["#SBATCH -n ", "#SBATCH --cpus-per-task", "#SBATCH --mem", "#SBATCH -t ", "#PBS -l "]


def submit_command(settings: DaskSettings) -> str:
    command = _COMMANDS[settings.cluster][0]
    if shutil.which(command) is None:
        raise InputError(
            f'dask.cluster is "{settings.cluster}", but this machine has no `{command}`. '
            'Run the command on a login node, or set dask.cluster = "local".'
        )
    return command


def requests(settings: DaskSettings, ranks: Ranks) -> list[str]:
    """A job's directives. One of the user's own replaces what it would clash with."""
    tasks = settings.workers_per_job * ranks.count // ranks.nodes
    megabytes = math.ceil(1024 * settings.memory_gb * settings.workers_per_job / ranks.nodes)
    if settings.cluster == "pbs":
        chunk = {
            "cores": f":ncpus={tasks * settings.cores}",
            "ranks": f":mpiprocs={tasks}" if ranks.count > 1 else "",
            "memory": f":mem={megabytes}MB",
        }
        select = f"-l select={ranks.nodes}" + "".join(part for key, part in chunk.items() if key not in settings.omit)
        wanted = [("", select, r"-l.*\b(select|nodes)="), ("walltime", f"-l walltime={settings.walltime}", "walltime=")]
    else:
        several = ranks.count > 1
        cores = settings.cores * (1 if several else settings.workers_per_job)
        wanted = [
            ("", f"--nodes={ranks.nodes}" if several else "", "(--nodes|-N)"),
            ("", f"--ntasks={tasks * ranks.nodes if several else 1}", r"(--ntasks\b(?!-)|-n)"),
            ("", f"--ntasks-per-node={tasks}" if several else "", "(--ntasks|-n|--nodes|-N)"),
            ("cores", f"--cpus-per-task={cores}", "(--cpus-per-|-c)"),
            ("memory", f"--mem={megabytes}M", r"--mem(?!-bind)"),
            ("walltime", f"--time={settings.walltime}", r"(--time\b(?!-)|-t)"),
        ]
    own, start = " ".join(settings.directives), r"(^|\s)" if settings.cluster == "slurm" else ""
    kept = [line for key, line, clash in wanted if key not in settings.omit and not re.search(start + clash, own)]
    return [*filter(None, kept), *settings.directives]


@dataclass
class _Job:
    id: str
    farewell: Path
    """The job makes this file as it ends, unless it is killed outright or never starts."""
    listed_at: float


class QueueJobs:
    def __init__(self, settings: DaskSettings, cluster: SpecCluster, private: Path, ranks: Ranks) -> None:
        self.workers_per_job = settings.workers_per_job
        self.usual_workers = 2 * settings.workers_per_job
        self._settings, self._cluster, self._private, self._ranks = settings, cluster, private, ranks
        self._submit, (_, cancel, self._query) = submit_command(settings), _COMMANDS[settings.cluster]
        self._jobs: dict[str, _Job] = {}
        self._asked, self._pause = time.monotonic(), 1.0
        self._looked = time.monotonic()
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

        settings, farewell = self._settings, self._private / f"{name}.ended"
        job = (SLURMJob if settings.cluster == "slurm" else PBSJob)(
            self._cluster.scheduler_address,
            name=name,
            job_name="scdc-worker",
            queue=settings.queue,
            account=settings.account,
            cores=1,
            processes=1,
            memory="1GiB",
            job_directives_skip=_REPLACED,
            job_extra_directives=requests(settings, self._ranks),
            job_script_prologue=self._prologue(log, farewell),
            python=f"{shlex.quote(sys.executable)} -P",
            worker_command=PROGRAM,
            worker_extra_args=[shlex.quote(f"--private={self._private}"), f"--copies={self.workers_per_job}"],
        )
        withheld = [word for variable in os.environ.keys() - outside_job() for word in ("-u", variable)]
        job.submit_command = shlex.join(["env", *withheld, self._submit, *self._log_options(log)])
        try:
            self._cluster.sync(job.start)
        except RuntimeError as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise InputError(
                f"`{self._submit}` refused a worker's job ({reason}). Mend queue, account, cores, memory_gb, "
                "walltime or directives under [dask], or name the request that the site refuses in dask.omit."
            ) from None
        self._jobs[name] = _Job(job.job_id, farewell, time.monotonic())
        assert self._canceller.stdin is not None
        self._canceller.stdin.write(f"{job.job_id}\n".encode())

    def ended(self, working: set[str]) -> list[str]:
        now = time.monotonic()
        if now - self._looked < 1:  # The disk is shared too.
            return []
        self._looked, listed = now, self._listed()
        names = []
        for name, job in self._jobs.items():
            if name in working or job.id in (listed or ()):
                job.listed_at = now
            lost = listed is not None and now - job.listed_at > _UNLISTED_SECONDS[self._settings.cluster]
            if lost or job.farewell.exists():
                names.append(name)
        for name in names:
            del self._jobs[name]
        return names

    def close(self) -> None:
        self._canceller.communicate()

    def _prologue(self, log: Path, farewell: Path) -> list[str]:
        exports = worker_environment(self._settings)
        if self._ranks.count > 1 and "cores" not in self._settings.omit:
            exports["SRUN_CPUS_PER_TASK"] = str(self._settings.cores)  # Since Slurm 22.05, srun does not inherit it.
        return [
            # PBS hands over its own log only some time after the job has ended.
            *([f"exec >>{shlex.quote(str(log))} 2>&1"] if self._settings.cluster == "pbs" else []),
            f"trap {shlex.quote(f'touch {shlex.quote(str(farewell))} 2>/dev/null')} EXIT",
            *self._settings.prologue,
            *(f"export {key}={shlex.quote(value)}" for key, value in exports.items()),
        ]

    def _listed(self) -> set[str] | None:
        """The ids of this user's jobs; None if the queue does not answer, or is not due to be asked."""
        # Everyone shares the queue's controller, so it is asked less and less often.
        if time.monotonic() - self._asked < self._pause:
            return None
        self._asked, self._pause = time.monotonic(), min(1.3 * self._pause, _MOST_SECONDS_BETWEEN_QUERIES)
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
        return ["-j", "oe", "-o", str(log.with_suffix(".pbs.log"))]
