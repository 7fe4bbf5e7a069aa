"""Each cell's regressions on the runs' scores and on their latents: the patterns B and C.

Given the runs' coefficients, a cell needs no other. So the cells can be done in bands, on any rank and on any grid.
Where the scores are of a sample's principal components, this is one more step of a subspace iteration, over all runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.lowrank.heights import MARGIN, VALUE, Heights, least_squares
from hpc_scdc.emulators.lowrank.model import Patterns
from hpc_scdc.quantities.runs import Read
from hpc_scdc.stats.glm import Design, huber_regression, logistic_regression
from hpc_scdc.workers import RUNS_AT_ONCE, at_once

BAND_BYTES = 128 << 20  # Of the runs, held at once. Each band reads them all again.
_CELLS_AT_ONCE = 256  # Their Hessians take some 7 MB.
_MARGIN_LATENTS = 48  # The margin's regression, which is dearer and quicker to overfit, takes only the leading ones.
# Log odds are divided by this, so that a margin of 1 stands for a chance of 95 %, as a bit of 1 roughly does.
_LOGITS_IN_A_BIT = 3.0
CERTAIN = 3.0  # The margin where all runs agree: log odds of 9.


@dataclass(frozen=True)
class Bases:
    """Of some cells. Each basis is (1 + coefficient, cell), intercept first, at its channel's cells."""

    ice_share: Tensor
    """(cell,)."""
    on_scores: Tensor
    """Of the value, like the next."""
    on_latents: Tensor
    margin: Tensor
    """On the leading latents."""

    @classmethod
    def joined(cls, bands: Sequence[Self]) -> Self:
        return cls(*(torch.cat(parts, dim=-1) for parts in zip(*(vars(each).values() for each in bands), strict=True)))

    def stacked(self, share: float, runs: Heights) -> tuple[Tensor, tuple[Patterns, Patterns]]:
        """The guess's mean (2, *tiled) and each channel's patterns, given the committee's `share` of the value.

        A half without a share is left out, and so costs nothing in a draw.
        """
        counts = [len(self.on_scores) - 1, len(self.on_latents) - 1]
        scores, latents = torch.arange(sum(counts), device=self.ice_share.device).split(counts)
        halves = (1 - share, self.on_scores, scores), (share, self.on_latents, latents)
        bases, columns = zip(*((weight * basis, own) for weight, basis, own in halves if weight), strict=True)
        mean = torch.stack([torch.full_like(self.ice_share, -1), CERTAIN * (2 * self.ice_share - 1)])
        mean[VALUE, runs.cells[VALUE]] = sum(each[0] for each in bases) - 1
        mean[MARGIN, runs.cells[MARGIN]] = self.margin[0]
        value = Patterns(torch.cat(columns), runs.cells[VALUE], torch.cat([each[1:] for each in bases]))
        margin = Patterns(latents[: len(self.margin) - 1], runs.cells[MARGIN], self.margin[1:])
        return mean.unflatten(1, runs.shape), (value, margin)


@dataclass(frozen=True)
class CellRegression:
    """The training runs' coefficients, on which any cell can be regressed."""

    scores: Tensor
    """(run, component)."""
    latents: Tensor
    """(run, latent)."""

    def __call__(self, runs: Heights) -> Bases:
        solver, for_value, for_margin = self._shared
        values, bits = (runs.pieces(channel, _CELLS_AT_ONCE) for channel in (VALUE, MARGIN))
        return Bases(
            runs.ice_share,
            runs.patterns(VALUE, solver),
            torch.cat([huber_regression(for_value, each.where(each > 0, torch.nan)) for each in values], dim=1),
            torch.cat([logistic_regression(for_margin, (each + 1) / 2) for each in bits], dim=1) / _LOGITS_IN_A_BIT,
        )

    @cached_property
    def _shared(self) -> tuple[Tensor, Design, Design]:
        return least_squares(self.scores), Design(self.latents), Design(self.latents[:, :_MARGIN_LATENTS])


def bands(cells: int, runs: int, fewest: int = 1) -> list[np.ndarray]:
    """The flat cells, in parts of which all runs fit in memory."""
    return np.array_split(np.arange(cells), min(cells, max(fewest, -(-4 * cells * runs // BAND_BYTES))))


def read_cells(read: Read, runs: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(run, cell), for flat `cells`."""
    band = np.empty((len(runs), len(cells)), np.float32)
    for rows in in_pieces(np.arange(len(runs)), at_once(RUNS_AT_ONCE, read(runs[:1]).shape)):
        band[rows] = read(runs[rows]).reshape(len(rows), -1).take(cells, axis=1)
    return band
