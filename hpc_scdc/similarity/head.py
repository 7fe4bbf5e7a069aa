"""The Siamese network's head: the density of the observation's summaries, given those of the emulator's prediction.

    q(s(y) - s(m(theta)) | theta, s(m(theta)))

One density holds all quantities, so that errors which they share count once. Beside it is the *guide*, q(s(y) | theta),
which is wider but needs no emulator.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc import decisions
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.density import Density
from hpc_scdc.similarity.projections import Projections, most_summaries
from hpc_scdc.stats.folds import beyond_chance
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.stats.student import StudentT
from hpc_scdc.workers import Workers

# A prediction that left a run out shifts slightly against that run's own error. With a smaller ridge penalty, huge
# and opposite slopes on theta and on the prediction would read that error.
_LEAST_PENALTY = 3e-3


@dataclass(frozen=True)
class Features:
    """Of the pairs that the head learns from."""

    values: Mapping[str, np.ndarray]
    """By quantity, (point, draw, feature). Draw 0 is the prediction's, and the others are noisy."""
    raw: Collection[str]
    """The quantities whose features are just their measured values."""
    ranges: int
    """How many of the quantities, which come last, are observed as ranges."""
    inputs: np.ndarray
    """(point, input)."""
    folds: np.ndarray
    most_values: int
    """Up to so many values need no projection."""
    factors: Callable[["Compression"], np.ndarray | None]
    """Gives the Cholesky factors (point, d, d) of the covariance that is expected of the first d summaries, if any."""

    def differences(self, compression: "Compression", held_out: bool = True) -> tuple[np.ndarray, ...]:
        """The likelihood's conditions (point, condition), its errors (point, draw, summary), and the summaries' sd."""
        predicted, noisy = np.split(compression(list(self.values.values()), self.folds if held_out else None), [1], 1)
        sd = noisy.std(axis=(0, 1))
        if (factors := self.factors(compression)) is not None:
            sd[: factors.shape[1]] /= np.median(factors.diagonal(axis1=1, axis2=2), axis=0)
        return np.hstack([self.inputs, predicted[:, 0]]), standardised(noisy - predicted, factors), sd


@dataclass(frozen=True)
class Compression:
    """From each quantity's features to the summaries. Whatever has too many values is replaced by its projections."""

    each: tuple[Projections, ...]
    joint: Projections
    """Of all but the ranges, which stay as they are."""

    @classmethod
    def fit(cls, features: Features, weights: np.ndarray) -> Self:
        folds, (_, width) = features.folds, features.inputs.shape

        def projections(name: str, signal: Tensor, noisy: Tensor, most: int) -> Projections:
            if signal.shape[-1] <= max(most, features.most_values):
                return Projections.identity(signal.shape[-1])
            # In units of their spread, since the quantities' own units differ.
            centre, sd = signal.mean(dim=0), (sd := noisy.std(dim=(0, 1))).where(sd > 0, torch.inf)
            found = Projections.fit((signal - centre) / sd, (noisy - signal[:, None]) / sd, folds, most, weights)
            evidence = f"they hold {found.captured:.1%} of the signal"
            decisions.decided(f"{name}, summaries", f"{len(found)} projections of {len(sd)} values", evidence)
            return Projections(centre, found.filters / sd[:, None], found.captured)

        each, parts = [], []
        for name, values in zip(features.values, map(torch.from_numpy, features.values.values()), strict=True):
            most = most_summaries(width) if name in features.raw else values.shape[-1]
            each.append(projections(name, values[:, 0], values[:, 1:], most))
            parts.append(each[-1].held_out(values, folds))
        joined = torch.cat(parts[: len(parts) - features.ranges] or [parts[0][..., :0]], dim=-1)
        # A map's features need not follow the prediction's: an emulator has no roughness. So the signal is regressed.
        conditions, noisy = np.hstack([features.inputs, joined[:, 0]]), joined[:, 1:]
        signal = Ridge.fit(conditions, noisy.mean(dim=1).numpy(), folds).predict(conditions)
        # Quantities mostly tell of the same inputs, so together they need few more summaries than one of them.
        return cls(
            tuple(each), projections("all quantities", torch.from_numpy(signal), noisy, max(width + 4, *map(len, each)))
        )

    def __call__(self, features: Sequence[np.ndarray], folds: np.ndarray | None = None) -> np.ndarray:
        """(point, ..., summary). With `folds` (point,), each is by the fits that left its fold out."""

        def applied(part: Projections, values: torch.Tensor) -> torch.Tensor:
            return part(values) if folds is None else part.held_out(values, folds)

        joined = torch.cat(list(map(applied, self.each, map(torch.from_numpy, features))), dim=-1)
        count = len(self.joint.centre)
        return torch.cat([applied(self.joint, joined[..., :count]), joined[..., count:]], dim=-1).numpy()

    def of_changes(self, changes: Sequence[np.ndarray]) -> np.ndarray:
        """(..., summary): how much all summaries but the ranges change, when the features change by so much."""
        pairs = zip(self.each, map(torch.from_numpy, changes), strict=True)
        joined = torch.cat([change @ part.filters[-1] for part, change in pairs], dim=-1)
        return (joined[..., : len(self.joint.centre)] @ self.joint.filters[-1]).numpy()


