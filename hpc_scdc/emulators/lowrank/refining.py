"""The patterns of every cell of a large grid, for a low-rank model that was fitted to a thinned one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.lowrank.cells import CERTAIN, CellRegression, bands, read_cells
from hpc_scdc.emulators.lowrank.heights import Heights
from hpc_scdc.emulators.lowrank.model import LowRankModel, Patterns
from hpc_scdc.emulators.lowrank.residuals import residual_basis
from hpc_scdc.quantities.runs import Read
from hpc_scdc.workers import Workers

_CELLS_IN_A_PIECE = 16_384  # So that a batch of draws stays in the processor's cache.


@dataclass(frozen=True)
class Piece:
    """Some cells that have ice in some run, with their part of a `LowRankModel`."""

    places: Tensor
    """(cell,): flat, in the whole grid."""
    mean: Tensor
    """(2, cell)."""
    value: Tensor
    """(coefficient, cell), like the next."""
    residual: Tensor
    crossed: Tensor
    """Which of the cells the margin crosses."""
    margin: Tensor
    """(coefficient, crossed cell). It serves the margin's residuals too."""

    def patterns(self, model: LowRankModel) -> tuple[Patterns, ...]:
        return self._like(model.patterns, self.value)

    def residual_patterns(self, model: LowRankModel) -> tuple[Patterns, ...]:
        return self._like(model.residual_patterns, self.residual)

    def at(self, places: Tensor) -> Self:
        """In another grid, where its cells have these `places`, or -1 if they are not there."""
        kept = places >= 0
        crossed = torch.searchsorted(kept.nonzero()[:, 0], self.crossed[kept[self.crossed]])
        mean, value, residual = (each[:, kept] for each in (self.mean, self.value, self.residual))
        return type(self)(places[kept], mean, value, residual, crossed, self.margin[:, kept[self.crossed]])

    def _like(self, thinned: tuple[Patterns, ...], value: Tensor) -> tuple[Patterns, ...]:
        every = torch.arange(len(self.places), device=self.places.device)
        return Patterns(thinned[0].columns, every, value), Patterns(thinned[1].columns, self.crossed, self.margin)


def joined(
    pieces: Sequence[Piece], model: LowRankModel, shape: tuple[int, ...]
) -> tuple[Tensor, tuple[Patterns, ...], Tensor]:
    """The mean (2, *shape), each channel's patterns, and the value's residual basis, of a grid that is all `pieces`."""
    mean = model.mean.new_tensor([[-1], [-CERTAIN]]).repeat(1, math.prod(shape))
    # No run may have ice at all, and then there is no piece.
    (value, margin), none = model.patterns, model.runs[:0]
    places = torch.cat([none, *(each.places for each in pieces)])
    crossed = torch.cat([none, *(each.places[each.crossed] for each in pieces)])

    def bases(name: str, like: Tensor) -> Tensor:
        return torch.cat([like[:, :0], *(getattr(each, name) for each in pieces)], dim=1)

    mean[:, places] = bases("mean", mean)
    patterns = (
        Patterns(value.columns, places, bases("value", value.basis)),
        Patterns(margin.columns, crossed, bases("margin", margin.basis)),
    )
    return mean.unflatten(1, shape), patterns, bases("residual", model.residual_patterns[0].basis)


@dataclass(frozen=True)
class Refinement:
    """All that a cell's patterns follow from, beside the thinned model and the cell's own values in the runs."""

    regression: CellRegression
    share: float
    residual_scores: Tensor

    def pieces(self, model: LowRankModel, read: Read, heights: Read, cells: int, workers: Workers) -> tuple[Piece, ...]:
        """Of a grid of so many `cells`. `heights` takes what is `read` of the runs to Y* + 1."""
        runs, device = model.runs.cpu().numpy(), model.mean.device
        parts = bands(cells, len(runs))

        def fit(number: int) -> tuple[Piece, ...]:
            values = read_cells(read, runs, band := parts[number])
            icy = np.flatnonzero(np.logical_or.reduce([heights(each) > 0 for each in values]))
            return tuple(
                self._piece(model, band[some], Heights(torch.as_tensor(heights(values.take(some, 1)), device=device)))
                for some in in_pieces(icy, _CELLS_IN_A_PIECE)
            )

        return sum(workers.map(fit, len(parts), tuple[Piece, ...], device), ())

    def guess(self, runs: Heights) -> tuple[Tensor, tuple[Patterns, Patterns]]:
        return self.regression(runs).stacked(self.share, runs)

    def _piece(self, model: LowRankModel, places: np.ndarray, runs: Heights) -> Piece:
        mean, (value, margin) = self.guess(runs)
        value = replace(value, columns=model.patterns[0].columns)
        sample, held_out = Heights(runs.flat[model.residual_rows], runs.ice_share), model.held_out[model.residual_rows]
        residual = residual_basis(value, mean, held_out, sample, self.residual_scores)
        return Piece(
            torch.as_tensor(places, device=mean.device), mean, value.basis, residual, margin.cells, margin.basis
        )
