"""Join the Gaussian processes and the committee into one low-rank path, each weighted by its held-out skill."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.emulators.lowrank import committee
from hpc_scdc.emulators.lowrank.likeness import Likeness
from hpc_scdc.emulators.lowrank.path import LowRankPath, Patterns, Regression, bounded, decode
from hpc_scdc.emulators.lowrank.run_sample import RunSample
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import principal_scores

_LATENTS = 80
_RUNS_A_LATENT = 4  # With fewer, a cell's regression overfits.
_SHARES = np.linspace(0, 1, 21).tolist()
_LIKENESS_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # Of the processes' half of the value.
# The folds judge single members, which undersell the committee; so validation runs count for more.
_FOLD_WEIGHT = 0.25
_CELLS_FOR_SHARES = 2048  # They choose only one share.
_CERTAIN = 3.0  # The margin where all runs agree: log odds of 9.
_ERROR_PATTERNS = 192  # Errors are rougher than the fields, and need more patterns.
_RUNS_AT_ONCE = 32
Bases = Sequence[tuple[Tensor, Tensor]]
"""As `CellFit` gives them."""


@dataclass(frozen=True)
class Fits:
    """The training runs, and what has been fitted to them."""

    runs: np.ndarray
    theta: np.ndarray
    blocks: np.ndarray
    folds: np.ndarray
    sampled: np.ndarray
    """The rows of `runs` that the sample holds, and that the processes were fitted to."""
    scores: tuple[np.ndarray, np.ndarray]
    """The principal components (run, pattern) of the value and of the bit."""
    processes: list[Arrays]
    members: Arrays
    device: torch.device

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)


@dataclass(frozen=True)
class Recipe:
    """All that a cell's patterns follow from, beside its own values in the `runs`."""

    runs: Tensor
    value_scores: Tensor
    margin_scores: Tensor
    latents: Tensor
    sampled: Tensor
    """The rows of those that the next two are of."""
    error_scores: Tensor
    missed: Tensor
    """The coefficients from fits that left the run out."""
    shares: Tensor
    """(channel,): the committee's."""

    @property
    def scores(self) -> tuple[Tensor, Tensor]:
        return self.value_scores, self.margin_scores


@dataclass(frozen=True)
class Halves:
    """A channel by the processes and by the committee."""

    bases: tuple[Tensor, Tensor]
    """(1 + coefficient, cell)."""
    columns: tuple[Tensor, Tensor]


def coefficients(fits: Fits) -> tuple[Regression, Tensor, Tensor]:
    """The regression, and every training run's (run, coefficient): from the whole fit, and from one without it."""
    regression, theta = _regression(fits), fits.tensor(fits.theta).float()
    fitted = torch.cat([regression(some) for some in theta.split(_RUNS_AT_ONCE)])
    held_out, start = fitted.clone(), 0
    for process in fits.processes:
        end = start + process["held_out"].shape[1]
        held_out[fits.sampled, start:end], start = fits.tensor(process["held_out"]).float(), end
    held_out[:, start:] = committee.held_out_latents(theta, regression.layers, fits.tensor(fits.folds))
    return regression, fitted, held_out


