"""The emulator of a large map: a `MapEmulator` of its thinned grid, and the low-rank patterns of every cell."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.model import Patterns, decode
from hpc_scdc.emulators.lowrank.refining import Piece
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.tensors import sources_of


@dataclass(frozen=True)
class _Drawn:
    piece: Piece
    nearest: Tensor
    """(cell,): in the thinned grid."""
    patterns: tuple[Patterns, ...]
    residual_patterns: tuple[Patterns, ...]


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
    def _pieces(self) -> list[_Drawn]:
        device, nearest, found = self.thinned.device, self.thinning.owners, list(self.pieces)
        if self.drawn:
            places, nearest = np.full(len(nearest), -1), nearest[self.drawn.cells]
            places[self.drawn.cells] = np.arange(len(nearest))
            renumbered = torch.as_tensor(places, device=device)
            found = [each.at(renumbered[each.places]) for each in found]
        flat, model = torch.as_tensor(nearest, device=device), self.thinned.low_rank
        assert model
        return [_Drawn(each, flat[each.places], each.patterns(model), each.residual_patterns(model)) for each in found]

    @cached_property
    def _sources(self) -> Tensor:
        """Of each cell that is drawn, among those of the pieces."""
        none = torch.arange(0, device=self.thinned.device)
        size = len(self.drawn.cells) if self.drawn else math.prod(self.thinning.shape)
        return sources_of(torch.cat([none, *(each.piece.places for each in self._pieces)]), size)

    def _whole(self, inputs: np.ndarray, runs: np.ndarray | None, clean: Tensor, residuals: Tensor | None) -> Tensor:
        count, start = len(clean if residuals is None else residuals), 0
        icy = clean.new_zeros(count, 1 + sum(len(each.nearest) for each in self._pieces))
        for places, values in self._in_pieces(inputs, runs, clean, residuals):
            icy[:, start : (start := start + len(places))] = values
        fields = icy.gather(1, self._sources.expand(count, -1))
        return self.drawn.of_cells(fields) if self.drawn else fields.unflatten(1, self.thinning.shape)

    def _in_pieces(
        self, inputs: np.ndarray, runs: np.ndarray | None, clean: Tensor, residuals: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        emulator, model = self.thinned, self.thinned.low_rank
        assert model
        coefficients = model.coefficients(emulator.tensor(inputs), runs).repeat_interleave(len(clean) // len(inputs), 0)
        change = emulator.tiling.join((clean - model.guess(coefficients)).flatten(0, 1)).reshape(len(clean), 2, -1)
        for each in self._pieces:
            own = decode(each.patterns, coefficients, each.piece.mean[None])
            own += change.gather(2, each.nearest.expand(len(change), 2, -1))
            if residuals is not None:
                own = decode(each.residual_patterns, residuals, own)
            yield each.piece.places, emulator.scaling.decode(own)
