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
from hpc_scdc.parallel.jobs import PROGRAM, Ranks, around_prologue
from hpc_scdc.parallel.launch import outside_job
from hpc_scdc.study.dask import DaskSettings

_COMMANDS = {
    "slurm": ("sbatch", "scancel", ["squeue", "--noheader", "--format=%i", "--user"]),
    "pbs": ("qsub", "qdel", ["qstat", "-u"]),
}
# A listing may be a cache's, which lacks new jobs. A job that left no word is gone once unlisted for so long.
_UNLISTED_SECONDS = {"slurm": 60.0, "pbs": 300.0}
_MOST_SECONDS_BETWEEN_QUERIES = 30.0  # Sites ask that their queue is not polled often.
# With the cluster or server that took the job. dask-jobqueue keeps only the number, which is another job's elsewhere.
_JOB_ID = {"slurm": r"(?P<job_id>\d+(( on cluster |;)\S+)?)", "pbs": r"(?P<job_id>\d+\S*)"}
# From lines of an id and any option for its cluster, one line of arguments for each cluster.
_BY_CLUSTER = """awk '{ids[$2] = ids[$2] " " $1} END {for (cluster in ids) print cluster ids[cluster]}'"""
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
    number: str
    place: str
    """The argument that makes the queue's commands ask the job's cluster or server. Empty for the default one."""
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
            ["sh", "-c", f"trap '' HUP INT TERM USR1; {_BY_CLUSTER} | xargs -r -L 1 {cancel}"],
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
        job.submit_command = shlex.join(["env", *withheld, self._submit, *self._options(log)])
        job.job_id_regexp = _JOB_ID[settings.cluster]
        try:
            self._cluster.sync(job.start)
        except RuntimeError as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise InputError(
                f"`{self._submit}` refused a worker's job ({reason}). Mend queue, account, cores, memory_gb, "
                "walltime or directives under [dask], or name the request that the site refuses in dask.omit."
            ) from None
        job_id, *cluster = re.split(" on cluster |;", job.job_id)
        option = "".join(f"--clusters={each}" for each in cluster)
        server = "".join(re.findall(r"@\S+$", settings.queue or ""))
        self._jobs[name] = _Job(re.split(r"\D", job_id)[0], option or server, farewell, time.monotonic())
        assert self._canceller.stdin is not None
        self._canceller.stdin.write(f"{job_id} {option}\n".encode())

    def ended(self, working: set[str]) -> list[str]:
        now = time.monotonic()
        if now - self._looked < 1:  # The disk is shared too.
            return []
        self._looked, listed = now, self._listed()
        names = []
        for name, job in self._jobs.items():
            if name in working or (job.place, job.number) in (listed or ()):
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
        lines = [f"trap {shlex.quote(f'touch {shlex.quote(str(farewell))} 2>/dev/null')} EXIT"]
        if self._settings.cluster == "pbs":
            # PBS hands over its own log only some time after the job has ended, and starts a job in the home folder.
            lines = [f"exec >>{shlex.quote(str(log))} 2>&1", *lines, f"cd {shlex.quote(str(Path.cwd()))}"]
        if self._ranks.count > 1 and "cores" not in self._settings.omit:
            # Since Slurm 22.05, srun does not inherit it.
            lines.append(f"export SRUN_CPUS_PER_TASK={self._settings.cores}")
        return [*lines, *around_prologue(self._settings)]

    def _listed(self) -> set[tuple[str, str]] | None:
        """The places and numbers of this user's jobs; None if a queue does not answer, or is not due to be asked."""
        # Everyone shares the queue's controller, so it is asked less and less often.
        if time.monotonic() - self._asked < self._pause:
            return None
        self._asked, self._pause = time.monotonic(), min(1.3 * self._pause, _MOST_SECONDS_BETWEEN_QUERIES)
        listed: set[tuple[str, str]] = set()
        for place in {job.place for job in self._jobs.values()}:
            command = [*self._query, getpass.getuser(), *filter(None, [place])]
            try:
                answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=20)
            except (OSError, subprocess.SubprocessError):
                return None
            listed |= {(place, number) for number in re.findall(r"^\s*(\d+)", answer.stdout, re.MULTILINE)}
        return listed

    def _options(self, log: Path) -> list[str]:
        """As arguments, because dask-jobqueue's header would split a path at its spaces."""
        if self._settings.cluster == "slurm":
            return ["--no-requeue", f"--output={str(log).replace('%', '%%')}"]
        # Without -V a job has none of the modules that are loaded here. Slurm passes them on by itself.
        return ["-V", "-j", "oe", "-o", str(log.with_suffix(".pbs.log"))]