def assemble(
    fits: Fits, bases: Bases, sample: RunSample, checks: tuple[np.ndarray, RunSample] | None
) -> tuple[LowRankPath, Recipe]:
    """`checks` are the validation runs: their parameters and their fields."""
    regression, fitted, held_out = coefficients(fits)
    # A process's own scores are the truth of which its held-out predictions fall short.
    scores, both = list(map(fits.tensor, fits.scores)), halves(bases)
    smooth = sum(each.shape[1] for each in scores)
    fitted[:, :smooth], latents = torch.cat(scores, dim=1), fitted[:, smooth:]

    def errors(channel: int, regression: Regression, held_out: Tensor) -> Tensor:
        given = (both[channel], channel, sample.cells[channel])
        own = _FOLD_WEIGHT * _blend_errors(*given, held_out[fits.sampled], sample)
        if checks is None:
            return own
        return own + _blend_errors(*given, regression(fits.tensor(checks[0]).float()), checks[1])

    trials = _with_likeness(fits, regression, latents[fits.sampled], held_out)
    regression, held_out = min(trials, key=lambda trial: float(errors(0, *trial).min()))
    shares = fits.tensor(np.array([_SHARES[int(errors(c, regression, held_out).argmin())] for c in (0, 1)]))
    for own, share in zip(both, shares, strict=True):
        regression.weights[:, own.columns[0]] *= share < 1  # Processes without weights cost nothing in a draw.
    mean, (value, margin) = blended(both, shares, sample)
    missed = held_out[fits.sampled]
    typical, unit = _typical((value, margin), mean, missed, sample)

    # The held-out errors: the value's by their own principal components, the margin's by its coefficients.
    error_scores = principal_scores(_residuals(value, mean, missed, sample), _ERROR_PATTERNS)
    misses = torch.cat([error_scores.float(), (fitted[fits.sampled] - missed)[:, margin.columns]], dim=1)
    columns = fits.tensor(np.arange(misses.shape[1])).split([error_scores.shape[1], len(margin.columns)])
    basis = error_basis(value, mean, missed, error_scores, sample)
    error = Patterns(columns[0], value.cells, basis), replace(margin, columns=columns[1])
    runs, rows = fits.tensor(fits.runs), fits.tensor(fits.sampled)
    path = LowRankPath(regression, mean, (value, margin), typical, unit, runs, held_out, error, misses, rows)
    return path, Recipe(runs, scores[0], scores[1], latents, rows, error_scores, missed, shares)


def halves(bases: Bases) -> list[Halves]:
    found, (first, second) = [], (len(smooth) - 1 for smooth, _ in bases)
    for channel, own in enumerate(bases):
        smooth, sharp = (torch.arange(len(each) - 1, device=each.device) for each in own)
        found.append(Halves(own, (first * channel + smooth, first + second + sharp)))
    return found


def blended(both: list[Halves], shares: Tensor, sample: RunSample) -> tuple[Tensor, list[Patterns]]:
    """The first guess's mean (2, *tiled), and each channel's patterns. A half with no share is left out."""
    mean, guess = torch.stack([torch.full_like(sample.ice_share, -1), _CERTAIN * (2 * sample.ice_share - 1)]), []
    for channel, (own, share, cells) in enumerate(zip(both, shares.tolist(), sample.cells, strict=True)):
        parts = zip((1 - share, share), own.bases, own.columns, strict=True)
        bases, columns = zip(*((part * basis, some) for part, basis, some in parts if part), strict=True)
        mean[channel, cells] = sum(each[0] for each in bases) - float(channel == 0)
        guess.append(Patterns(torch.cat(columns), cells, torch.cat([each[1:] for each in bases])))
    return mean.unflatten(1, sample.shape), guess


def error_basis(value: Patterns, mean: Tensor, missed: Tensor, scores: Tensor, sample: RunSample) -> Tensor:
    """(pattern, cell): of the value's held-out errors, whose principal components are `scores` (run, pattern)."""
    project = (scores / scores.square().sum(dim=0)).T.float()
    return torch.cat([project @ piece for piece in _residuals(value, mean, missed, sample)], dim=1)


def _with_likeness(
    fits: Fits, regression: Regression, latents: Tensor, held_out: Tensor
) -> Iterator[tuple[Regression, Tensor]]:
    """The regression and its held-out coefficients, with each share of the value's taken from the runs' likeness."""
    scores, unseen = fits.tensor(fits.scores[0][fits.sampled]), held_out[:, -regression.latents :]
    likeness, own = Likeness.fit(latents, scores, unseen[fits.sampled], fits.blocks[fits.sampled])
    (alike := likeness(unseen))[fits.sampled] = own
    for share in _LIKENESS_SHARES:
        weights, mixed = regression.weights.clone(), held_out.clone()
        weights[:, : alike.shape[1]] *= 1 - share
        mixed[:, : alike.shape[1]].lerp_(alike, share)
        part = replace(likeness, weights=share * likeness.weights) if share else None
        yield replace(regression, weights=weights, likeness=part), mixed


