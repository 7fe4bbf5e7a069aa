"""Gaussians fitted to the particles, and Metropolis proposals that leave them unchanged.

Points are normal scores: each parameter's prior quantile through the probit. There every prior is N(0, I).
"""

from typing import Self

import numpy as np
from scipy.special import softmax

from hpc_scdc.stats.mixture import GaussianMixture, component_cost, first_groups

# So many proposals come from the prior itself, and no mode is ever out of reach.
_PRIOR_SHARE = 0.05
_MOST_COMPONENTS = 4  # Two modes and a bend; the small steps do the rest.
# A proposal that is too narrow strands the particles in its tails.
_WIDENING = 1.1
_MOST_POINTS = 4000  # More would hardly improve a proposal, and every other rank waits for it.


class Mixture(GaussianMixture):
    @classmethod
    def prior(cls, parameters: int) -> Self:
        return cls(np.ones(1), np.zeros((1, parameters)), np.eye(parameters)[None])

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.Generator) -> Self:
        """As many components as the Bayesian information criterion supports, and last the prior."""
        points = rng.permutation(points)[:_MOST_POINTS] if len(points) > _MOST_POINTS else points
        distinct, parameters = len(np.unique(points.sum(axis=1))), points.shape[1]
        centre, scale = points.mean(axis=0), points.std(axis=0) + 1e-9
        scaled = (points - centre) / scale
        best, fit = cls.of_groups(scaled, np.ones((len(scaled), 1)))
        # A component needs some ten particles a parameter.
        for count in range(2, min(distinct // (10 * parameters + 20), _MOST_COMPONENTS) + 1):
            trial, better = cls.of_groups(scaled, first_groups(scaled, count, rng))
            if better - fit <= component_cost(distinct, parameters):
                break
            best, fit = trial, better
        shares, means, covariances = best.shares, best.means, best.factors @ best.factors.mT
        # A handful of particles spans too few directions.
        doubt = 1e-8 + np.minimum((parameters / (distinct * shares[:, None, None])) ** 4, 1)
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
        chances = softmax(self.log_components(points), axis=1).cumsum(axis=1)
        chosen = (chances[:, :-1] < rng.random((len(points), 1))).sum(axis=1)
        centres = self.means[chosen]
        return centres + np.sqrt(1 - size**2) * (points - centres) + size * self._noise(chosen, rng)

    def log_prior_ratio(self, points: np.ndarray) -> np.ndarray:
        """log p - log q. Both kinds of proposal are reversible for q, so this is their whole Hastings term."""
        return -0.5 * np.square(points).sum(axis=1) - self.log_density(points)

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(chosen), self.means.shape[1]))
        return (noise @ self.factors.mT)[chosen, np.arange(len(chosen))]
