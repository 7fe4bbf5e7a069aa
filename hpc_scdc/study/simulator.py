"""The `[simulator]` section."""

from pydantic import Field

from hpc_scdc.study.section import Section


class SimulatorSettings(Section):
    runs: int = Field(200, ge=1, description="How many runs the design has.")
