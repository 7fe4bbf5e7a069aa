"""Runs held in memory, and what the low-rank path learns from them without the parameters."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.storage.arrays import Arrays, nest
from hpc_scdc.tensors import principal_scores

_CELLS_AT_ONCE = 4096  # A few MB for all runs.


class RunSample:
    """`heights` (run, *tiled) are Y* + 1: 0 where there is no ice, and NaN where it is unknown."""

    def __init__(self, heights: Tensor, ice_share: Tensor | None = None) -> None:
        """`ice_share` (cell,) may be that of more runs than these."""
        self.fields, self.shape, self.heights = heights, heights.shape[1:], heights.flatten(1)
        if ice_share is not None:
            self.ice_share = ice_share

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
        return principal_scores((self._centred(channel, cells) for cells in self.pieces(channel)), count)

    def patterns(self, channel: int, project: Tensor) -> Tensor:
        """(1 + pattern, cell): the mean, and the patterns that some scores weigh, given their `projection`."""
        parts = []
        for cells in self.pieces(channel):
            centre = (values := self.channel(channel, cells)).nanmean(dim=0)
            parts.append(project @ (values - centre).nan_to_num())
            parts[-1][0] += centre
        return torch.cat(parts, dim=1)

    def along(self, channel: int, cells: Tensor, patterns: Tensor) -> Tensor:
        """(run, pattern): the scores on other runs' principal `patterns` of those `cells`."""
        return (self.channel(channel, cells) - patterns[0]).nan_to_num() @ patterns[1:].T

    def committee_cells(self, count: int, rng: np.random.Generator) -> Arrays:
        """Cells for the committee to learn from: those whose value varies most are the likeliest."""
        spreads, centres = [], []
        for cells in self.pieces(0):
            values = self.channel(0, cells).where(self.channel(0, cells) > 0, torch.nan)
            centres.append(values.nanmean(dim=0))
            spreads.append((values - centres[-1]).square().nanmean(dim=0).sqrt())
        centre, spread = torch.cat(centres).cpu().numpy(), torch.cat(spreads).double().cpu().numpy()
        scale = spread + 0.1 * spread.mean() + 1e-9
        chosen = rng.choice(len(scale), count, p=scale / scale.sum())
        margin = rng.permutation(self.cells[1].cpu().numpy())[:count]
        picked = {
            "value": self.cells[0].cpu().numpy()[chosen],
            "centre": centre[chosen],
            "scale": scale[chosen].astype(np.float32),
        }
        return nest("cells", picked | {"margin": margin})

    def _centred(self, channel: int, cells: Tensor) -> Tensor:
        values = self.channel(channel, cells)
        return (values - values.nanmean(dim=0)).nan_to_num()


def projection(scores: Tensor) -> Tensor:
    """(1 + pattern, run): takes the runs' values to their least squares on 1 and the `scores` (run, pattern)."""
    design = functional.pad(scores.double(), (1, 0), value=1.0)
    design = design / (sizes := design.norm(dim=0))
    return (torch.linalg.solve(design.T @ design, design.T) / sizes[:, None]).float()
