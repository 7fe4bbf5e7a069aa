"""From the features of emulated fields to those that a real run would have.

However good the emulator, features fitted to real runs answer differently to its fields. The bridge is a
regression of the real runs' cross-validated features on the emulated ones, and adds what it leaves over.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_PENALTIES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 1e3)
_NEIGHBOURS = 80


def polynomials(theta: np.ndarray) -> np.ndarray:
    """(row, 2 * parameter): each parameter's first two Legendre polynomials, of unit variance under the prior."""
    centred = 2 * theta - 1
    return np.concatenate([3**0.5 * centred, 5**0.5 * (1.5 * centred**2 - 0.5)], axis=1)


@dataclass(frozen=True)
class Bridge:
    slopes: np.ndarray
    """(1 + output + 2 * parameter, output)."""
    leftovers: np.ndarray
    """(run, output): each real run's residual, less the part that the draws' own scatter supplies."""
    places: np.ndarray
    """(run, output): the runs' emulated features, over `spread`, to find a field's neighbours."""
    spread: np.ndarray
    shortfall: np.ndarray
    """(output,): the sd of more noise, where draws at new points would otherwise be surer than real runs."""

    @classmethod
    def fit(cls, real: np.ndarray, emulated: np.ndarray, theta: np.ndarray, folds: np.ndarray) -> Self:
        """`real` is (run, output) and `emulated` (run, draw, output), both from fits that left the run out."""
        draws, outputs = emulated.shape[1:]
        mean = emulated.mean(axis=1, dtype=np.float64)
        design = _design(mean, theta)
        slopes, residuals = _regress(design, real - mean, folds, theta.shape[1])
        slopes[1 : 1 + outputs] += np.eye(outputs)

        scatter = (emulated - mean[:, None]).reshape(-1, outputs) @ slopes[1 : 1 + outputs]
        # The residuals hold 1 / K of the draws' scatter as well, from the mean that they were fitted to.
        supplied = scatter.T @ scatter / (len(real) * (draws - 1)) * (1 + 1 / draws)
        spread = np.where(mean.std(axis=0) > 0, mean.std(axis=0), 1)
        # Outputs that are mostly noise say nothing of what kind of field this is.
        spread = spread / np.clip(1 - residuals.var(axis=0) / np.maximum(real.var(axis=0), 1e-30), 1e-3, 1)
        return cls(slopes, _take_off(residuals, supplied), mean / spread, spread, np.zeros(outputs))

    def topped_up(
        self, real: np.ndarray, theta: np.ndarray, fresh: np.ndarray, points: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """So that each parameter's estimate scatters no less for `fresh` draws at `points` than for the runs.

        The bridge was fitted to draws from parts of the emulator, each without some runs. The whole is steadier.
        """
        lacking = _scatter(real, theta) - _scatter(self.cross(fresh, points, rng), points)
        lacking[theta.shape[1] :] = 0
        return replace(self, shortfall=np.sqrt(lacking.clip(min=0)))

    def cross(self, linear: np.ndarray, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Features (field, output) of emulated fields, as real runs at `theta` might have them."""
        distances = np.square(self.places).sum(axis=1) - 2 * (linear / self.spread) @ self.places.T
        count = min(_NEIGHBOURS, len(self.places))
        neighbours = np.argsort(distances, axis=1)[:, :count]
        # Like fields have like errors. Two with random signs keep the tails, and are never the same twice.
        chosen = np.take_along_axis(neighbours, rng.integers(count, size=(len(linear), 2)), axis=1)
        angles = rng.uniform(0, 2 * np.pi, (len(linear), 1))
        leftover = np.cos(angles) * self.leftovers[chosen[:, 0]] + np.sin(angles) * self.leftovers[chosen[:, 1]]
        leftover += self.shortfall * rng.standard_normal(leftover.shape)
        return (_design(linear, theta) @ self.slopes + leftover).astype(np.float32)


def _design(linear: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((len(linear), 1)), linear, polynomials(theta)], axis=1)


def _scatter(linear: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(output,): the variance that polynomials in the parameters leave."""
    design = _design(linear[:, :0], theta)
    slopes, _, rank, _ = np.linalg.lstsq(design, linear)
    return np.square(linear - design @ slopes).sum(axis=0) / max(len(linear) - rank, 1)


def _regress(
    design: np.ndarray, targets: np.ndarray, folds: np.ndarray, parameters: int
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge slopes, and cross-validated residuals. An output's own feature and parameter are hardly penalised."""
    outputs = targets.shape[1]
    centre, scale = design.mean(axis=0), design.std(axis=0)
    scale = np.where(scale > 1e-9, scale, np.inf)
    scaled = (design - centre) / scale
    scaled[:, 0] = 1
    gram, moments = scaled.T @ scaled, scaled.T @ targets
    parts = [(rows, scaled[rows].T @ scaled[rows]) for rows in (folds == fold for fold in np.unique(folds))]
    grams = np.stack([gram - own for _, own in parts])

    slopes, residuals = np.zeros((design.shape[1], outputs)), targets.copy()
    for output, target in enumerate(targets.T):
        own = [0, 1 + output] + ([1 + outputs + output] if output < parameters else [])
        sides = np.stack([moments[:, output] - scaled[rows].T @ target[rows] for rows, _ in parts])
        for penalty in _PENALTIES:
            diagonal = np.full(design.shape[1], penalty * len(design))
            diagonal[own] = _PENALTIES[0] * len(design)
            fits = np.linalg.solve(grams + np.diag(diagonal), sides[..., None])[..., 0]
            missed = target.copy()
            for (rows, _), fit in zip(parts, fits, strict=True):
                missed[rows] -= scaled[rows] @ fit
            if missed @ missed < residuals[:, output] @ residuals[:, output]:
                residuals[:, output] = missed
                slopes[:, output] = np.linalg.solve(gram + np.diag(diagonal), moments[:, output])
    intercepts = slopes[0] - (centre / scale) @ slopes
    slopes = slopes / scale[:, None]
    slopes[0] = intercepts
    return slopes, residuals


def _take_off(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The residuals, shrunk so that their covariance is less by `covariance`, in each direction that allows it."""
    scale = np.sqrt(np.square(residuals).mean(axis=0)).clip(min=1e-12)
    scaled = residuals / scale
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    keep = variances > 1e-9
    whiten, colour = axes[:, keep] / np.sqrt(variances[keep]), (axes[:, keep] * np.sqrt(variances[keep])).T
    shares, directions = np.linalg.eigh(whiten.T @ (covariance / np.outer(scale, scale)) @ whiten)
    return scaled @ whiten @ (directions * np.sqrt((1 - shares).clip(min=0))) @ directions.T @ colour * scale
