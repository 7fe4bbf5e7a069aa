"""Whether a map's draws are distributed as the runs are: as whole maps, in their chance of ice, and in their totals.

Sums come first, so that runs can be pooled.
"""

from collections.abc import Mapping

import numpy as np

from hpc_scdc.arrays import Arrays, unnest
from hpc_scdc.quantities.scores import draw_sums, pooled_scores

BINS = 10
"""Of the chance of ice, between 0 and 1."""


def energy_score(draws: np.ndarray, truth: np.ndarray) -> float:
    """E|X - y| - E|X - X'| / 2 over distinct draws (draw, cell), where |.| is the root mean square.

    It is the CRPS of whole maps, and unlike that of single cells it minds how they go together.
    """
    gaps = (draws - truth).astype(np.float64)
    products, count = gaps @ gaps.T / max(truth.size, 1), len(draws)
    apart = np.sqrt((products.diagonal() + products.diagonal()[:, None] - 2 * products).clip(min=0))
    return float(np.sqrt(products.diagonal()).mean() - apart.sum() / max(2 * count * (count - 1), 1))


def distribution_sums(draws: np.ndarray, truth: np.ndarray, signed: bool) -> Arrays:
    """For draws (draw, cell) of the known cells, on the working scale. Each has a first axis of one run."""
    sums = {"energy": np.array([energy_score(draws, truth)])}
    if signed:
        return sums
    chance, ice = (draws > 0).mean(axis=0), truth > 0
    sums["brier"] = np.array([np.square(chance - ice).sum() / max(truth.size, 1)])
    # Cells on which all draws agree would swamp the rest, and count only in the Brier score.
    unsure = (chance > 0) & (chance < 1)
    bins = (BINS * chance[unsure]).astype(int)
    sums["reliability"] = np.array([[np.bincount(bins, each, BINS) for each in (None, chance[unsure], ice[unsure])]])
    return sums


def total_sums(draws: np.ndarray, truth: np.ndarray, signed: bool) -> Arrays:
    """For the count of cells with ice, and for the sum of the physical values, of draws (draw, cell)."""
    totals = {"volume": lambda maps: maps.sum(axis=-1, dtype=np.float64, keepdims=True)}
    if not signed:
        totals["area"] = lambda maps: (maps > 0).sum(axis=-1, dtype=np.float64, keepdims=True)
    return {
        f"{name}/{key}": np.array([value])
        for name, total in totals.items()
        for key, value in draw_sums(total(draws), total(truth), signed=True).items()
    }


def pooled_distribution(sums: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Over all runs, as `evaluation.json` holds it."""
    found: dict[str, object] = {"energy_score": float(sums["energy"].mean())}
    for name in ("area", "volume"):
        if own := unnest(name, sums):
            found[name] = {key: pooled_scores(own)[key] for key in ("spread_over_error", "coverage_90")}
    if "brier" in sums:
        bins = sums["reliability"].sum(axis=0)
        cells, chances, ice = bins[:, bins[0] > 0]
        found["brier_score"] = float(sums["brier"].mean())
        found["reliability_error"] = float(np.abs(chances - ice).sum() / cells.sum()) if len(cells) else None
        table = {"cells": cells, "chance": chances / cells, "frequency": ice / cells}
        found["reliability"] = {key: each.tolist() for key, each in table.items()}
    return found
