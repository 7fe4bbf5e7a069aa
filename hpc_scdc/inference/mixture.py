"""Gaussians fitted to the particles, and Metropolis proposals that leave them unchanged.

Points are normal scores: each parameter's prior quantile through the probit. There every prior is N(0, I).
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

# So many proposals come from the prior itself, and no mode is ever out of reach.
_PRIOR_SHARE = 0.05
_MOST_COMPONENTS = 4  # Two modes and a bend; the small steps do the rest.
# A proposal that is too narrow strands the particles in its tails.
_WIDENING = 1.1


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    means: np.ndarray
    """(component, parameter)."""
    factors: np.ndarray
    """The covariances' Cholesky factors."""

    @classmethod
    def prior(cls, parameters: int) -> Self:
        return cls(np.ones(1), np.zeros((1, parameters)), np.eye(parameters)[None])

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.Generator) -> Self:
        """As many components as the Bayesian information criterion supports, and last the prior."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        distinct, parameters = np.unique(points, axis=0), points.shape[1]
        centre, scale = points.mean(axis=0), points.std(axis=0) + 1e-9
        scaled = (points - centre) / scale
        shares, means, covariances = np.ones(1), np.zeros((1, parameters)), (scaled.T @ scaled / len(scaled))[None]
        size = (parameters + 1) * (parameters + 2) / 2 * np.log(len(distinct))
        least = (
            size + len(distinct) * np.linalg.slogdet(2 * np.pi * np.e * (covariances[0] + 1e-6 * np.eye(parameters)))[1]
        )
        # A component needs some ten particles a parameter.
        for count in range(2, min(len(distinct) // (10 * parameters + 20), _MOST_COMPONENTS) + 1):
            with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
                fit = GaussianMixture(count, tol=1e-2, init_params="k-means++", random_state=rng.integers(2**31)).fit(
                    scaled
                )
            if (criterion := count * size - 2 * len(distinct) * fit.lower_bound_) >= least:
                break
            least, shares, means, covariances = criterion, fit.weights_, fit.means_, fit.covariances_
        # A handful of particles spans too few directions.
        doubt = 1e-8 + np.minimum((parameters / (len(distinct) * shares[:, None, None])) ** 4, 1)
        factors = scale[:, None] * np.linalg.cholesky(_WIDENING * covariances + doubt * np.eye(parameters))
        prior = cls.prior(parameters)
        return cls(
            np.append((1 - _PRIOR_SHARE) * shares, _PRIOR_SHARE),
            np.concatenate([centre + scale * means, prior.means]),
            np.concatenate([factors, prior.factors]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        return self.means[chosen] + self._noise(chosen, rng)

    def step(self, points: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
        """A preconditioned Crank-Nicolson step of `size` up to 1, within a component that each point may be from."""
        chances = softmax(self._log_components(points), axis=1).cumsum(axis=1)
        chosen = (chances[:, :-1] < rng.random((len(points), 1))).sum(axis=1)
        centres = self.means[chosen]
        return centres + np.sqrt(1 - size**2) * (points - centres) + size * self._noise(chosen, rng)

    def log_prior_ratio(self, points: np.ndarray) -> np.ndarray:
        """log p - log q. Both kinds of proposal are reversible for q, so this is their whole Hastings term."""
        return -0.5 * np.square(points).sum(axis=1) - logsumexp(self._log_components(points), axis=1)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(point, component): squared, in each component's standard deviations."""
        gaps = points - self.means[:, None]
        return np.square(gaps @ np.linalg.inv(self.factors).mT).sum(axis=2).T

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(chosen), self.means.shape[1]))
        return (noise @ self.factors.mT)[chosen, np.arange(len(chosen))]

    def _log_components(self, points: np.ndarray) -> np.ndarray:
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.shares) - volumes - 0.5 * self.distances(points)
