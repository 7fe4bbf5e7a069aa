"""Runs held in memory, and what the low-rank path learns from them without the parameters."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.storage.arrays import Arrays, nest
from hpc_scdc.tensors import principal_scores

_CELLS_AT_ONCE = 4096  # A few MB for all runs.


class RunSample:
    """`heights` (run, *tiled) are Y* + 1: 0 where there is no ice, and NaN where it is unknown."""

    def __init__(self, heights: Tensor) -> None:
        self.shape, self.heights = heights.shape[1:], heights.flatten(1)

    @cached_property
    def ice_share(self) -> Tensor:
        parts = self.heights.split(_CELLS_AT_ONCE, dim=1)
        return torch.cat([part.sign().where(part.isfinite(), part).nanmean(dim=0) for part in parts]).nan_to_num()

    @cached_property
    def cells(self) -> tuple[Tensor, Tensor]:
        """The cells that ever have ice, and those that the margin crosses."""
        return (self.ice_share > 0).nonzero()[:, 0], ((self.ice_share > 0) & (self.ice_share < 1)).nonzero()[:, 0]

    def channel(self, channel: int, cells: Tensor) -> Tensor:
        """(run, cell): the heights for channel 0, and the ice bit for channel 1."""
        heights = self.heights[:, cells]
        return (2 * heights.sign() - 1).where(heights.isfinite(), heights) if channel else heights

    def pieces(self, channel: int) -> tuple[Tensor, ...]:
        return self.cells[channel].split(_CELLS_AT_ONCE)

    def scores(self, channel: int, count: int) -> Tensor:
        """(run, pattern): the channel's leading principal components."""
        return principal_scores(
            (self._centred(channel, cells) for cells in self.pieces(channel)), len(self.heights), count
        )

    def patterns(self, channel: int, scores: Tensor) -> Tensor:
        """(1 + pattern, cell): the mean, and the patterns that `scores` weigh."""
        project = (scores / scores.square().sum(dim=0)).T.float()
        parts = [
            torch.cat(
                [self.channel(channel, cells).nanmean(dim=0, keepdim=True), project @ self._centred(channel, cells)]
            )
            for cells in self.pieces(channel)
        ]
        return torch.cat(parts, dim=1)

    def committee_cells(self, count: int, rng: np.random.Generator) -> Arrays:
        """Cells for the committee to learn from: those whose value varies most are the likeliest."""
        spreads, centres = [], []
        for cells in self.pieces(0):
            values = self.channel(0, cells).where(self.channel(0, cells) > 0, torch.nan)
            centres.append(values.nanmean(dim=0))
            spreads.append((values - centres[-1]).square().nanmean(dim=0).sqrt())
        centre, spread = torch.cat(centres).numpy(), torch.cat(spreads).double().numpy()
        scale = spread + 0.1 * spread.mean() + 1e-9
        chosen = rng.choice(len(scale), count, p=scale / scale.sum())
        margin = rng.permutation(self.cells[1].numpy())[:count]
        picked = {
            "value": self.cells[0].numpy()[chosen],
            "centre": centre[chosen],
            "scale": scale[chosen].astype(np.float32),
        }
        return nest("cells", picked | {"margin": margin})

    def _centred(self, channel: int, cells: Tensor) -> Tensor:
        values = self.channel(channel, cells)
        return (values - values.nanmean(dim=0)).nan_to_num()
