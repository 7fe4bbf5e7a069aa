"""Runs that have been read, kept on disk until the store is assembled. A restart skips them."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from hpc_scdc.ensemble.intake import Reading, read_runs
from hpc_scdc.ensemble.join import Run
from hpc_scdc.ensemble.layout import Layout
from hpc_scdc.ensemble.store import encode_chunk
from hpc_scdc.io.gridded.cover import Outline
from hpc_scdc.io.gridded.times import TimeStep
from hpc_scdc.storage.atomic import write_bytes


@dataclass(frozen=True)
class Staging:
    """Two files a run, named by its row: a chunk of the store, and then the outcome that vouches for it.

    No two workers share a file, and faults are not kept, since a read may fail by passing chance.
    """

    folder: Path
    layout: Layout

    def chunk(self, run: Run) -> Path:
        return self.folder / f"{run.row}.chunk"

    def finished(self, run: Run) -> Reading | None:
        try:
            record = json.loads(self.chunk(run).with_suffix(".json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        parts = {"step": TimeStep(**record["step"]), "outline": Outline(**record.get("outline", {}))}
        return Reading(**record | parts) if self.chunk(run).exists() else None

    def stage(self, runs: Sequence[Run]) -> list[tuple[Run, Reading]]:
        """Read `runs` and keep their fields. This is a worker's task."""
        outcomes = []
        for run, outcome, values in read_runs(runs, self.layout):
            if values is not None:
                write_bytes(self.chunk(run), encode_chunk(values))
                # Needs no atomic write: JSON that is cut short does not parse.
                self.chunk(run).with_suffix(".json").write_text(json.dumps(asdict(outcome)))
            outcomes.append((run, outcome))
        return outcomes
