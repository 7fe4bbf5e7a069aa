"""The emulator of a large map: a `MapEmulator` of its thinned grid, and the low-rank patterns of every cell."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.model import decode
from hpc_scdc.emulators.lowrank.refining import Piece
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.quantities.map.thinning import Thinning


@dataclass(frozen=True)
class RefinedEmulator:
    """A `QuantityEmulator` of the whole grid. A cell takes the U-Net's change at the nearest cell that was kept."""

    thinned: MapEmulator
    thinning: Thinning
    pieces: tuple[Piece, ...]
    drawn: Thinning | None = None
    """The cells to draw, if not all."""

    @property
    def residual_runs(self) -> np.ndarray:
        return self.thinned.residual_runs

    def predict(self, inputs: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        return self._whole(inputs, runs, self.thinned.clean_prediction(inputs, rng, runs), None)

    def sample(
        self, inputs: np.ndarray, weights: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None
    ) -> Tensor:
        return self._whole(inputs, runs, *self.thinned.clean_sample(inputs, weights, rng, runs))

    def distances(self, inputs: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray | None:
        return self.thinned.distances(inputs, runs)

    def sample_in_pieces(
        self, inputs: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The same draws as flat places (cell,) and their values (draw, cell). Any other cell is 0."""
        return self._in_pieces(inputs, None, *self.thinned.clean_sample(inputs, weights, rng, None))

    @cached_property
    def _pieces(self) -> list[tuple[Piece, Tensor]]:
        """Each with its cells' nearest in the thinned grid."""
        device, nearest, found = self.thinned.device, self.thinning.owners, list(self.pieces)
        if self.drawn:
            places, nearest = np.full(len(nearest), -1), nearest[self.drawn.cells]
            places[self.drawn.cells] = np.arange(len(nearest))
            renumbered = torch.as_tensor(places, device=device)
            found = [each.at(renumbered[each.places]) for each in found]
        flat = torch.as_tensor(nearest, device=device)
        return [(piece, flat[piece.places]) for piece in found]

    def _whole(self, inputs: np.ndarray, runs: np.ndarray | None, clean: Tensor, residuals: Tensor | None) -> Tensor:
        size = len(self.drawn.cells) if self.drawn else math.prod(self.thinning.shape)
        fields = clean.new_zeros(len(clean if residuals is None else residuals), size)
        for places, values in self._in_pieces(inputs, runs, clean, residuals):
            fields.scatter_(1, places.expand(len(fields), -1), values)
        return self.drawn.of_cells(fields) if self.drawn else fields.unflatten(1, self.thinning.shape)

    def _in_pieces(
        self, inputs: np.ndarray, runs: np.ndarray | None, clean: Tensor, residuals: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        emulator, model = self.thinned, self.thinned.low_rank
        assert model
        coefficients = model.coefficients(emulator.tensor(inputs), runs).repeat_interleave(len(clean) // len(inputs), 0)
        change = emulator.tiling.join((clean - model.guess(coefficients)).flatten(0, 1)).reshape(len(clean), 2, -1)
        for piece, nearest in self._pieces:
            own = decode(piece.patterns(model), coefficients, piece.mean[None])
            own += change.gather(2, nearest.expand(len(change), 2, -1))
            if residuals is not None:
                own = decode(piece.residual_patterns(model), residuals, own)
            yield piece.places, emulator.scaling.decode(own)
