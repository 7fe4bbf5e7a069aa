"""Start, watch and end the jobs that hold Dask's workers. Here they are local processes."""

import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from dask.system import CPU_COUNT
from distributed import SpecCluster

from hpc_scdc.parallel.launch import outside_launch
from hpc_scdc.parallel.worker import USER_PATH
from hpc_scdc.study.dask import DaskSettings

PROGRAM = "hpc_scdc.parallel.worker"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Ranks:
    """What each worker holds for the MPI program that it runs."""

    count: int = 1
    nodes: int = 1


class Jobs(Protocol):
    workers_per_job: int
    usual_workers: int

    def start(self, name: str, log: Path) -> None: ...

    def ended(self, working: set[str]) -> list[str]:
        """The names of jobs that have ended since the last call. Those `working` have a worker connected."""

    def close(self) -> None: ...


class LocalJobs:
    """One process a worker. Each ends when its input does, so none outlives a killed command."""

    workers_per_job = 1

    def __init__(self, settings: DaskSettings, cluster: SpecCluster, private: Path, ranks: Ranks) -> None:
        self.usual_workers = max(1, CPU_COUNT // (settings.cores * ranks.count))
        self._command = [sys.executable, "-P", "-m", PROGRAM, cluster.scheduler_address]
        self._command += [f"--private={private}", "--until-input-ends"]
        self._environment = outside_launch() | worker_environment(settings)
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

    def ended(self, working: set[str]) -> list[str]:
        names = [name for name, process in self._processes.items() if process.poll() is not None]
        for name in names:
            self._processes.pop(name).communicate()
        return names

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.communicate()


def worker_environment(settings: DaskSettings) -> dict[str, str]:
    """Workers import what this process can, and keep to their own cores."""
    threads = {name: os.environ.get(name, str(settings.cores)) for name in _THREAD_VARIABLES}
    modules = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return threads | {"PYTHONPATH": modules, USER_PATH: os.environ.get("PYTHONPATH", "")}


def around_prologue(settings: DaskSettings) -> list[str]:
    """The shell lines that give a job `worker_environment`, but for what the user's prologue among them changes."""
    environment = {name: shlex.quote(value) for name, value in worker_environment(settings).items()}
    threads = f"${{OMP_NUM_THREADS:-{settings.cores}}}"
    inherited = [name for name in _THREAD_VARIABLES if name == "OMP_NUM_THREADS" or name in os.environ]
    return [
        *(f"export {name}={environment[name]}" for name in inherited),
        f"export PYTHONPATH={environment[USER_PATH]}",
        *settings.prologue,
        *(f'export {name}="${{{name}:-{threads}}}"' for name in _THREAD_VARIABLES),
        f'export {USER_PATH}="${{PYTHONPATH:-}}"',
        f'export PYTHONPATH={environment["PYTHONPATH"]}"${{PYTHONPATH:+:$PYTHONPATH}}"',
    ]
