"""The patterns of every cell of a large grid, for a path that was fitted to a thinned one.

Given the runs' coefficients, a cell's patterns depend on that cell alone. So the grid is worked through in bands.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank import blending
from hpc_scdc.emulators.lowrank.fitting import READ_OUT_CELLS, Deal
from hpc_scdc.emulators.lowrank.path import LowRankPath, Patterns
from hpc_scdc.emulators.lowrank.run_sample import RunSample
from hpc_scdc.storage.arrays import Arrays, nest, unnest

_BAND_BYTES = 256 << 20  # Of the runs, held at once. Each band reads them all again.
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


def refine(heights: Callable[[int, slice], np.ndarray], cells: int, recipe: blending.Recipe, deal: Deal) -> Arrays:
    """On the leader: each piece's arrays, under its first place. `heights` gives a run's Y* + 1 in some flat cells."""
    bands = math.ceil(4 * cells * len(recipe.runs) / _BAND_BYTES)

    def fit(number: int) -> Arrays:
        band, arrays = slice(cells * number // bands, cells * (number + 1) // bands), Arrays()
        runs = torch.empty(len(recipe.runs), band.stop - band.start)
        for row, run in enumerate(recipe.runs.tolist()):
            runs[row] = torch.from_numpy(heights(run, band))
        for icy in filter(len, RunSample(runs).cells[0].split(_CELLS_IN_A_PIECE)):
            piece = _piece(RunSample(runs[:, icy]), recipe) | {"places": band.start + icy}
            arrays |= nest(str(int(piece["places"][0])), {name: each.numpy() for name, each in piece.items()})
        return arrays

    return {name: each for band in deal("band", bands, fit) for name, each in band.items()}


def pieces(arrays: Arrays, path: LowRankPath) -> list[Piece]:
    return [Piece.restore(unnest(first, arrays), path) for first in sorted({name.split("/")[0] for name in arrays})]


def _piece(sample: RunSample, recipe: blending.Recipe) -> dict[str, Tensor]:
    read_outs = [
        torch.cat([blending.read_out(channel, recipe.latents, some) for some in values.split(READ_OUT_CELLS, 1)], 1)
        for channel, values in enumerate(map(sample.channel, (0, 1), sample.cells))
    ]
    mean, (value, margin) = blending.blended(blending.halves(recipe.scores, read_outs, sample), recipe.shares, sample)
    error = blending.error_basis(value, mean, recipe.missed, recipe.error_scores, sample)
    return {"mean": mean, "value": value.basis, "crossed": margin.cells, "margin": margin.basis, "error": error}
