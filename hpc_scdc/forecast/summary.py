"""A projected outcome in numbers, and the warnings that go with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_scdc.forecast.process import OutcomeProcess
from hpc_scdc.intervals import figures

_BINS = 50
_LEAST_EXPLAINED = 0.5  # Below this, the fit's error outweighs the parameters.
_MOST_BEYOND = 0.1  # More than a 90 % interval leaves out.


def describe(process: OutcomeProcess, draws: dict[str, np.ndarray], truth: float | None) -> dict[str, Any]:
    """`draws` holds the outcome's "prior", "posterior" and "posterior_without_error"."""
    ends = np.quantile(np.concatenate(list(draws.values())), [0.001, 0.999])
    edges = np.histogram_bin_edges(ends, _BINS)
    shares = {name: (np.histogram(each, edges)[0] / len(each)).tolist() for name, each in draws.items()}
    squared_error = float(np.square(process.actual - process.held_out).mean())
    return {name: figures(each) for name, each in draws.items()} | {
        "truth": truth,
        "contraction": float(1 - draws["posterior"].var() / draws["prior"].var()),
        "cross_validation": {
            "rmse": squared_error**0.5,
            "explained": 1 - squared_error / float(process.actual.var()),
            "actual": process.actual.tolist(),
            "predicted": process.held_out.tolist(),
        },
        "histogram": {"edges": edges.tolist()} | shares,
    }


def warnings(name: str, process: OutcomeProcess, posterior: np.ndarray) -> Iterator[dict[str, str]]:
    explained = 1 - np.square(process.actual - process.held_out).mean() / process.actual.var()
    if explained < _LEAST_EXPLAINED:
        message = (
            f"{name}: the parameters explain only {max(explained, 0):.0%} of its variance among the runs, "
            "so its projection is mostly the fit's error. Check that the table's ids are the runs', or run "
            "the model on next_runs.csv."
        )
        yield {"code": "outcome_poorly_predicted", "message": message}
    beyond = ((posterior < process.actual.min()) | (posterior > process.actual.max())).mean()
    if beyond > _MOST_BEYOND:
        message = (
            f"{name}: {beyond:.0%} of its posterior lies beyond the values of all runs, where the fit is "
            "guessing. Run the model on next_runs.csv."
        )
        yield {"code": "outcome_beyond_runs", "message": message}
