"""A Gaussian process on the committee's latents: runs that the committee takes to be alike lend each other detail."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.kriging import matern

# Fixed, since a marginal likelihood would trust latents that were fitted to the same runs.
_LATENTS, _NUGGET = 24, 1e-2


@dataclass(frozen=True)
class Likeness:
    centres: Tensor
    """(run, latent), in lengths."""
    length: Tensor
    """(): the median distance between runs."""
    weights: Tensor
    """(run, pattern)."""

    def __call__(self, latents: Tensor) -> Tensor:
        """(row, pattern)."""
        return (self._kernel(latents) @ self.weights).float()

    @classmethod
    def fit(cls, latents: Tensor, scores: Tensor, unseen: Tensor, blocks: np.ndarray) -> tuple[Self, Tensor]:
        """Also each run's prediction with its block left out, at its `unseen` latents: those that it did not shape."""
        points = latents[:, :_LATENTS].double()
        length = torch.cdist(points, points).median().clamp(min=1e-9)
        centres = points / length
        inverse = torch.linalg.inv(matern(centres, centres) + _NUGGET * torch.eye(len(points)).to(points))
        fitted = cls(centres, length, inverse @ scores)
        kernel = fitted._kernel(unseen)
        held_out, influence = kernel @ fitted.weights, kernel @ inverse
        for rows in (np.flatnonzero(blocks == block) for block in np.unique(blocks)):
            held_out[rows] -= influence[rows][:, rows] @ torch.linalg.solve(
                inverse[rows][:, rows], fitted.weights[rows]
            )
        return fitted, held_out.float()

    def _kernel(self, latents: Tensor) -> Tensor:
        return matern(latents[:, : self.centres.shape[1]].double() / self.length, self.centres)