def _regression(fits: Fits) -> Regression:
    centres, processes = fits.theta[fits.sampled], fits.processes
    lengths = np.reshape([each["inverse_lengths"] for each in processes], (-1, centres.shape[1]))
    weights = np.concatenate([np.empty((len(centres), 0)), *(each["weights"] for each in processes)], axis=1)
    sizes = np.array([each["weights"].shape[1] for each in processes], np.int64)
    count = min(_LATENTS, max(len(centres) // _RUNS_A_LATENT, _LATENTS // 5))
    layers = {k: fits.tensor(v) for k, v in committee.common_latents(fits.members, centres, count).items()}
    return Regression(fits.tensor(centres), fits.tensor(lengths), fits.tensor(weights), fits.tensor(sizes), layers)


def _blend_errors(both: Halves, channel: int, cells: Tensor, coefficients: Tensor, runs: RunSample) -> Tensor:
    """The error a run at each of the committee's possible shares, on runs that `coefficients` did not see."""
    some = slice(None, None, 1 + len(cells) // _CELLS_FOR_SHARES)
    truth = runs.channel(channel, cells[some])
    smooth, sharp = (
        functional.pad(coefficients[:, own], (1, 0), value=1.0) @ half[:, some]
        for half, own in zip(both.bases, both.columns, strict=True)
    )
    blends = (torch.lerp(smooth, sharp, share) for share in _SHARES)
    if channel:
        errors = [(-4 * blend * truth).sigmoid().nansum() for blend in blends]
    else:
        errors = [(blend - truth).abs_().mul_(truth.sign()).nansum() for blend in blends]
    return torch.stack(errors) / len(truth)


def _typical(guess: tuple[Patterns, ...], mean: Tensor, missed: Tensor, sample: RunSample) -> tuple[Tensor, Tensor]:
    """The guess's mean and inverse spread over the runs, and the size of its errors."""
    sums, errors, ice = mean.new_zeros(2, *mean.shape, dtype=torch.float64), mean.new_zeros(2), 0
    for coefficients, heights in zip(missed.split(_RUNS_AT_ONCE), sample.heights.split(_RUNS_AT_ONCE), strict=True):
        guesses = bounded(decode(guess, coefficients, mean[None]))
        sums += torch.stack([guesses.sum(dim=0, dtype=torch.float64), guesses.double().square().sum(dim=0)])
        value, margin = guesses.flatten(2).unbind(1)
        errors[0] += (value + 1 - heights)[heights > 0].abs().sum()
        errors[1] += (1 - margin * (2 * heights.sign() - 1))[heights.isfinite()].relu().square().sum()
        ice += int((heights > 0).sum())
    centre, squares = sums / len(missed)
    spread = (squares - centre.square()).clamp(min=0).sqrt()
    spread = spread + 0.3 * spread.square().mean(dim=(1, 2), keepdim=True).sqrt() + 1e-6
    unit = torch.stack(
        [(errors[0] / max(ice, 1)).clamp(min=1e-6), (errors[1] / sample.heights.numel()).sqrt().clamp(min=0.1)]
    )
    return torch.stack([centre, 1 / spread]).float(), unit.view(2, 1, 1)


def _residuals(value: Patterns, mean: Tensor, missed: Tensor, sample: RunSample) -> Iterator[Tensor]:
    start = 0
    for cells in sample.pieces(0):
        heights = sample.channel(0, cells)
        guessed = missed[:, value.columns] @ value.basis[:, start : start + len(cells)] + mean[0].flatten()[cells]
        yield (heights - 1 - guessed).where(heights > 0, 0)
        start += len(cells)
