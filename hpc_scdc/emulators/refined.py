"""The emulator of a large map: a `Model` of its thinned grid, and the patterns of every cell."""

import math
from collections.abc import Iterator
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
    drawn: Thinning | None = None
    """The cells to draw, if not all."""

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

    def draw_in_pieces(self, theta: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[Tensor, Tensor]]:
        """One draw a row, as flat places (cell,) and their values (row, cell). Any other cell is 0."""
        return self._in_pieces(theta, None, *self.thinned.draw_parts(theta, rng, 1))

    @cached_property
    def _pieces(self) -> list[tuple[Piece, Tensor]]:
        """Each with its cells' nearest in the thinned grid."""
        assert self.thinned.path
        device, nearest, found = self.thinned.device, self.thinning.owners, pieces(self.arrays, self.thinned.path)
        if self.drawn:
            places, nearest = np.full(len(nearest), -1), nearest[self.drawn.cells]
            places[self.drawn.cells] = np.arange(len(nearest))
            renumbered = torch.as_tensor(places, device=device)
            found = [each.at(renumbered[each.places]) for each in found]
        flat = torch.as_tensor(nearest, device=device)
        return [(piece, flat[piece.places]) for piece in found]

    def _whole(self, theta: np.ndarray, runs: np.ndarray | None, clean: Tensor, errors: Tensor | None) -> Tensor:
        size = len(self.drawn.cells) if self.drawn else math.prod(self.thinning.shape)
        fields = clean.new_zeros(len(clean if errors is None else errors), size)
        for places, values in self._in_pieces(theta, runs, clean, errors):
            fields.scatter_(1, places.expand(len(fields), -1), values)
        return self.drawn.of_cells(fields) if self.drawn else fields.unflatten(1, self.thinning.shape)

    def _in_pieces(
        self, theta: np.ndarray, runs: np.ndarray | None, clean: Tensor, errors: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        model, path = self.thinned, self.thinned.path
        assert path
        coefficients = path.coefficients(model.inputs(theta), runs).repeat_interleave(len(clean) // len(theta), 0)
        change = clean - decode(path.guess, coefficients, path.mean[None])
        change = model.tiling.join(change.flatten(0, 1)).reshape(len(clean), 2, -1)
        for piece, nearest in self._pieces:
            own = decode(piece.guess, coefficients, piece.mean[None])
            own += change.gather(2, nearest.expand(len(change), 2, -1))
            if errors is not None and model.spread:
                own = decode(piece.error, errors, own, model.spread)
            yield piece.places, model.scaling.decode(own)
