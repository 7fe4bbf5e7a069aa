"""`evaluation.json` and `evaluation.nc`."""

from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.scores import pooled_scores
from hpc_scdc.storage.arrays import Arrays, unnest
from hpc_scdc.storage.formats import write_json, write_netcdf

_EXAMPLES = 4  # They fill a page's width.


def write_evaluation(
    folder: Path, ensemble: Ensemble, quantity: Map, test: np.ndarray, found: Arrays, draws: int
) -> None:
    """`found` holds each test run's scores, and each parameter's `effect`."""
    own, emulated = unnest("emulator", found), found["emulated"]
    runs = [pooled_scores({name: sums[i] for name, sums in own.items()}) for i in range(len(test))]
    best_first = np.argsort([run["mae"] or 0 for run in runs])
    shown = best_first[np.unique(np.linspace(0, len(test) - 1, _EXAMPLES).round().astype(int))]
    pairs = zip(emulated, (ensemble.read([run])[0] for run in test), strict=True)
    error = sum(np.abs(quantity.working(mean) - quantity.working(truth)) for mean, truth in pairs) / len(test)
    working = None if quantity.transform == "none" else "1"
    variables = {
        "truth": (("example",), ensemble.read(test[shown]), None, "test runs, from best emulated to worst"),
        "emulated": (("example",), emulated[shown], None, "mean of the draws, where over half have ice"),
        "error": ((), error, working, "mean absolute error on the working scale"),
        "effect": (
            ("parameter",),
            found["effect"],
            working,
            "mean absolute change from 10 % to 90 % of the range, or between two labels",
        ),
    }
    labels = {"example": [ensemble.ids[run] for run in test[shown]], "parameter": ensemble.space.names}
    write_netcdf(folder / "evaluation.nc", "fields", quantity.dataset(variables).assign_coords(labels))

    scores = {name: pooled_scores(unnest(name, found)) for name in ("emulator", "mean_field", "nearest_run")}
    each = {"each_run": [{"id": ensemble.ids[i]} | run for i, run in zip(test, runs, strict=True)]}
    about = {"runs": len(test), "draws": draws, **quantity.describe(), **scores, **each}
    write_json(folder / "evaluation.json", "evaluation", about)
    for name, figures in scores.items():
        listed = ", ".join(f"{key} {value:.4g}" for key, value in figures.items() if value is not None)
        log(f"evaluate: {name.replace('_', ' ')}: {listed}")
