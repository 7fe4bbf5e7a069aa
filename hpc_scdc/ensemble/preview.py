"""A quick look at an ensemble: some of its runs, read just as `ingest` reads them all."""

from dataclasses import dataclass

import numpy as np

from hpc_scdc.ensemble.intake import Reading, read_runs
from hpc_scdc.ensemble.join import Join, Run
from hpc_scdc.ensemble.layout import Layout, spread
from hpc_scdc.ensemble.steps import on_axis
from hpc_scdc.ensemble.verdict import Verdict, judge

_CELLS_READ = 4_000_000  # A second or two of reading.
_FEWEST_RUNS, _MOST_RUNS = 3, 200


@dataclass(frozen=True)
class Preview:
    looked_at: int
    verdict: Verdict
    fields: dict[Run, np.ndarray]
    """(y, x) of each usable run that was looked at; or (time, y, x), at `verdict.time`."""

    @property
    def mean(self) -> np.ndarray:
        """Over those runs; NaN where no run is known."""
        total = sum(np.nan_to_num(values).astype(np.float64) for values in self.fields.values())
        count = sum(~np.isnan(values) for values in self.fields.values())
        return np.where(count, total / np.maximum(count, 1), np.nan)


def preview(join: Join, layout: Layout) -> Preview:
    """Reads evenly spaced runs, and the smallest files, which are the likeliest to be cut short."""
    count = int(np.clip(_CELLS_READ // layout.cells_read, _FEWEST_RUNS, _MOST_RUNS))
    smallest = sorted(join.runs, key=lambda run: run.path.stat().st_size if run.path.exists() else 0)
    chosen = {*spread(join.runs, count), *smallest[: count // 4]}
    outcomes: dict[Run, Reading] = {}
    fields = {}
    for run, outcome, values in read_runs([run for run in join.runs if run in chosen], layout):
        outcomes[run] = outcome
        if values is not None:
            fields[run] = values
    verdict = judge(outcomes, layout.settings)
    if verdict.time is not None:
        fields = {run: on_axis(fields[run], outcomes[run].years, verdict.time) for run in verdict.usable}
    return Preview(len(outcomes), verdict, {run: fields[run] for run in verdict.usable})
