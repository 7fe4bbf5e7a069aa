"""How this process was started, read from the launcher's environment. Nothing is started here."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from hpc_scdc.errors import InputError

_JOIN_SECONDS = 300.0  # Python can take minutes to start from a busy shared disk.


@dataclass(frozen=True)
class Launch:
    kind: Literal["alone", "torchrun", "mpi", "srun"] = "alone"
    rank: int = 0
    size: int = 1


def detect(environment: Mapping[str, str] = os.environ) -> Launch:
    """The innermost launcher wins: inside `sbatch`, `mpirun` leaves Slurm's variables counting nodes."""
    if {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= environment.keys():
        return Launch("torchrun", int(environment["RANK"]), int(environment["WORLD_SIZE"]))
    for rank, size in (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")):
        if rank in environment and size in environment:
            return Launch("mpi", int(environment[rank]), int(environment[size]))
    # A batch script has SLURM_NTASKS as well, but only the tasks of a step have this variable.
    tasks = int(environment.get("SLURM_STEP_NUM_TASKS", 0))
    if "PMIX_RANK" in environment and tasks:
        return Launch("mpi", int(environment["PMIX_RANK"]), tasks)
    if tasks:
        return Launch("srun", int(environment.get("SLURM_PROCID", 0)), tasks)
    return Launch()


def join_seconds() -> float:
    """How long the ranks wait for each other at the start."""
    text = os.environ.get("SCDC_JOIN_SECONDS", str(_JOIN_SECONDS))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"SCDC_JOIN_SECONDS is {text!r}. Set it to a number of seconds.") from None


def missing_ranks_message(joined: int, size: int) -> str:
    return (
        f"only {joined} of {size} ranks joined within {join_seconds():g} s. Check that every rank runs the "
        "same command and that the nodes reach each other, or raise SCDC_JOIN_SECONDS."
    )
