"""A few of a posterior's draws that stand for all of them, with equal weights."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

_SWEEPS = 6  # With the next: each row is offered some 400 replacements.
_CANDIDATES = 64


def representatives(
    columns: np.ndarray, emphasis: np.ndarray, count: int, rng: np.random.Generator, labels: Sequence[int] = ()
) -> np.ndarray:
    """The places of `count` distinct rows of `columns` (draw, column), or of all if there are fewer.

    Rows are exchanged until each column's values sit at even quantiles: a Latin hypercube of the posterior.
    Cluster centres would be too narrow. `emphasis` (column,) says how much each column matters.
    The columns `labels` are 0 or 1.
    """
    quantiles = (rankdata(columns, axis=0) - 0.5) / len(columns)
    for column in labels:  # Tied ranks would draw a rare label's share towards a half.
        quantiles[:, column] = (rankdata(columns[:, column] + rng.random(len(columns))) - 0.5) / len(columns)
    distinct = rng.permutation(np.unique(columns, axis=0, return_index=True)[1])
    chosen, spare = distinct[:count], distinct[count:]
    even = ((np.arange(len(chosen)) + 0.5) / len(chosen))[:, None]
    for slot in np.tile(np.arange(len(chosen)), _SWEEPS if len(spare) else 0):
        offers = rng.permutation(len(spare))[:_CANDIDATES]
        trials = np.tile(chosen, (len(offers) + 1, 1))
        trials[:-1, slot] = spare[offers]
        best = (np.square(np.sort(quantiles[trials], axis=1) - even).sum(axis=1) @ emphasis).argmin()
        if best < len(offers):
            chosen[slot], spare[offers[best]] = spare[offers[best]], chosen[slot]
    return np.sort(chosen)
