"""Scores of draws against the truth (section 5). Sums come first, so that runs can be pooled."""

from collections.abc import Mapping

import numpy as np

from hpc_scdc.intervals import LEVELS


def _scored(truth: np.ndarray, signed: bool) -> np.ndarray:
    return np.isfinite(truth) if signed else truth > 0


def field_sums(mean: np.ndarray, ice: np.ndarray, truth: np.ndarray, signed: bool = False) -> dict[str, float]:
    """Sums over the known cells of one map, for a prediction's mean and its ice mask. A signed map has no mask."""
    known, positive = np.isfinite(truth) & (not signed), _scored(truth, signed)
    errors = (mean - truth)[positive].astype(np.float64)
    return {
        "known": float(known.sum()),
        "positive": float(positive.sum()),
        "right": float(((ice == positive) & known).sum()),
        "absolute": float(np.abs(errors).sum()),
        "squared": float(np.square(errors).sum()),
    }


def draw_sums(draws: np.ndarray, truth: np.ndarray, signed: bool = False) -> dict[str, float]:
    """`field_sums` for draws (draw, y, x), with the sums for CRPS, spread and coverage.

    A cell has ice where over half the draws have it.
    """
    count, scored = len(draws), _scored(truth, signed)
    sums = field_sums(draws.mean(axis=0), 2 * (draws > 0).sum(axis=0) > count, truth, signed)
    ordered, values = np.sort(draws[:, scored].T, axis=1), truth[scored]
    sums["crps"] = float(crps(ordered, values).sum(dtype=np.float64))
    if count > 1:
        # The mean of K draws has its own error, which the factor allows for.
        sums["variance"] = float(ordered.var(axis=1, ddof=1).sum(dtype=np.float64) * (count + 1) / count)
        ranks = ((ordered < values[:, None]).sum(axis=1) + (ordered <= values[:, None]).sum(axis=1)) / 2
        for level in LEVELS:
            sums[f"inside{level}"] = float((np.abs((ranks + 0.5) / (count + 1) - 0.5) <= level / 200).sum())
    return sums


def crps(ordered: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The fair CRPS of sorted draws (cell, draw): E|X - y| - E|X - X'| / 2 over distinct draws."""
    count = ordered.shape[1]
    centred = ordered - truth[:, None]
    ranks = (2 * np.arange(count) - count + 1).astype(ordered.dtype)
    return np.abs(centred).mean(axis=1) - centred @ ranks / max(count * (count - 1), 1)


def pooled_scores(sums: Mapping[str, np.ndarray | float]) -> dict[str, float | None]:
    """Over all runs. MAE, RMSE and CRPS count the cells where the truth is positive, or all if it is signed."""
    total = {name: float(np.sum(values)) for name, values in sums.items()}

    def ratio(above: str, below: str, power: float = 1) -> float | None:
        return (total[above] / total[below]) ** power if total[below] else None

    scores = {
        "mae": ratio("absolute", "positive"),
        "rmse": ratio("squared", "positive", 0.5),
        "binary_accuracy": ratio("right", "known"),
    }
    if "crps" in total:
        scores["crps"] = ratio("crps", "positive")
    if "variance" in total:
        scores["spread_over_error"] = ratio("variance", "squared", 0.5)
        scores |= {f"coverage_{level}": ratio(f"inside{level}", "positive") for level in LEVELS}
    return scores
