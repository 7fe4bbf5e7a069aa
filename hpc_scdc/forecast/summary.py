"""A forecast in numbers, and the warnings that go with it."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from hpc_scdc.intervals import figures
from hpc_scdc.quantities.members import REGION, Member
from hpc_scdc.quantities.series.kind import Series

_BINS = 50
_LEAST_EXPLAINED = 0.5  # Below this, the fit's error outweighs the parameters.
_MOST_BEYOND = 0.1  # More than a 90 % interval leaves out.


def describe(
    actual: np.ndarray, misses: np.ndarray, draws: dict[str, np.ndarray], truth: float | None
) -> dict[str, Any]:
    """`draws` holds the outcome's "prior", "posterior", "simulator" and "posterior_without_error".

    `actual` (run,) are the runs' values, and `misses` the errors made on them when they were left out.
    """
    ends = np.quantile(np.concatenate(list(draws.values())), [0.001, 0.999])
    edges = np.histogram_bin_edges(ends, _BINS)
    shares = {name: (np.histogram(each, edges)[0] / len(each)).tolist() for name, each in draws.items()}
    return {name: figures(each) for name, each in draws.items()} | {
        "truth": truth,
        "contraction": contraction(draws["prior"], draws["simulator"]),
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


def exceedances(quantity: Series, cases: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """For each threshold, the share of each case's draws (draw, ...) that lie above it, at each time."""
    finite = {case: each.reshape(len(each), -1) for case, each in cases.items()}
    finite = {case: each[np.isfinite(each).all(axis=1)] for case, each in finite.items()}
    times = [None] if quantity.time is None else quantity.time.tolist()
    return [
        {"value": value, "times": times} | {case: (each > value).mean(axis=0).tolist() for case, each in finite.items()}
        for value in quantity.thresholds
    ]


def differences(
    draws: Mapping[str, np.ndarray], members: Mapping[str, Member], described: Mapping[str, Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """At the last time, between forecasts (draw, ...) that differ in the label of one control."""
    found = []
    for first, second in combinations((name for name in members if name in draws), 2):
        before, after = members[first], members[second]
        axes = [axis for axis, label in after.labels.items() if before.labels.get(axis) != label]
        if before.name == after.name and len(axes) == 1 and (control := axes[0]) != REGION:
            gaps = (draws[second] - draws[first]).reshape(len(draws[first]), -1)[:, -1]
            about: dict[str, Any] = {
                "name": after.name,
                "control": control,
                "label": after.labels[control],
                "minus": before.labels[control],
            }
            about |= {"labels": after.without(control).labels} | {
                key: described[second][key] for key in ("time", "units")
            }
            found.append(about | figures(gaps[np.isfinite(gaps)]))
    return found


def warnings(
    name: str,
    actual: np.ndarray,
    misses: np.ndarray,
    simulated: np.ndarray,
    advice: str,
    more_runs: str = "",
    local: bool = False,
) -> Iterator[dict[str, str]]:
    """`advice` says what would narrow this forecast, and `more_runs` how to get runs, if that is something else.

    A fit that is `local` is known to be good where the posterior lies.
    """
    if (share := explained(actual, misses)) < _LEAST_EXPLAINED and not local:
        message = (
            f"{name}: the parameters explain only {max(share, 0):.0%} of its variance among the runs. Check that the "
            f"table's ids are the runs'. {advice}"
        )
        yield {"code": "outcome_poorly_predicted", "message": message}
    beyond = ((simulated < actual.min()) | (simulated > actual.max())).mean()
    if beyond > _MOST_BEYOND and np.ptp(actual):
        message = (
            f"{name}: at {beyond:.0%} of the posterior's draws, the simulator's value lies beyond those of all runs, "
            f"where the fit is guessing. {more_runs or advice}"
        )
        yield {"code": "outcome_beyond_runs", "message": message}
