"""The fitted low-rank model: from the inputs to a few coefficients, and from those to a first guess of Y*."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.diffusion.denoiser import FirstGuess
from hpc_scdc.emulators.lowrank.committee import standardised
from hpc_scdc.stats.gaussian_process import GaussianProcess
from hpc_scdc.stats.neighbours import squared_distances
from hpc_scdc.stats.networks import Perceptron
from hpc_scdc.tensors import sources_of, uploaded

_ANOMALY_LIMIT = 5.0  # Standard deviations: the U-Net has seen nothing further out.


@dataclass(frozen=True)
class Regression:
    """From x to the coefficients: the scores z(x), and then the latents h(x)."""

    processes: tuple[GaussianProcess, ...]
    """Their columns, end to end, are z. If they count for nothing they are conditioned on no runs."""
    committee: Perceptron
    """Its members' mean is h."""
    latent_process: GaussianProcess | None = None
    """A deep kernel (Wilson et al. 2016): it adds to the scores from the leading latents."""

    def __call__(self, inputs: Tensor) -> Tensor:
        """(row, coefficient), for `inputs` (row, input)."""
        latents, points = self.latents(inputs), inputs.double()
        coefficients = torch.cat([*(each.predict(points).float() for each in self.processes), latents], dim=1)
        if deep := self.latent_process:
            coefficients[:, : deep.weights.shape[1]] += deep.predict(latents[:, : deep.inputs.shape[1]].double())
        return coefficients

    def latents(self, inputs: Tensor) -> Tensor:
        return self.committee(standardised(inputs)).mean(dim=0)

    @property
    def latent_columns(self) -> slice:
        return slice(-self.committee.biases[-1].shape[-1], None)


@dataclass(frozen=True)
class Patterns:
    """A linear map from some `columns` of the coefficients to some flat `cells` of one channel."""

    columns: Tensor
    cells: Tensor
    """Ascending."""
    basis: Tensor
    """(column, cell)."""

    def add(self, coefficients: Tensor, base: Tensor, maps: Tensor) -> None:
        """Fill `maps` (start, repeat, all cells) with `base` (start, 1, all cells) plus the patterns."""
        values = (coefficients[:, self.columns] @ self.basis).unflatten(0, maps.shape[:2])
        if len(self.cells) == maps.shape[2]:
            torch.add(base, values, out=maps)
        elif len(self.cells):
            if "_spread" not in vars(self):
                sources = sources_of(self.cells, maps.shape[2])
                vars(self)["_spread"] = sources.clamp(max=len(self.cells) - 1), (sources < len(self.cells)).to(maps)
            sources, inside = vars(self)["_spread"]
            torch.addcmul(base, torch.gather(values, 2, sources.expand_as(maps), out=maps), inside, out=maps)
        else:
            maps.copy_(base)


@dataclass(frozen=True)
class _OnHost:
    """The little that choosing a draw's residual run takes. With a copy here, the host never waits for the device."""

    runs: np.ndarray
    residual_rows: np.ndarray
    latents: np.ndarray
    """(run, latent): held out."""
    regression: Regression
    """Its committee alone."""


@dataclass(frozen=True)
class LowRankModel:
    regression: Regression
    mean: Tensor
    """(2, *tiled)."""
    patterns: tuple[Patterns, ...]
    """For the value and for the margin."""
    standardisation: Tensor
    """(2, 2, *tiled): the mean and the inverse sd of the bounded guess over the runs, for the U-Net's input."""
    unit: Tensor
    """(2, 1, 1): each channel's typical error."""
    runs: Tensor
    """The training runs' places in the ensemble, ascending."""
    held_out: Tensor
    """(run, coefficient): for each of them, the coefficients from fits that left it out."""
    residual_rows: Tensor
    """The rows of `runs` whose residuals are kept."""
    residuals: Tensor
    """(residual run, residual coefficient): the errors of their held-out guesses."""
    residual_patterns: tuple[Patterns, ...]
    """From those coefficients to each channel."""
    folds: np.ndarray | None = None
    """(run,): the member of the committee that never saw each. Only a warm start needs them."""

    def coefficients(self, inputs: Tensor, runs: np.ndarray | None = None) -> Tensor:
        """(row, coefficient). Where `runs` names a training run, they are those that never saw it."""
        if runs is None:
            return self.regression(inputs)
        rows, trained = self._rows_of(runs)
        held_out = self.held_out.index_select(0, uploaded(rows, inputs.device))
        if trained.all():
            return held_out
        return torch.where(uploaded(trained[:, None], inputs.device), held_out, self.regression(inputs))

    @property
    def residual_runs(self) -> np.ndarray:
        return np.asarray(self._host.runs[self._host.residual_rows])

    def distances(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        """(row, residual run): between the committee's latents."""
        host = self._host
        latents = host.regression.latents(torch.as_tensor(inputs, dtype=torch.float32, device="cpu")).numpy()
        if runs is not None:
            rows, trained = self._rows_of(runs)
            latents[trained] = host.latents[rows[trained]]
        return squared_distances(latents, host.latents[host.residual_rows])

    def guess(self, coefficients: Tensor) -> Tensor:
        """Y*, (row, 2, *tiled)."""
        return decode(self.patterns, coefficients, self.mean[None])

    def first_guess(self, coefficients: Tensor) -> FirstGuess:
        """The same, as the U-Net takes it."""
        guess, (centre, gain) = self.guess(coefficients), self.standardisation
        return FirstGuess(
            guess, bounded(guess).sub_(centre).mul_(gain).clamp_(-_ANOMALY_LIMIT, _ANOMALY_LIMIT), self.unit
        )

    def _rows_of(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's row among the training runs, and whether it is one."""
        rows = np.searchsorted(self._host.runs, runs).clip(max=len(self.runs) - 1)
        return rows, self._host.runs[rows] == runs

    @cached_property
    def _host(self) -> _OnHost:
        members, latents = self.regression.committee, self.held_out[:, self.regression.latent_columns]
        copy = Perceptron(*(tuple(each.cpu() for each in own) for own in (members.weights, members.biases)))
        runs, rows, held_out = (each.cpu().numpy() for each in (self.runs, self.residual_rows, latents))
        return _OnHost(runs, rows, held_out, Regression((), copy))


def decode(patterns: tuple[Patterns, ...], coefficients: Tensor, base: Tensor) -> Tensor:
    """(row, 2, *tiled): each channel's patterns times `coefficients` (row, column), added to `base` (start, 2, *tiled).

    Rows that share a start are adjacent. Each channel of the result is contiguous, as the U-Net's ends want it.
    """
    maps = base.new_empty(2, len(base), len(coefficients) // len(base), *base.shape[2:])
    for channel, start, each in zip(maps, base.unbind(1), patterns, strict=True):
        each.add(coefficients, start.flatten(1)[:, None], channel.flatten(2))
    return maps.flatten(1, 2).transpose(0, 1)


def bounded(guess: Tensor) -> Tensor:
    """A copy in which the margin stops growing once it is beyond doubt."""
    copy = guess.clone()
    copy[:, 1].clamp_(-3, 3)
    return copy
