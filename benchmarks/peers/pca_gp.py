"""Principal components with one Matern ARD Gaussian process each, and a second set for the ice mask."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

COMPONENTS = 96
THRESHOLDS = (0.4, 0.45, 0.5, 0.55, 0.6)


def kernel(parameters):
    return ConstantKernel(1, (1e-3, 1e3)) * Matern(np.ones(parameters), (0.03, 300), 2.5) + WhiteKernel(0.1, (1e-6, 2))


def negative_evidence(logs, theta, score):
    """scikit-learn's objective and gradient for `kernel`, without its slow (run, run, parameter) array."""
    scale, noise, points = np.exp(logs[0]), np.exp(logs[-1]), theta / np.exp(logs[1:-1])
    gaps = 5**0.5 * cdist(points, points)
    decay = scale * np.exp(-gaps)
    signal = (1 + gaps + gaps**2 / 3) * decay
    factor, _ = lapack.dpotrf(signal + noise * np.eye(len(theta)), lower=True)
    lower, _ = lapack.dpotri(factor, lower=True)
    inverse = lower + np.tril(lower, -1).T
    weights = inverse @ score
    slope = (inverse - np.outer(weights, weights)) / 2
    pull = slope * (1 + gaps) * decay * 5 / 3
    lengths = 2 * (pull.sum(axis=1) @ points**2 - (points * (pull @ points)).sum(axis=0))
    value = score @ weights / 2 + np.log(factor.diagonal()).sum() + len(theta) * np.log(2 * np.pi) / 2
    return value, np.array([(slope * signal).sum(), *lengths, noise * slope.trace()])


def best_kernel(theta, score):
    start = kernel(theta.shape[1])
    arguments = (theta, (score - score.mean()) / (score.std() or 1))
    # Ends once a step gains a few hundredths of a nat.
    options = {"ftol": 1e-4}
    return minimize(negative_evidence, start.theta, arguments, jac=True, bounds=start.bounds, options=options).x


class Components:
    """One set of components of `maps` (run, cell). The kernels are fitted to the first `training` runs."""

    def __init__(self, theta, maps, training, kernels=None):
        self.pca = PCA(min(COMPONENTS, training - 1, maps.shape[1]), random_state=0).fit(maps[:training])
        self.theta, self.scores = theta, self.pca.transform(maps).astype(np.float64)
        if kernels is None:
            kernels = np.array([best_kernel(theta[:training], score) for score in self.scores[:training].T])
        self.kernels = kernels
        self.condition(training, len(kernels))

    def condition(self, runs, count):
        """Predict with `count` components, from the first `runs` runs."""
        start = kernel(self.theta.shape[1])
        self.processes = [
            GaussianProcessRegressor(start.clone_with_theta(logs), optimizer=None, normalize_y=True).fit(
                self.theta[:runs], score
            )
            for logs, score in zip(self.kernels[:count], self.scores[:runs].T, strict=False)
        ]

    def predict_scores(self, theta):
        return np.stack([process.predict(theta) for process in self.processes], axis=1)

    def maps(self, scores):
        return self.pca.mean_ + scores.astype(np.float32) @ self.pca.components_[: scores.shape[1]]

    def truncations(self, theta):
        """The predicted maps with 1, 2, ... components."""
        scores = self.predict_scores(theta)
        return (self.maps(scores[:, : count + 1]) for count in range(scores.shape[1]))


@dataclass(frozen=True)
class PcaGp:
    value: Components
    mask: Components
    threshold: float
    validation: dict
    """The errors on the validation runs, before they were added to the fit."""

    def predict(self, theta):
        """The value and the ice mask (row, cell). The value is unmasked, which lowers its MAE."""
        value, mask = (part.maps(part.predict_scores(theta)) for part in (self.value, self.mask))
        return value.clip(min=0), mask > self.threshold


def fit(theta, fields, training, kernels=(None, None)):
    """Fit to the first `training` rows of `fields` (run, cell), tune on the rest, then condition on all."""
    value = Components(theta, fields, training, kernels[0])
    mask = Components(theta, (fields > 0).astype(np.float32), training, kernels[1])
    truth, ice = fields[training:], fields[training:] > 0
    errors = [np.abs(maps.clip(min=0) - truth)[ice].mean() for maps in value.truncations(theta[training:])]
    wrong = np.array([[((maps > t) != ice).mean() for t in THRESHOLDS] for maps in mask.truncations(theta[training:])])
    count, threshold = np.unravel_index(wrong.argmin(), wrong.shape)
    value.condition(len(theta), np.argmin(errors) + 1)
    mask.condition(len(theta), count + 1)
    return PcaGp(value, mask, THRESHOLDS[threshold], {"mae": float(min(errors)), "mask_error": float(wrong.min())})
