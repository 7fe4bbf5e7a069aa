"""`evaluation.json`, and each map's `evaluation.nc`."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.arrays import Arrays, unnest
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.progress import log
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.distribution_scores import pooled_distribution
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.scores import pooled_scores
from hpc_scdc.storage.formats import write_json, write_netcdf

_EXAMPLES = 4  # They fill a page's width.
_METHODS = ("emulator", "mean_field", "nearest_run")
_TOTALS = {"area", "volume"}


def describe_scores(
    ensemble: Ensemble, quantity: AnyQuantity, test: RealRuns, found: Arrays, draws: int, file: Path | None
) -> dict[str, Any]:
    """`found` holds each test run's scores, and each parameter's `effect`. A map's pictures are written to `file`."""
    own = unnest("emulator", found)
    runs = [
        {"id": ensemble.ids[run]} | pooled_scores({n: sums[i] for n, sums in own.items()})
        for i, run in enumerate(test.indices)
    ]
    if isinstance(quantity, Map) and file:
        _write_maps(file, ensemble, quantity, test, found, np.argsort([run["mae"] or 0 for run in runs]))
    else:
        last = {"truth": test.read(test.indices), "emulated": found["emulated"], "sd": found["spread"]}
        runs = [run | {key: float(each[i].ravel()[-1]) for key, each in last.items()} for i, run in enumerate(runs)]
    scores: dict[str, Any] = {name: pooled_scores(unnest(name, found)) for name in _METHODS}
    if whole := unnest("whole", found):
        scores["distribution"] = pooled_distribution(whole)
    return {"runs": len(test), "draws": draws, **quantity.describe(), **scores, "each_run": runs}


def write_scores(path: Path, quantities: dict[str, dict[str, Any]]) -> None:
    """The first quantity's scores stand at the top too."""
    write_json(path, "evaluation", next(iter(quantities.values())) | {"quantities": quantities})
    for name, scores in quantities.items():
        for method in _METHODS:
            listed = ", ".join(f"{key} {value:.4g}" for key, value in scores[method].items() if value is not None)
            log(f"evaluate: {f'{name}, ' if len(quantities) > 1 else ''}{method.replace('_', ' ')}: {listed}")
        if whole := scores.get("distribution"):
            figures = {key: whole.get(key) for key in ("energy_score", "brier_score", "reliability_error")}
            figures |= {f"{key} spread_over_error": whole[key]["spread_over_error"] for key in whole.keys() & _TOTALS}
            listed = ", ".join(f"{key} {value:.4g}" for key, value in sorted(figures.items()) if value is not None)
            log(f"evaluate: {f'{name}, ' if len(quantities) > 1 else ''}whole draws: {listed}")


def _write_maps(
    path: Path, ensemble: Ensemble, quantity: Map, test: RealRuns, found: Arrays, best_first: np.ndarray
) -> None:
    emulated, shown = (
        found["emulated"],
        best_first[np.unique(np.linspace(0, len(test) - 1, _EXAMPLES).round().astype(int))],
    )
    pairs = zip(emulated, (test.read(run)[0] for run in test.indices[:, None]), strict=True)
    error = sum(np.abs(quantity.working(mean) - quantity.working(truth)) for mean, truth in pairs) / len(test)
    working = None if quantity.transform == "none" else "1"
    variables = {
        "truth": (("example",), test.read(test.indices[shown]), None, "test runs, from best emulated to worst"),
        "emulated": (
            ("example",),
            emulated[shown],
            None,
            "mean of the draws" + ("" if quantity.signed else ", where over half have ice"),
        ),
        "error": ((), error, working, "mean absolute error on the working scale"),
        "effect": (
            ("parameter",),
            found["effect"],
            working,
            "mean absolute change from 10 % to 90 % of the range, or between two labels",
        ),
    }
    labels = {"example": [ensemble.ids[run] for run in test.indices[shown]], "parameter": ensemble.space.names}
    write_netcdf(path, "fields", quantity.dataset(variables).assign_coords(labels))
