"""The multivariate Student-t of mean 0, with its scale matrix shrunk and its tails chosen by cross-validation."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from hpc_scdc.stats.folds import members_of
from hpc_scdc.stats.student_ranges import log_chance_inside

_SHRINKAGES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
_LEAST_VARIANCE = 1e-4  # What shrinkage adds to each of the errors', which are of order 1.
_FREEDOM, _INFLATION = (2.5, 1e5), (0.1, 100.0)  # The first runs from tails that still have a variance to a Gaussian's.
# In nats, over all the rows. Tails that gain less are chance, and would flatten a posterior at a bound.
_EVIDENCE_FOR_TAILS = 8.0


@dataclass(frozen=True)
class StudentT:
    """p(e) is proportional to |W| (1 + |e W|^2 / nu)^(-(nu + d) / 2), in d dimensions."""

    whiten: np.ndarray
    """W, (d, d). It is upper triangular, so that its first rows and columns are those of the first errors alone."""
    freedom: float
    """nu."""

    @classmethod
    def fit(cls, errors: np.ndarray, folds: np.ndarray, weights: np.ndarray) -> tuple[Self, np.ndarray]:
        """From `errors` (row, d) with `weights` that sum to 1. Also gives each row's log density by the other folds.

        The scale matrix S comes from three rounds of expectation and maximisation (Liu and Rubin 1995), and is shrunk
        towards its diagonal. The shrinkage, nu and a factor on S maximise the likelihood of the folds left out.
        """
        size, parts = errors.shape[1], members_of(folds)
        freedom, robust = _FREEDOM[1], weights

        def cost(logs: np.ndarray, distances: np.ndarray) -> float:
            """Minus the mean log density but for |W|, at the logs of nu and of the factor."""
            return size / 2 * logs[1] - weights @ _log_kernel(distances / math.exp(logs[1]), math.exp(logs[0]), size)

        for _ in range(3):
            scatters = [(errors[rows].T * robust[rows]) @ errors[rows] for rows in parts]
            whole, trials, start = np.sum(scatters, axis=0), [], np.array([math.log(min(freedom, 100)), 0.0])
            for shrinkage in _SHRINKAGES:
                distances, volumes = np.zeros((2, len(errors)))
                for rows, own in zip(parts, scatters, strict=True):
                    whiten = _whitener((whole - own) / max(1 - weights[rows].sum(), 1e-9), shrinkage)
                    distances[rows] = np.square(errors[rows] @ whiten).sum(axis=1)
                    volumes[rows] = np.log(whiten.diagonal()).sum()
                trials.append((cost(start, distances) - weights @ volumes, shrinkage, distances, volumes))
            _, shrinkage, distances, volumes = min(trials, key=lambda trial: trial[0])
            tailed = minimize(cost, start, (distances,), "L-BFGS-B", bounds=np.log([_FREEDOM, _INFLATION])).x
            gaussian = np.log([_FREEDOM[1], max(weights @ distances / max(size, 1), _INFLATION[0])])
            gain = (cost(gaussian, distances) - cost(tailed, distances)) / (weights @ weights)
            freedom, inflation = np.exp(tailed if gain > _EVIDENCE_FOR_TAILS else gaussian)
            robust = weights * (freedom + size) / (freedom + distances / inflation)
        held_out = _log_kernel(distances / inflation, freedom, size) + volumes - size / 2 * math.log(inflation)
        return cls(_whitener(whole, shrinkage) / math.sqrt(inflation), float(freedom)), held_out

    def log_density(self, errors: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """(row,), for `errors` (row, d). The last of them are integrated over `half_widths` (row, range) either way."""
        size = errors.shape[1] - half_widths.shape[1]
        whitened = errors[:, :size] @ self.whiten[:size, :size]
        logs = _log_kernel(np.square(whitened).sum(axis=1), self.freedom, size)
        logs += np.log(self.whiten.diagonal()[:size]).sum()
        if not half_widths.shape[1]:
            return logs
        low, high = errors[:, size:] - half_widths, errors[:, size:] + half_widths
        return logs + log_chance_inside(low, high, whitened, np.linalg.inv(self.whiten).T, self.freedom)

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(np.linalg.inv(self.whiten), axis=0) * math.sqrt(self.freedom / (self.freedom - 2))

    @property
    def is_gaussian(self) -> bool:
        return self.freedom > _FREEDOM[1] / 2


def _whitener(scatter: np.ndarray, shrinkage: float) -> np.ndarray:
    variances = np.diag(scatter.diagonal() + _LEAST_VARIANCE)
    return np.triu(np.linalg.inv(np.linalg.cholesky((1 - shrinkage) * scatter + shrinkage * variances)).T)


def _log_kernel(distances: np.ndarray, freedom: float, size: int) -> np.ndarray:
    """The log density at squared Mahalanobis distances, without log |W|."""
    constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return constant - (freedom + size) / 2 * np.log1p(distances / freedom)
