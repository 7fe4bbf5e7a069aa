"""The `[dask]` section."""

from typing import Annotated, Literal

from pydantic import Field

from hpc_scdc.study.section import Section

# These go into a job script's header, where a space or a new line would start something else.
Word = Annotated[str, Field(pattern=r"^\S+$")]


class DaskSettings(Section):
    cluster: Literal["local", "slurm", "pbs"] = Field("local", description="Where the workers run.")
    workers: int | None = Field(
        None, ge=1, description="How many workers; by default all that fit this machine, or two jobs' worth."
    )
    cores: int = Field(
        1, ge=1, description="Cores for each worker, which makes one run at a time; with MPI, each rank."
    )
    workers_per_job: int = Field(1, ge=1, description="Workers that share one Slurm or PBS job.")
    memory_gb: float = Field(2.0, gt=0, description="Memory that a job asks for, for each of its workers.")
    walltime: Word = Field("01:00:00", description="A job's time limit. One that runs out is replaced.")
    queue: Word | None = Field(None, description="The partition or queue of the jobs.")
    account: Word | None = Field(None, description="The account that the jobs are charged to.")
    directives: tuple[str, ...] = Field((), description='More `#SBATCH` or `#PBS` options: ["--qos=short"].')
    omit: tuple[Literal["memory", "cores", "walltime"], ...] = Field(
        (), description='Requests that the site refuses, of "memory", "cores" and "walltime": jobs leave them out.'
    )
    prologue: tuple[str, ...] = Field((), description='Shell lines that a job runs first: ["module load mpi"].')
    interface: Word | None = Field(
        None, description="The network that jobs reach this machine on (`ib0`); by default its host name's."
    )
    wait_minutes: float = Field(60.0, gt=0, description="How long to wait with no worker before giving up.")
