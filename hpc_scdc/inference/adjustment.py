"""Regression adjustment: move each particle to where it would lie had its field matched the observation."""

import numpy as np
from scipy.special import softmax

from hpc_scdc.inference.acceptance import effective_size

_PENALTIES = np.geomspace(1e3, 1e-6, 19)
# Effective particles a feature: below the first there is no adjustment, and from the second on all of it.
_BACK_OFF = (2.0, 5.0)
# A regression must explain more than this many particles' worth of variance, or it is put down to chance.
_SINGLE_EVIDENCE, _RIDGE_EVIDENCE = 12.0, 4.0
_SURPLUS_REACH = 1.25


def adjust(theta: np.ndarray, gaps: np.ndarray, log_weights: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, float]:
    """Adjusted particles (particle, parameter), inside the unit cube. Each mode has its own regression.

    `gaps` (particle, feature) are the features of the particles' fields less those of the observation.
    Also returns the leverage: the regression's Monte Carlo variance, in units of the sample mean's.
    """
    adjusted, leverage = theta.copy(), 0.0
    for mode in np.unique(modes):
        members = modes == mode
        shifts, own = _shifts(theta[members], gaps[members].astype(float), log_weights[members])
        adjusted[members] += shifts
        leverage = max(leverage, own)
    return reflect(adjusted), leverage


def reflect(theta: np.ndarray) -> np.ndarray:
    """Fold values back into [0, 1]. Unlike clipping, this leaves a uniform sample uniform."""
    return np.where((theta >= 0) & (theta <= 1), theta, 1 - np.abs(np.mod(theta, 2) - 1))


def _shifts(theta: np.ndarray, gaps: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    weights, size = softmax(log_weights), effective_size(log_weights)
    centre = weights @ gaps
    spread = np.sqrt(weights @ (gaps - centre) ** 2)
    varying = spread > 1e-6 * spread.max(initial=0)
    strength = float(np.interp(size / (varying.sum() + 1), _BACK_OFF, (0, 1)))
    if not varying.any() or strength == 0:
        return np.zeros_like(theta), 0.0
    design, target = (gaps - centre)[:, varying] / spread[varying], -centre[varying] / spread[varying]
    deviations = theta - weights @ theta
    # One feature usually does most of the work, and should not be shrunk along with those that do little.
    first, first_leverage = _on_best_feature(deviations, design, target, weights, size)
    second, second_leverage = _on_all_features(deviations - design @ first, design, target, weights, size)
    reach = np.abs(design).max(axis=0) * _SURPLUS_REACH
    shifts = (np.clip(target, -reach, reach) - design) @ first + second
    return strength * shifts, strength**2 * float(np.maximum(first_leverage, second_leverage).max())


def _on_best_feature(
    deviations: np.ndarray, design: np.ndarray, target: np.ndarray, weights: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes (feature, parameter), at most one of a parameter's not 0, and each parameter's leverage."""
    slopes = design.T @ (weights[:, None] * deviations)
    best = np.abs(slopes).argmax(axis=0)
    chosen = np.arange(len(slopes))[:, None] == best
    chosen &= size * slopes**2 > _SINGLE_EVIDENCE * (weights @ deviations**2)
    return slopes * chosen, target**2 @ chosen


def _on_all_features(
    deviations: np.ndarray, design: np.ndarray, target: np.ndarray, weights: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and leverages by ridge regression, at each parameter's penalty of least leave-one-out error."""
    variances, axes = np.linalg.eigh(design.T @ (weights[:, None] * design))
    variances, design, target = variances.clip(min=0), design @ axes, target @ axes
    moments = design.T @ (weights[:, None] * deviations)
    shifts, leverages = np.zeros_like(deviations), np.zeros(deviations.shape[1])
    least = weights @ deviations**2 * (1 - _RIDGE_EVIDENCE / size)
    for penalty in _PENALTIES:
        inverse = 1 / (variances + penalty)
        slopes, reach = inverse[:, None] * moments, design**2 @ inverse
        residuals = (deviations - design @ slopes) / (1 - weights * reach).clip(min=1e-3)[:, None]
        errors = weights @ residuals**2
        # The line is not followed much beyond the particles that it was fitted to.
        within = min(1, _SURPLUS_REACH * np.sqrt(reach.max() / max(target**2 @ inverse, 1e-300)))
        better = errors < least
        shifts[:, better] = (within * target @ slopes + residuals - deviations)[:, better]
        leverages[better] = (within * target * inverse) ** 2 @ variances
        least = np.minimum(least, errors)
    return shifts, leverages
