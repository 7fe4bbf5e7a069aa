"""The `[dask]` section."""

from typing import Literal

from pydantic import Field

from hpc_scdc.study.section import Section


class DaskSettings(Section):
    cluster: Literal["local", "slurm", "pbs"] = Field("local", description="Where the workers run.")
    workers: int | None = Field(None, ge=1, description="How many workers; by default one a core.")
