"""The patterns of every cell of a large grid, for a path that was fitted to a thinned one.

Given the runs' coefficients, a cell's patterns depend on that cell alone. So the grid is worked through in bands.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank import blending
from hpc_scdc.emulators.lowrank.cell_fit import BAND_BYTES, CellFit, read_cells
from hpc_scdc.emulators.lowrank.fitting import Deal
from hpc_scdc.emulators.lowrank.path import LowRankPath, Patterns
from hpc_scdc.emulators.lowrank.run_sample import RunSample
from hpc_scdc.parallel.world import in_pieces
from hpc_scdc.quantities.runs import Read
from hpc_scdc.storage.arrays import Arrays, nest, unnest

_CELLS_IN_A_PIECE = 16_384  # So that a batch of draws stays in the processor's cache.


@dataclass(frozen=True)
class Piece:
    """Some cells that have ice in some run, with their part of a `LowRankPath`."""

    places: Tensor
    """(cell,): flat, in the whole grid."""
    mean: Tensor
    """(2, cell)."""
    guess: tuple[Patterns, ...]
    error: tuple[Patterns, ...]

    @classmethod
    def restore(cls, arrays: Arrays, path: LowRankPath) -> Self:
        own = {name: torch.as_tensor(array, device=path.mean.device) for name, array in arrays.items()}
        cells = torch.arange(len(own["places"]), device=path.mean.device), own["crossed"]
        guess, error = (
            tuple(map(Patterns, (each.columns for each in like), cells, (own[value], own["margin"])))
            for like, value in ((path.guess, "value"), (path.error, "error"))
        )
        return cls(own["places"], own["mean"], guess, error)

    def at(self, places: Tensor) -> Self:
        """In another grid, where its cells have these `places`, or -1 if they are not there."""
        kept = places >= 0
        rows = kept.nonzero()[:, 0]

        def cut(each: Patterns) -> Patterns:
            own = kept[each.cells]
            return Patterns(each.columns, torch.searchsorted(rows, each.cells[own]), each.basis[:, own])

        return type(self)(places[kept], self.mean[:, kept], tuple(map(cut, self.guess)), tuple(map(cut, self.error)))


def refine(read: Read, heights: Read, cells: int, recipe: blending.Recipe, deal: Deal) -> Arrays:
    """On the leader: each piece's arrays, under its first place. `heights` takes what is `read` to Y* + 1."""
    bands, runs = math.ceil(4 * cells * len(recipe.runs) / BAND_BYTES), recipe.runs.cpu().numpy()
    cell_fit, device = CellFit(recipe.scores, recipe.latents), recipe.runs.device

    def fit(number: int) -> Arrays:
        band, arrays = np.arange(cells * number // bands, cells * (number + 1) // bands), Arrays()
        values = read_cells(read, runs, band)
        icy = np.flatnonzero(np.logical_or.reduce([heights(each) > 0 for each in values]))
        for some in in_pieces(icy, _CELLS_IN_A_PIECE):
            piece = _piece(
                RunSample(torch.as_tensor(heights(values.take(some, axis=1)), device=device)), cell_fit, recipe
            )
            own = {name: each.cpu().numpy() for name, each in piece.items()}
            arrays |= nest(str(band[some[0]]), own | {"places": band[some]})
        return arrays

    return {name: each for band in deal("band", bands, fit) for name, each in band.items()}


def pieces(arrays: Arrays, path: LowRankPath) -> list[Piece]:
    return [Piece.restore(unnest(first, arrays), path) for first in sorted({name.split("/")[0] for name in arrays})]


def _piece(runs: RunSample, cell_fit: CellFit, recipe: blending.Recipe) -> dict[str, Tensor]:
    mean, (value, margin) = blending.blended(blending.halves(cell_fit(runs)), recipe.shares, runs)
    sample = RunSample(runs.heights[recipe.sampled], runs.ice_share)
    error = blending.error_basis(value, mean, recipe.missed, recipe.error_scores, sample)
    return {"mean": mean, "value": value.basis, "crossed": margin.cells, "margin": margin.basis, "error": error}
