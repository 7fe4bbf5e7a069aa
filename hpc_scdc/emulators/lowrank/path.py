"""The low-rank path: parameters to a few coefficients to a first guess of Y*, and that guess's errors."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.emulators.diffusion.denoiser import FirstGuess
from hpc_scdc.emulators.lowrank import committee
from hpc_scdc.emulators.lowrank.kriging import matern_at
from hpc_scdc.emulators.lowrank.likeness import Likeness
from hpc_scdc.storage.arrays import Arrays, nest, unnest

CHANNELS = ("value", "margin")
NEIGHBOURS = 32  # Enough errors to mix, and few enough that they belong to the region.
_ANOMALY_LIMIT = 5.0  # Standard deviations: the U-Net has seen nothing further out.


@dataclass(frozen=True)
class Regression:
    """From theta to the coefficients: the Gaussian processes' first, and then the committee's latents."""

    centres: Tensor
    """(run, parameter), float64 like the next two: nearly flat kernels have huge weights that cancel."""
    inverse_lengths: Tensor
    """(group, parameter)."""
    weights: Tensor
    """(run, pattern)."""
    group_sizes: Tensor
    layers: dict[str, Tensor]
    likeness: Likeness | None = None
    """Adds to the first coefficients, which are the value's."""

    def __call__(self, theta: Tensor) -> Tensor:
        centred = theta.double() - 0.5
        powers = torch.cat([centred.square(), centred, torch.ones_like(centred[:, :1])], dim=1)
        latents = committee.latents(theta, self.layers).mean(dim=0)
        coefficients = functional.pad(latents, (self.weights.shape[1], 0))
        for columns, terms, weights in self._groups:
            coefficients[:, columns] = matern_at(powers @ terms) @ weights
        if self.likeness:
            coefficients[:, : self.likeness.weights.shape[1]] += self.likeness(latents)
        return coefficients

    @property
    def latents(self) -> int:
        return self.layers[f"bias{committee.LAYERS}"].shape[-1]

    @cached_property
    def _groups(self) -> list[tuple[slice, Tensor, Tensor]]:
        """Those with any weight: their columns, what turns (theta^2, theta, 1) into squared distances, and it."""
        squares, centres = self.inverse_lengths.square()[..., None], (self.centres - 0.5).T
        ends = (squares * centres.square()).sum(dim=1, keepdim=True)
        terms = torch.cat([squares.expand(-1, -1, centres.shape[1]), -2 * squares * centres, ends], dim=1)
        columns = starmap(slice, pairwise(accumulate(self.group_sizes.tolist(), initial=0)))
        groups = ((some, own, self.weights[:, some].contiguous()) for some, own in zip(columns, terms, strict=True))
        return [each for each in groups if each[2].any()]


@dataclass(frozen=True)
class Patterns:
    """A linear map from some of the coefficients to some of the cells."""

    columns: Tensor
    cells: Tensor
    basis: Tensor
    """(column, cell)."""

    def add(self, coefficients: Tensor, maps: Tensor) -> None:
        """Add to `maps` (row, all cells) in place."""
        maps.scatter_add_(1, self.cells.expand(len(maps), -1), coefficients[:, self.columns] @ self.basis)


