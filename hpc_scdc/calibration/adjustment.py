"""Regression adjustment: move each particle to where it would lie had its field matched the observation."""

import numpy as np
from scipy.special import softmax

from hpc_scdc.calibration.weights import effective_size

_PENALTIES = np.geomspace(1e-6, 1e3, 19)
# Effective particles for each feature: below the first there is no adjustment, from the second on all of it.
_BACK_OFF = (2.0, 5.0)
_SURPLUS_REACH = 1.25


def adjust(theta: np.ndarray, gaps: np.ndarray, log_weights: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Adjusted particles (particle, parameter), inside the unit cube. Each mode has its own regression.

    `gaps` (particle, feature) are the features of the particles' fields less those of the observation.
    """
    adjusted = theta.copy()
    for mode in np.unique(modes):
        members = modes == mode
        adjusted[members] += _shifts(theta[members], gaps[members].astype(float), log_weights[members])
    return reflect(adjusted)


def reflect(theta: np.ndarray) -> np.ndarray:
    """Fold values back into [0, 1]. Unlike clipping, this leaves a uniform sample uniform."""
    return 1 - np.abs(np.mod(theta, 2) - 1)


def _shifts(theta: np.ndarray, gaps: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    weights = softmax(log_weights)
    centre = weights @ gaps
    spread = np.sqrt(weights @ (gaps - centre) ** 2)
    varying = spread > 1e-6 * spread.max(initial=0)
    strength = np.interp(effective_size(log_weights) / (varying.sum() + 1), _BACK_OFF, (0, 1))
    if not varying.any() or strength == 0:
        return np.zeros_like(theta)

    design = (gaps - centre)[:, varying] / spread[varying]
    variances, axes = np.linalg.eigh(design.T @ (weights[:, None] * design))
    variances = variances.clip(min=0)
    design, target = design @ axes, -centre[varying] / spread[varying] @ axes
    deviations = theta - weights @ theta
    moments = design.T @ (weights[:, None] * deviations)

    # Each parameter takes the ridge penalty with the least leave-one-out error; "no slope" is one choice.
    shifts, least = np.zeros_like(theta), weights @ deviations**2
    for penalty in _PENALTIES:
        inverse = 1 / (variances + penalty)
        slopes, reach = inverse[:, None] * moments, design**2 @ inverse
        residuals = (deviations - design @ slopes) / (1 - weights * reach).clip(min=1e-3)[:, None]
        errors = weights @ residuals**2
        # The line is not followed much beyond the particles that it was fitted to.
        within = min(1, _SURPLUS_REACH * np.sqrt(reach.max() / max(target**2 @ inverse, 1e-300)))
        better = errors < least
        shifts[:, better] = (within * target @ slopes + residuals - deviations)[:, better]
        least = np.minimum(least, errors)
    return strength * shifts
