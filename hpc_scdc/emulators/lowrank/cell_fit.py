"""Each cell's regressions on the runs' scores and on their latents. A cell needs no other, so any may be done first.

Where the scores are of a sample's principal components, this is one more step of a subspace iteration, over all runs.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.readout import Design, fit_log_odds, fit_values
from hpc_scdc.emulators.lowrank.run_sample import RunSample, projection
from hpc_scdc.parallel.world import RUNS_AT_ONCE, at_once, in_pieces
from hpc_scdc.quantities.runs import Read

BAND_BYTES = 128 << 20  # Of the runs, held at once. Each band reads them all again.
CELLS_AT_ONCE = 256  # Their Hessians take some 7 MB.
_MARGIN_LATENTS = 48  # The margin's regression, which is dearer and quicker to overfit, takes only the leading ones.
# Log odds are divided by this, so that a margin of 1 stands for a chance of 95 %, as a bit of 1 roughly does.
_LOGITS_IN_A_BIT = 3.0


class CellFit:
    def __init__(self, scores: Sequence[Tensor], latents: Tensor) -> None:
        """Each channel's `scores` (run, pattern), and the `latents` (run, latent)."""
        self._projections = list(map(projection, scores))
        self._designs = Design(latents), Design(latents[:, :_MARGIN_LATENTS])

    def __call__(self, runs: RunSample) -> list[tuple[Tensor, Tensor]]:
        """For each channel, at its `cells`: the bases (1 + coefficient, cell) of the processes and of the committee."""
        return [
            (
                runs.patterns(channel, project),
                torch.cat(
                    [self._read_out(channel, runs.channel(channel, some)) for some in cells.split(CELLS_AT_ONCE)], 1
                ),
            )
            for channel, (project, cells) in enumerate(zip(self._projections, runs.cells, strict=True))
        ]

    def _read_out(self, channel: int, targets: Tensor) -> Tensor:
        if channel:
            return fit_log_odds(self._designs[1], (targets + 1) / 2) / _LOGITS_IN_A_BIT
        return fit_values(self._designs[0], targets.where(targets > 0, torch.nan))


def in_bands(read: Read, runs: np.ndarray, groups: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """All the `runs`' values (run, cell) in each group of flat cells, from as few passes over them as memory allows."""
    count = max(1, BAND_BYTES // (4 * len(runs) * max(map(len, groups), default=1)))
    for start in range(0, len(groups), count):
        band = read_cells(read, runs, np.concatenate(own := groups[start : start + count]))
        yield from map(np.copy, np.split(band, np.cumsum([len(each) for each in own[:-1]], dtype=int), axis=1))
        del band


def read_cells(read: Read, runs: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(run, cell), for flat `cells`."""
    band = np.empty((len(runs), len(cells)), np.float32)
    for rows in in_pieces(np.arange(len(runs)), at_once(RUNS_AT_ONCE, read(runs[:1]).shape)):
        band[rows] = read(runs[rows]).reshape(len(rows), -1).take(cells, axis=1)
    return band
