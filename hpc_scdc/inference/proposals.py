"""Step 2: where each stage's proposals come from. All work in the unit cube."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import multivariate_normal, truncnorm

from hpc_scdc.inference.acceptance import effective_size, resample

_PRIOR_SHARE = 0.1
_MOST_COMPONENTS = 4
_WIDENING = 1.1
# Components whose centres lie this many standard deviations apart hardly overlap.
_SEPARATION = 5.0


@dataclass(frozen=True)
class Perturbation:
    """The published proposal: a parent chosen by its similarity, plus N(0, sd^2 I), kept inside the prior."""

    parents: np.ndarray
    log_similarity: np.ndarray
    sd: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        # Step 3 sends a proposal outside the cube back to step 2. Drawn directly, that is a parent
        # weighted by its chance of staying inside, and then a truncated normal.
        low, high = -self.parents / self.sd, (1 - self.parents) / self.sd
        chances = softmax(self.log_similarity + np.log(ndtr(high) - ndtr(low)).sum(axis=1))
        chosen = rng.choice(len(self.parents), count, p=chances)
        steps = truncnorm.ppf(rng.random(low[chosen].shape), low[chosen], high[chosen])
        return np.clip(self.parents[chosen] + self.sd * steps, 0, 1)

    def log_prior_ratio(self, theta: np.ndarray) -> np.ndarray:
        """The published sampler has no importance weights."""
        return np.zeros(len(theta))


@dataclass(frozen=True)
class Mixture:
    """Gaussians in probit space, where the prior is N(0, I) and has no edges to fall over."""

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def prior(cls, parameters: int) -> Self:
        return cls(np.ones(1), np.zeros((1, parameters)), np.eye(parameters)[None])

    @classmethod
    def fit(cls, theta: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Self:
        """As many components as the Bayesian information criterion supports."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        size, parameters = max(2, round(effective_size(log_weights))), theta.shape[1]
        points = probit(theta[resample(log_weights, size, rng)])
        most = int(np.clip(size // (10 * parameters + 20), 1, _MOST_COMPONENTS))
        with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
            fits = [
                GaussianMixture(count, reg_covar=1e-8, tol=1e-2, random_state=rng.integers(2**31)).fit(points)
                for count in range(1, most + 1)
            ]
        best = min(fits, key=lambda fit: fit.bic(points))
        # Correlations from few particles are mostly noise, and a handful says nothing even of the width.
        members = (size * best.weights_)[:, None, None]
        trust = members / (members + 2 * parameters)
        covariances = best.covariances_ * (trust + (1 - trust) * np.eye(parameters))
        return cls(best.weights_, best.means_, covariances + np.eye(parameters) / (1 + members) ** 2)

    def defensive(self) -> "Mixture":
        """A little wider, and mixed with the prior: no weight exceeds 10, and no mode is ever out of reach."""
        prior = self.prior(self.means.shape[1])
        return Mixture(
            np.append((1 - _PRIOR_SHARE) * self.shares, _PRIOR_SHARE),
            np.concatenate([self.means, prior.means]),
            np.concatenate([_WIDENING * self.covariances, prior.covariances]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.means.shape[1], 1))
        return ndtr(self.means[chosen] + (np.linalg.cholesky(self.covariances)[chosen] @ noise)[..., 0])

    def log_prior_ratio(self, theta: np.ndarray) -> np.ndarray:
        """log p(theta) - log q(theta). The probit's Jacobian cancels."""
        prior = self.prior(theta.shape[1])
        return prior._log_components(theta)[0] - logsumexp(self._log_components(theta), axis=0)

    def modes(self, theta: np.ndarray) -> np.ndarray:
        """A label for each particle, shared by all components that are not clearly apart."""
        gaps = self.means[:, None] - self.means[None]
        pooled = (self.covariances[:, None] + self.covariances[None]) / 2
        distances = np.einsum("abi,abi->ab", gaps, np.linalg.solve(pooled, gaps[..., None])[..., 0])
        labels = connected_components(distances < _SEPARATION**2, directed=False)[1]
        return labels[self._log_components(theta).argmax(axis=0)]

    def _log_components(self, theta: np.ndarray) -> np.ndarray:
        points = probit(theta)
        parts = zip(self.shares, self.means, self.covariances, strict=True)
        return np.stack(
            [np.log(share) + np.atleast_1d(multivariate_normal(m, c).logpdf(points)) for share, m, c in parts]
        )


Proposal = Mixture | Perturbation


def probit(theta: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(theta, 1e-15, 1 - 1e-15))