@dataclass(frozen=True)
class LowRankPath:
    regression: Regression
    mean: Tensor
    """(2, *tiled)."""
    guess: tuple[Patterns, ...]
    """For the value and for the margin."""
    typical: Tensor
    """(2, 2, *tiled): the mean and the inverse standard deviation of the bounded guess over the runs."""
    unit: Tensor
    runs: Tensor
    """The training runs' places in the ensemble, ascending."""
    held_out: Tensor
    """(run, coefficient): for each of them, the coefficients from fits that left it out."""
    error: tuple[Patterns, ...]
    misses: Tensor
    """(run, error coefficient): the errors that those fits made."""
    missed_runs: Tensor
    """Which rows of `runs` they belong to."""

    def coefficients(self, theta: Tensor, runs: np.ndarray | None = None) -> Tensor:
        """(row, coefficient). Where `runs` names a training run, they are those that never saw it."""
        if runs is None:
            return self.regression(theta)
        wanted = torch.as_tensor(runs, device=theta.device)
        rows = torch.searchsorted(self.runs, wanted).clamp(max=len(self.runs) - 1)
        trained = self.runs[rows] == wanted
        if trained.all():
            return self.held_out[rows]
        return torch.where(trained[:, None], self.held_out[rows], self.regression(theta))

    def first_guess(self, coefficients: Tensor) -> FirstGuess:
        guess = decode(self.guess, coefficients, self.mean[None])
        anomaly = bounded(guess).sub_(self.typical[0]).mul_(self.typical[1]).clamp_(-_ANOMALY_LIMIT, _ANOMALY_LIMIT)
        return FirstGuess(guess, anomaly, self.unit)

    def errors(self, coefficients: Tensor, repeats: int, rng: np.random.Generator, runs: np.ndarray | None) -> Tensor:
        """(row, repeat, error coefficient): Gaussian mixtures of the errors made on the runs most like each row.

        They are coherent in space, and large where and when the emulator is unsure, as near a tipping point.
        """
        distances = torch.cdist(coefficients[:, -self.regression.latents :], self.missed_latents)
        if runs is not None:
            own = self.runs[self.missed_runs] == torch.as_tensor(runs, device=distances.device)[:, None]
            distances = distances.masked_fill(own, torch.inf)
        count = min(NEIGHBOURS, len(self.misses) - 1)
        nearest = distances.topk(count, largest=False).indices
        mixtures = torch.from_numpy(rng.standard_normal((len(nearest), repeats, count), dtype=np.float32))
        return mixtures.to(self.misses) @ self.misses[nearest] / count**0.5

    @property
    def missed_latents(self) -> Tensor:
        """(run, latent): where the runs of `misses` lie."""
        return self.held_out[self.missed_runs, -self.regression.latents :]

    def arrays(self) -> Arrays:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        tensors |= {f"regression/{k}": v for k, v in vars(self.regression).items() if isinstance(v, Tensor)}
        tensors |= {f"layers/{name}": layer for name, layer in self.regression.layers.items()}
        if likeness := self.regression.likeness:
            tensors |= {f"likeness/{name}": tensor for name, tensor in vars(likeness).items()}
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        for kind in ("guess", "error"):
            for channel, patterns in zip(CHANNELS, getattr(self, kind), strict=True):
                arrays |= nest(f"{kind}/{channel}", {k: v.cpu().numpy() for k, v in vars(patterns).items()})
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, device: torch.device) -> Self:
        def tensors(prefix: str) -> dict[str, Tensor]:
            own = unnest(prefix, arrays) if prefix else {k: v for k, v in arrays.items() if "/" not in k}
            return {name: torch.tensor(array, device=device) for name, array in own.items()}

        likeness = Likeness(**own) if (own := tensors("likeness")) else None
        return cls(
            regression=Regression(**tensors("regression"), layers=tensors("layers"), likeness=likeness),
            guess=tuple(Patterns(**tensors(f"guess/{channel}")) for channel in CHANNELS),
            error=tuple(Patterns(**tensors(f"error/{channel}")) for channel in CHANNELS),
            **tensors(""),
        )


def decode(
    patterns: tuple[Patterns, ...], coefficients: Tensor, base: Tensor, factors: tuple[float, float] = (1, 1)
) -> Tensor:
    """(row, 2, *tiled): each channel's patterns times its factor, added to `base` (start, 2, *tiled).

    Rows that share a start are adjacent. Each channel of the result is contiguous, as the U-Net's ends want it.
    """
    maps = base.new_empty(2, len(base), len(coefficients) // len(base), *base.shape[2:])
    maps = maps.copy_(base.transpose(0, 1)[:, :, None]).flatten(1, 2)
    for channel, each, factor in zip(maps, patterns, factors, strict=True):
        each.add(factor * coefficients, channel.flatten(1))
    return maps.transpose(0, 1)


def bounded(guess: Tensor) -> Tensor:
    """A copy in which the margin stops growing once it is beyond doubt."""
    copy = guess.clone()
    copy[:, 1].clamp_(-3, 3)
    return copy
