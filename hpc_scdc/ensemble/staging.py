"""Runs that have been read, kept on disk until the store is assembled. A restart skips them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.intake import Reading, read_runs
from hpc_scdc.ensemble.join import Run
from hpc_scdc.ensemble.layout import Layout
from hpc_scdc.ensemble.steps import interpolated, positions
from hpc_scdc.ensemble.store import decode_chunk, encode_chunk
from hpc_scdc.io.gridded.cover import Outline
from hpc_scdc.io.gridded.times import TimeStep
from hpc_scdc.storage.atomic import write_bytes


@dataclass(frozen=True)
class Staging:
    """A run's files are named by its row: a chunk of the store for each step, and then the outcome that vouches.

    No two workers share a file, and faults are not kept, since a read may fail by passing chance.
    """

    folder: Path
    layout: Layout

    def chunk(self, run: Run, step: int = 0) -> Path:
        return self.folder / (f"{run.row}.{step}.chunk" if step else f"{run.row}.chunk")

    def chunks(self, run: Run, outcome: Reading, axis: np.ndarray | None) -> Iterator[bytes | Path]:
        """The run's chunks of the store. Those of a map in time lie at the years of `axis`."""

        def read(step: int) -> np.ndarray:
            return decode_chunk(self.chunk(run, step).read_bytes(), self.layout.grid.shape)

        for at in [0] if axis is None else positions(np.array(outcome.years), axis):
            yield encode_chunk(interpolated(read, at)) if at % 1 else self.chunk(run, int(at))

    def finished(self, run: Run) -> Reading | None:
        try:
            record = json.loads(self.chunk(run).with_suffix(".json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        parts = {"step": TimeStep(**record["step"]), "outline": Outline(**record.get("outline", {}))}
        outcome = Reading(**record | parts)
        return outcome if all(self.chunk(run, step).exists() for step in range(len(outcome.years) or 1)) else None

    def stage(self, runs: Sequence[Run]) -> list[tuple[Run, Reading]]:
        """Read `runs` and keep their fields. This is a worker's task."""
        outcomes = []
        for run, outcome, values in read_runs(runs, self.layout):
            if values is not None:
                for step, each in enumerate(values.reshape(-1, *values.shape[-2:])):
                    write_bytes(self.chunk(run, step), encode_chunk(each))
                # Needs no atomic write: JSON that is cut short does not parse.
                self.chunk(run).with_suffix(".json").write_text(json.dumps(asdict(outcome)))
            outcomes.append((run, outcome))
        return outcomes
