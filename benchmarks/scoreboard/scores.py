"""The scoreboard's measures. They share no code with the package."""

import numpy as np
from scipy.stats import ks_2samp

# For these, nearer to the value is better. For every other score, less is better.
IDEALS = {"cover": 0.9, "sd over exact": 1.0}


def crps(draws, truth):
    """The fair CRPS, E|X - y| - E|X - X'| / 2, of `draws` (draw, ...) for each value of `truth` (...)."""
    count, errors = len(draws), np.sort(draws, axis=0) - truth
    ranks = 2 * np.arange(count) - count + 1
    return np.abs(errors).mean(axis=0) - np.tensordot(ranks, errors, 1) / (count * (count - 1))


def cover(draws, truth):
    """The share of the values of `truth` (...) that lie in the central 90 % of `draws` (draw, ...)."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.mean((low <= truth) & (truth <= high))


def against_truth(draws, truth, scale, label=""):
    """The CRPS in units of `scale`, and the coverage."""
    return {f"{label}CRPS": np.mean(crps(draws, truth) / scale), f"{label}cover": cover(draws, truth)}


def against_exact(draws, exact):
    """For (draw, column): the Kolmogorov distance, and the geometric mean of the ratios of the sds."""
    return {
        "distance": np.mean([ks_2samp(*pair).statistic for pair in zip(draws.T, exact.T, strict=True)]),
        "sd over exact": np.exp(np.log(draws.std(axis=0) / exact.std(axis=0)).mean()),
    }


def mean_of(rows):
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}
