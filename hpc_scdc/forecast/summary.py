"""A forecast in numbers, and the warnings that go with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_scdc.intervals import figures

_BINS = 50
_LEAST_EXPLAINED = 0.5  # Below this, the fit's error outweighs the parameters.
_MOST_BEYOND = 0.1  # More than a 90 % interval leaves out.


def describe(
    actual: np.ndarray, misses: np.ndarray, draws: dict[str, np.ndarray], truth: float | None
) -> dict[str, Any]:
    """`draws` holds the outcome's "prior", "posterior" and "posterior_without_error".

    `actual` (run,) are the runs' values, and `misses` the errors made on them when they were left out.
    """
    ends = np.quantile(np.concatenate(list(draws.values())), [0.001, 0.999])
    edges = np.histogram_bin_edges(ends, _BINS)
    shares = {name: (np.histogram(each, edges)[0] / len(each)).tolist() for name, each in draws.items()}
    return {name: figures(each) for name, each in draws.items()} | {
        "truth": truth,
        "contraction": contraction(draws["prior"], draws["posterior"]),
        "cross_validation": {
            "rmse": float(np.sqrt(np.square(misses).mean())),
            "explained": explained(actual, misses),
            "actual": actual.tolist(),
            "predicted": (actual - misses).tolist(),
        },
        "histogram": {"edges": edges.tolist()} | shares,
    }


def contraction(before: np.ndarray, after: np.ndarray) -> float:
    return float(1 - after.var() / before.var()) if before.var() else 0.0


def explained(actual: np.ndarray, misses: np.ndarray) -> float:
    return float(1 - np.square(misses).mean() / actual.var()) if actual.var() else 1.0


def warnings(
    name: str, actual: np.ndarray, misses: np.ndarray, posterior: np.ndarray, mend: str
) -> Iterator[dict[str, str]]:
    if (share := explained(actual, misses)) < _LEAST_EXPLAINED:
        message = (
            f"{name}: the parameters explain only {max(share, 0):.0%} of its variance among the runs, so its "
            f"forecast is mostly the fit's error. Check that the table's ids are the runs', or {mend}."
        )
        yield {"code": "outcome_poorly_predicted", "message": message}
    beyond = ((posterior < actual.min()) | (posterior > actual.max())).mean()
    if beyond > _MOST_BEYOND and np.ptp(actual):
        message = (
            f"{name}: {beyond:.0%} of its posterior lies beyond the values of all runs, where the fit is "
            f"guessing. To be sure of it, {mend}."
        )
        yield {"code": "outcome_beyond_runs", "message": message}