@dataclass(frozen=True)
class Head:
    compression: Compression
    density: Density
    guide: Density
    retrained: bool
    """Whether the guide is local."""
    weights: np.ndarray | None
    """(point,): those of the density's pairs, unless they were equal."""

    @classmethod
    def fit(cls, features: Features, weights: np.ndarray, steps: tuple[int, int], seed: int, workers: Workers) -> Self:
        """The pairs may count by `weights` (point,). The density's and the guide's networks get at most `steps`."""
        inputs, folds, even = features.inputs, features.folds, np.ones(len(weights))
        retrained = bool(np.ptp(weights))
        local = retrained and workers.once(lambda: weights_pay(features, weights, None, seed), bool)
        compression = workers.once(lambda: Compression.fit(features, weights if local else even), Compression)

        def fit(guide: int) -> Density:
            # The same at every stage, so that stages differ by what was learned, and not by chance.
            rng = generator(seed, Purpose.SIAMESE)
            with decisions.about("guide" if guide else "likelihood"):
                if guide:
                    noisy = compression(list(features.values.values()), folds)[:, 1:]
                    return Density.fit(inputs, noisy, folds, weights, steps[1], rng)[0]
                conditions, errors, sd = features.differences(compression)
                own = weights if local else even
                return Density.fit(conditions, errors, folds, own, steps[0], rng, _LEAST_PENALTY, sd)[0]

        density, guide = workers.map(fit, 2, Density)
        return cls(compression, density, guide, retrained, weights if local else None)

    def misfits(self, fresh: Features, seed: int) -> bool:
        """Whether a density that is fitted to some `fresh` pairs alone predicts them better, when they are left out.

        It is a linear one of this one's whitened errors, and so need learn only what is wrong with those.
        """
        conditions, errors, _ = fresh.differences(self.compression, held_out=False)
        points, draws, size = errors.shape
        white = self.density.whitened(conditions.repeat(draws, axis=0), errors.reshape(points * draws, size))
        present = StudentT(np.eye(size), self.density.errors.freedom).log_density(white, white[:, :0])
        with decisions.recording(aloud=False):
            given = fresh.folds, np.ones(points), 0, generator(seed, Purpose.SIAMESE), _LEAST_PENALTY
            gains = Density.fit(conditions, white.reshape(errors.shape), *given)[1]
        gains -= present.reshape(points, draws).mean(axis=1)
        better = bool(beyond_chance(gains))
        evidence = f"on {points} fresh pairs at the particles, a local fit gains {gains.mean():.2f} nats a pair"
        decisions.decided("the likelihood", "retrained" if better else "final", evidence)
        return better

    def log_likelihood(
        self,
        inputs: np.ndarray,
        predicted: np.ndarray,
        observed: np.ndarray,
        half_widths: np.ndarray,
        factors: np.ndarray | None,
    ) -> np.ndarray:
        """(row,), for summaries `predicted` (row, summary) at `inputs` (row, input), and `observed` (1, summary)."""
        errors = standardised((observed - predicted)[:, None], factors)[:, 0]
        volumes = 0 if factors is None else np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return self.density.log_density(np.hstack([inputs, predicted]), errors, half_widths) - volumes


def weights_pay(features: Features, weights: np.ndarray, present: np.ndarray | None, seed: int) -> bool:
    """Whether local `weights` (point,) predict the pairs left out better than the `present` ones, or equal ones."""
    with decisions.recording(aloud=False):
        conditions, errors, sd = features.differences(Compression.fit(features, weights))
        rng, folds = generator(seed, Purpose.SIAMESE), features.folds
        new, old = (
            Density.fit(conditions, errors, folds, each, 0, rng, _LEAST_PENALTY, sd)[1]
            for each in (weights, np.ones(len(weights)) if present is None else present)
        )
    better, gain = bool(beyond_chance(new - old, weights)), weights @ (new - old) / weights.sum()
    kept = "equal weight on all pairs" if present is None else "the weights stay as they are"
    choice = "most weight on the pairs near the particles" if better else kept
    decisions.decided("retraining", choice, f"local weights gain {gain:.2f} nats a pair left out")
    return better


def standardised(differences: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
    """(row, draw, summary), with the first d summaries divided by each row's lower triangular factor (row, d, d)."""
    if factors is None:
        return differences
    first, rest = np.split(differences, [factors.shape[1]], axis=-1)
    solved = torch.linalg.solve_triangular(torch.from_numpy(factors), torch.from_numpy(first).mT, upper=False)
    return np.dstack([solved.mT.numpy(), rest])
