"""The `[projection]` section."""

from pydantic import Field

from hpc_scdc.study.reading import Sheet
from hpc_scdc.study.section import Section


class ProjectionSettings(Section):
    table: str | None = Field(
        None,
        description="Outcomes of the same runs, one row a run. By default the table last given to "
        "`scdc project`, or else the simulator's own.",
    )
    outcomes: tuple[str, ...] | None = Field(
        None, min_length=1, description="Its columns to project; by default all that vary and are no parameter."
    )
    id_column: str | None = Field(None, description='Its column of run ids; by default "id".')
    sheet: Sheet = None
    rows: int = Field(20, ge=2, le=200, description="Parameter rows to export for the next runs.")
