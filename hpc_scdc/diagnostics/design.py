"""How the runs lie along one continuous parameter, in the unit interval."""

import numpy as np


def factorial_levels(values: np.ndarray) -> np.ndarray:
    """The few values that all runs share, rising; none unless the design is factorial.

    A full factorial of two parameters has the square of its levels in runs, and half of those may be missing.
    """
    levels = np.unique(values)
    return levels if len(levels) ** 2 <= 2 * len(values) and len(levels) < len(values) else levels[:0]


def cell_edges(levels: np.ndarray) -> np.ndarray:
    """(level + 1,): each level stands for the values that are nearest to it."""
    return np.r_[0, (levels[1:] + levels[:-1]) / 2, 1]


def departure(quantiles: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance from uniform."""
    return float(np.abs(np.sort(quantiles) - (np.arange(len(quantiles)) + 0.5) / len(quantiles)).max())
