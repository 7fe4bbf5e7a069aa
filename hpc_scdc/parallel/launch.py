"""How this process was started, read from the launcher's environment. Nothing is started here."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hpc_scdc.errors import InputError

_JOIN_SECONDS = 300.0  # Python can take minutes to start from a busy shared disk.
_OUR_POLICY = "_SCDC_WAIT_POLICY"  # Marks a setting that a user's simulator must not inherit.
_CHOICES = ("auto", "none", "mpi", "srun", "torchrun")
# Each MPI launcher's names for the rank and the count, innermost first. PMIx, PALS and aprun give no count.
_MPI_NAMES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", ""),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
    ("PALS_RANKID", "SLURM_STEP_NUM_TASKS"),
    ("ALPS_APP_PE", ""),
)
# What makes a process a rank of one launch. A user's own tuning, as OMPI_MCA_btl or HYDRA_IFACE, is not among it.
_OF_A_RANK = re.compile(
    r"""PMI_(RANK|SIZE|FD|ID|PORT|JOBID|KVS\w*|SPAWNED|DEBUG|LOCAL_\w+|UNIVERSE_SIZE|CONTROL_\w+|SHARED_SECRET)
    | PMIX_(?!MCA_|INSTALL_PREFIX)\w+ | HYDI_\w+ | MPI_LOCAL(NRANKS|RANKID) | MPIR_CVAR_CH3_INTERFACE_HOSTNAME
    | OMPI_(COMM_WORLD_\w+|UNIVERSE_SIZE|WORLD_\w+|APP_CTX_NUM_PROCS|NUM_APP_CTX|FIRST_RANKS|ARGV|COMMAND|FILE_LOCATION)
    | OMPI_MCA_(ess\w*|pmix|initial_wdir|num_procs|shmem_RUNTIME_QUERY_hint) | PRTE_LAUNCHED
    | OMPI_MCA_orte_(\w+_uri|\w+_dir|ess_\w+|app_num|launch|num_nodes|num_restarts|node_regex|bound_at_launch
        |precondition_transports|tmpdir_base)
    | MV2_COMM_WORLD_\w+ | ALPS_APP_\w+ | PALS_(APID|APINFO|RANKID|NODEID|LOCAL_\w+|SPOOL_DIR|DEPTH)
    | (LOCAL_|GROUP_|ROLE_)?(RANK|WORLD_SIZE) | ROLE_NAME | MASTER_(ADDR|PORT) | TORCHELASTIC_\w+
    | SLURM_(STEP_?ID|STEP_\w+|TASK_PID|PTY_\w+|SRUN_COMM_\w+|LAUNCH_NODE_IPADDR|(CPU|MEM)_BIND\w*|DISTRIBUTION|PMI\w+)
    | SCDC_(LAUNCHER|STOP_FILE)""",
    re.VERBOSE,
)
_OF_A_JOB = re.compile(
    r"SLURM_(?!CONF|CLUSTERS$|JWT$|ACCOUNT$|PARTITION$|QOS$|MPI_TYPE$)\w+"
    r"|PBS_((JOB|NODE|ARRAY|O_|NUM_)\w+|TASKNUM|MOMPORT|QUEUE|ENVIRONMENT|GPUFILE|NP)|NCPUS"
)


@dataclass(frozen=True)
class Launch:
    kind: Literal["alone", "torchrun", "mpi", "srun"] = "alone"
    rank: int = 0
    size: int | None = 1
    """None where only MPI can tell."""


def detect(environment: Mapping[str, str] = os.environ) -> Launch:
    """What SCDC_LAUNCHER names, or else the innermost launcher: inside `sbatch`, `mpirun` leaves Slurm's variables."""
    stated = environment.get("SCDC_LAUNCHER") or "auto"
    if stated not in _CHOICES:
        raise InputError(f"SCDC_LAUNCHER is {stated!r}. Set it to one of {', '.join(_CHOICES)}.")
    if stated == "none":
        return Launch()
    if stated == "torchrun" or (stated == "auto" and {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= environment.keys()):
        return Launch("torchrun", _number(environment, "RANK"), _number(environment, "WORLD_SIZE"))
    if stated == "srun":
        return _srun(environment)
    if _in_interactive_step(environment):
        # The shell is a task, and hands that on. Only an mpirun typed into it starts ranks.
        typed = environment.keys() & {"OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "MPI_LOCALRANKID"}
        environment = environment if typed else {}
    for rank, size in _MPI_NAMES:
        if rank in environment:
            counted = size in environment and not (stated == "mpi" and size.startswith("SLURM"))
            return Launch("mpi", _number(environment, rank), _number(environment, size) if counted else None)
    if stated == "mpi":
        return Launch("mpi", 0, None)
    # A batch script has SLURM_NTASKS as well, but only the tasks of a step have this variable.
    return _srun(environment) if "SLURM_STEP_NUM_TASKS" in environment else Launch()


def let_threads_sleep() -> None:
    """Before OpenMP loads. By default its threads spin while they wait, even for one that has lost its core."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ["OMP_WAIT_POLICY"] = os.environ[_OUR_POLICY] = "PASSIVE"


def outside_launch(environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    """The environment for a program that may start MPI itself, and must not take this rank's place."""
    clean = {name: value for name, value in environment.items() if not _OF_A_RANK.fullmatch(name)}
    if clean.pop(_OUR_POLICY, None):
        clean.pop("OMP_WAIT_POLICY", None)
    if "SLURM_STEP_ID" in environment:
        # Its own srun would wait for ever for the cores that this step holds, or be refused the step's memory.
        clean.setdefault("SLURM_OVERLAP", "1")
        clean.pop("SLURM_MEM_PER_CPU", None)
    return clean


def outside_job(environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    """The environment for submitting a job, which would else inherit this one's tasks, memory and binding."""
    return {name: value for name, value in outside_launch(environment).items() if not _OF_A_JOB.fullmatch(name)}


def join_seconds() -> float:
    """How long the ranks wait for each other at the start."""
    text = os.environ.get("SCDC_JOIN_SECONDS", str(_JOIN_SECONDS))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"SCDC_JOIN_SECONDS is {text!r}. Set it to a number of seconds.") from None


def missing_ranks_message(joined: int, size: int | None) -> str:
    return (
        f"only {joined} of {size or 'the'} ranks joined within {join_seconds():g} s. Check that every rank runs the "
        "same command and that the nodes reach each other, or raise SCDC_JOIN_SECONDS. If this is meant to be one "
        "process, set SCDC_LAUNCHER=none."
    )


def _srun(environment: Mapping[str, str]) -> Launch:
    return Launch("srun", _number(environment, "SLURM_PROCID"), _number(environment, "SLURM_STEP_NUM_TASKS"))


def _number(environment: Mapping[str, str], name: str) -> int:
    text = environment.get(name)
    if text is None or not text.strip().isdecimal():
        raise InputError(
            f"{name} is {'not set' if text is None else repr(text)}, where the launcher should have set a number. "
            f"Set SCDC_LAUNCHER to the launcher in use: one of {', '.join(_CHOICES[1:])}."
        )
    return int(text)


def _in_interactive_step(environment: Mapping[str, str]) -> bool:
    """Whether the task is the shell of `srun --pty bash`. An srun typed there inherits the terminal's variables."""
    if "SLURM_PTY_PORT" not in environment:
        return False
    try:
        task = Path("/proc", environment.get("SLURM_TASK_PID", "none"), "cmdline").read_bytes()
    except OSError:
        return True
    return re.fullmatch(rb"([^\0]*/|-)?(ba|da|z|k|c|tc|fi)?sh\0(-[il]+\0|--[a-z]+\0)*", task) is not None
