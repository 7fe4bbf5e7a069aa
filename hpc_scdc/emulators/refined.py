"""The emulator of a large map: a `Model` of its thinned grid, and the patterns of every cell."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.path import decode
from hpc_scdc.emulators.lowrank.refining import Piece, pieces
from hpc_scdc.emulators.model import Model
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.storage.arrays import Arrays


@dataclass(frozen=True)
class RefinedModel:
    """Draws as its `thinned` model does, on the whole grid. A cell takes the U-Net's change at the nearest kept one."""

    thinned: Model
    thinning: Thinning
    arrays: Arrays
    """As `refine` gives them."""

    @property
    def missed_runs(self) -> np.ndarray:
        return self.thinned.missed_runs

    def distances(self, theta: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        return self.thinned.distances(theta, runs)

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Tensor:
        return self._whole(theta, runs, *self.thinned.draw_parts(theta, rng, repeats, runs))

    def mixed(
        self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None, mixtures: np.ndarray
    ) -> Tensor:
        return self._whole(theta, runs, *self.thinned.draw_parts(theta, rng, mixtures.shape[1], runs, mixtures))

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        return self._whole(theta, runs, self.thinned.clean_reference(theta, rng, runs), None)

    @cached_property
    def _pieces(self) -> list[tuple[Piece, Tensor]]:
        """Each with its cells' nearest in the thinned grid."""
        assert self.thinned.path
        own = self.thinning
        nearest = torch.as_tensor(
            own.filled(np.arange(own.size).reshape(own.thinned_shape)), device=self.thinned.device
        )
        return [(piece, nearest.flatten()[piece.places]) for piece in pieces(self.arrays, self.thinned.path)]

    @torch.no_grad()
    def _whole(self, theta: np.ndarray, runs: np.ndarray | None, clean: Tensor, errors: Tensor | None) -> Tensor:
        model, path = self.thinned, self.thinned.path
        assert path
        coefficients = path.coefficients(model.inputs(theta), runs).repeat_interleave(len(clean) // len(theta), 0)
        change = clean - decode(path.guess, coefficients, path.mean[None])
        change = model.tiling.join(change.flatten(0, 1)).reshape(len(clean), 2, -1)
        fields = clean.new_zeros(len(clean if errors is None else errors), math.prod(self.thinning.shape))
        for piece, nearest in self._pieces:
            own = decode(piece.guess, coefficients, piece.mean[None]).add_(change.index_select(2, nearest))
            if errors is not None and model.spread:
                own = decode(piece.error, errors, own, model.spread)
            fields.scatter_(1, piece.places.expand(len(fields), -1), model.scaling.decode(own))
        return fields.unflatten(1, self.thinning.shape)
