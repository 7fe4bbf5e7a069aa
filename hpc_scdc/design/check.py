"""A wave is predicted before it runs, and scored after (Bastos and O'Hagan 2009).

That is the honest test of the emulator where it matters. Leaving one run out flatters runs that crowd together.
"""

import numpy as np

from hpc_scdc.arrays import Arrays, nest, unnest
from hpc_scdc.quantities.runs import JointRuns, JointSource

_DRAWS = 200
_VALUES = 64  # Of a series or a map, at most. Neighbours say much the same.
_SHARES = np.linspace(0.05, 0.95, 19)


def predictions(source: JointSource, names: list[str], theta: np.ndarray, rng: np.random.Generator) -> Arrays:
    """By quantity: the flat `places` of some values that vary, and their `quantiles` (run, share, value) at `theta`."""
    found = Arrays()
    for name in names:
        own, quantiles = source.only([name]), []
        tried = own.sample(theta[:: 1 + len(theta) // 16], rng, 2)[name].cpu().numpy()
        varying = np.flatnonzero(np.ptp(tried, axis=0) > 0)
        places = varying[np.unique(np.linspace(0, len(varying) - 1, min(len(varying), _VALUES)).astype(int))]
        for row in theta:
            drawn = [
                own.sample(row[None], rng, _DRAWS // 8)[name].reshape(_DRAWS // 8, -1)[:, places] for _ in range(8)
            ]
            quantiles.append(np.quantile(np.vstack([each.cpu() for each in drawn]), _SHARES, axis=0))
        found |= nest(
            name, {"places": places, "quantiles": np.array(quantiles), "shape": np.array(tried.shape[1:], int)}
        )
    return found


def scores(predicted: Arrays, rows: np.ndarray, runs: JointRuns) -> dict[str, dict[str, float]]:
    """By quantity, for `runs` that were made at some `rows` of the prediction.

    `cover` is the share of the values within their central 90 % interval. `crps` is twice the mean pinball loss of the
    quantiles, in the quantity's units.
    """
    found = {}
    for name, present in runs.present.items():
        if not (own := unnest(name, predicted)) or not present.any():
            continue
        values = runs.readers[name](runs.indices[present])
        if values.shape[1:] != tuple(own["shape"]):
            continue
        values, quantiles = values.reshape(len(values), 1, -1)[..., own["places"]], own["quantiles"][rows[present]]
        gaps = values - quantiles
        # Where no ice is foreseen and none comes, nothing was at stake.
        if (counted := np.isfinite(gaps).all(axis=1) & (gaps != 0).any(axis=1)).any():
            losses = 2 * (gaps * (_SHARES[:, None] - (gaps < 0))).mean(axis=1)
            inside = (gaps[:, 0] >= 0) & (gaps[:, -1] <= 0)
            found[name] = {"cover": float(inside[counted].mean()), "crps": float(losses[counted].mean())}
    return found
