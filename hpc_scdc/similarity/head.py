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

    @classmethod
    def fit(cls, features: Features, weights: np.ndarray, steps: int, seed: int, workers: Workers) -> Self:
        """The pairs may count by their `weights` (point,). The networks get at most so many `steps`."""
        inputs, folds, values = features.inputs, features.folds, list(features.values.values())

        def differences(compression: Compression) -> Callable[[np.ndarray, int], tuple[Density, np.ndarray]]:
            """Fits the likelihood's density, with some weights and steps."""
            predicted, noisy = np.split(compression(values, folds), [1], 1)
            conditions, sd = np.hstack([inputs, predicted[:, 0]]), noisy.std(axis=(0, 1))
            if (factors := features.factors(compression)) is not None:
                sd[: factors.shape[1]] /= np.median(factors.diagonal(axis1=1, axis2=2), axis=0)
            errors = standardised(noisy - predicted, factors)
            return lambda own, steps: Density.fit(conditions, errors, folds, own, steps, rng(), _LEAST_PENALTY, sd)

        def rng() -> np.random.Generator:
            """The same at every stage, so that stages differ by what was learned, and not by chance."""
            return generator(seed, Purpose.SIAMESE)

        def local_is_better() -> bool:
            """The weights leave fewer pairs in effect, so they must pay for themselves on the pairs left out."""
            with decisions.recording(aloud=False):
                fit = differences(Compression.fit(features, weights))
                gains = fit(weights, 0)[1] - fit(even, 0)[1]
            better, gain = bool(beyond_chance(gains, weights)), weights @ gains / weights.sum()
            choice = "most weight on the pairs near the particles" if better else "equal weight on all pairs"
            decisions.decided("retraining", choice, f"local weights gain {gain:.2f} nats a pair left out")
            return better

        even = np.ones(len(inputs))
        chosen = weights if np.ptp(weights) and workers.once(local_is_better, bool) else even
        compression = workers.once(lambda: Compression.fit(features, chosen), Compression)

        def fit(guide: int) -> Density:
            with decisions.about("guide" if guide else "likelihood"):
                if guide:
                    return Density.fit(inputs, compression(values, folds)[:, 1:], folds, weights, steps, rng())[0]
                return differences(compression)(chosen, steps)[0]

        return cls(compression, *workers.map(fit, 2, Density))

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


def standardised(differences: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
    """(row, draw, summary), with the first d summaries divided by each row's lower triangular factor (row, d, d)."""
    if factors is None:
        return differences
    first, rest = np.split(differences, [factors.shape[1]], axis=-1)
    solved = torch.linalg.solve_triangular(torch.from_numpy(factors), torch.from_numpy(first).mT, upper=False)
    return np.dstack([solved.mT.numpy(), rest])
