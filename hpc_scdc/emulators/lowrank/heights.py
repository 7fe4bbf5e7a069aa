"""Runs of a map held in memory, as its two channels: the value, and the ice bit."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from hpc_scdc.stats.pca import principal_scores

VALUE, MARGIN = 0, 1
_CELLS_AT_ONCE = 4096  # A few MB for all runs.


class Heights:
    """`maps` (run, *tiled) are the value of the paper's Y* plus 1: so 0 is no ice. NaN is unknown."""

    def __init__(self, maps: Tensor, ice_share: Tensor | None = None) -> None:
        """`ice_share` (cell,) may be that of more runs than these."""
        self.maps, self.shape, self.flat = maps, maps.shape[1:], maps.flatten(1)
        if ice_share is not None:
            self.ice_share = ice_share

    @cached_property
    def ice_share(self) -> Tensor:
        parts = self.flat.split(_CELLS_AT_ONCE, dim=1)
        return torch.cat([part.sign().where(part.isfinite(), part).nanmean(dim=0) for part in parts]).nan_to_num()

    @cached_property
    def cells(self) -> tuple[Tensor, Tensor]:
        """By channel, the flat cells that matter: those that ever have ice, and those that the margin crosses."""
        return (self.ice_share > 0).nonzero()[:, 0], ((self.ice_share > 0) & (self.ice_share < 1)).nonzero()[:, 0]

    def channel(self, channel: int, cells: Tensor) -> Tensor:
        """(run, cell): the heights for `VALUE`; for `MARGIN`, 1 under ice and -1 elsewhere."""
        heights = self.flat[:, cells]
        return (2 * heights.sign() - 1).where(heights.isfinite(), heights) if channel == MARGIN else heights

    def pieces(self, channel: int, size: int = _CELLS_AT_ONCE) -> Iterator[Tensor]:
        """The channel at its cells, so many at a time."""
        return (self.channel(channel, cells) for cells in self.cells[channel].split(size))

    @cached_property
    def level(self) -> float:
        """The value's sum of squares."""
        return sum(float(each.square().nansum()) for each in self.pieces(VALUE))

    def scores(self, count: int) -> Tensor:
        """(run, component): the value's leading principal component scores."""
        centred = ((each - each.nanmean(dim=0)).nan_to_num() for each in self.pieces(VALUE))
        return principal_scores(centred, count, self.level)

    def patterns(self, channel: int, solver: Tensor) -> Tensor:
        """(1 + component, cell): each cell's least squares on 1 and some scores, given their `least_squares`."""
        parts = []
        for values in self.pieces(channel):
            parts.append(solver @ (values - (centre := values.nanmean(dim=0))).nan_to_num())
            parts[-1][0] += centre
        return torch.cat(parts, dim=1)


def least_squares(scores: Tensor) -> Tensor:
    """(1 + component, run): the pseudo-inverse of a column of ones beside `scores` (run, component)."""
    design = torch.nn.functional.pad(scores.double(), (1, 0), value=1.0)
    return (torch.linalg.pinv(design / (sizes := design.norm(dim=0))) / sizes[:, None]).float()
