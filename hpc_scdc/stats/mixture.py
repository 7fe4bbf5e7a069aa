"""A mixture of Gaussians, fitted by expectation and maximisation (Dempster, Laird and Rubin 1977)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_ROUNDS, _SETTLED, _JITTER = 100, 1e-2, 1e-6  # The second is in nats a point.


@dataclass(frozen=True)
class GaussianMixture:
    """Its log densities leave out the constant (2 pi)^(-d/2)."""

    shares: np.ndarray
    means: np.ndarray
    """(component, d)."""
    factors: np.ndarray
    """The covariances' Cholesky factors."""

    @classmethod
    def of_groups(
        cls, points: np.ndarray, chances: np.ndarray, background: np.ndarray | None = None
    ) -> tuple[Self, float]:
        """From `points` (point, d) and a start for their `chances` (point, component); and the mean log density.

        `background` (point,) is the log density of one more component, which is fixed. It has what share is left.
        """
        last = -np.inf
        for _ in range(_ROUNDS):
            sizes = chances.sum(axis=0) + 1e-12
            means = chances.T @ points / sizes[:, None]
            gaps = points - means[:, None]
            covariances = (gaps * chances.T[..., None]).mT @ gaps / sizes[:, None, None]
            factors = np.linalg.cholesky(covariances + _JITTER * np.eye(points.shape[1]))
            mixture = cls(sizes / len(points), means, factors)
            totals = mixture.log_density(points, background)
            chances, gain, last = (
                np.exp(mixture.log_components(points) - totals[:, None]),
                totals.mean() - last,
                totals.mean(),
            )
            if gain < _SETTLED:
                break
        return mixture, float(last)

    @property
    def share_left(self) -> float:
        return max(1 - float(self.shares.sum()), 1e-12)

    def log_density(self, points: np.ndarray, background: np.ndarray | None = None) -> np.ndarray:
        own = np.logaddexp.reduce(self.log_components(points), axis=1)
        return np.asarray(own if background is None else np.logaddexp(own, np.log(self.share_left) + background))

    def log_components(self, points: np.ndarray) -> np.ndarray:
        """(point, component), each times its share."""
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.shares) - volumes - 0.5 * self.distances(points)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(point, component): squared, in each component's standard deviations."""
        gaps = points - self.means[:, None]
        return np.square(gaps @ np.linalg.inv(self.factors).mT).sum(axis=2).T


def component_cost(count: int, dimensions: int) -> float:
    """What the Bayesian information criterion asks of one more component, in nats a point for `count` points."""
    return float((dimensions + 1) * (dimensions + 2) / 4 * np.log(count) / count)


def first_groups(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(point, group), 1 for a point's own. Each is round a point that is likely to be far from those before."""
    squares = [np.square(points - rng.choice(points)).sum(axis=1)]
    for _ in range(count - 1):
        nearest = np.min(squares, axis=0) + 1e-300
        trials = np.square(points - rng.choice(points, 3, p=nearest / nearest.sum())[:, None]).sum(axis=2)
        squares.append(trials[np.minimum(trials, nearest).sum(axis=1).argmin()])
    return np.eye(count)[np.argmin(squares, axis=0)]
