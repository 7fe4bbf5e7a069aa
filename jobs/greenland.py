"""Calibrate 446 PISM runs of Greenland to the observed speeds, and print the tables of the paper's section 5.

    python jobs/greenland.py

The figures are in the report, and beside it as files.
"""

import json
from pathlib import Path

import pandas as pd

import hpc_scdc


def main():
    folder = hpc_scdc.run(Path(__file__).parents[1] / "configs" / "greenland.toml")
    evaluation = json.loads((folder / "evaluation.json").read_text())
    summary = hpc_scdc.load_posterior(folder).summary
    tables = {
        "Emulator, on the test runs": {name: evaluation[name] for name in ("emulator", "mean_field", "nearest_run")},
        "Fit to the observation": {
            f"{source}, {kind}": scores for source, fits in summary["fit"].items() for kind, scores in fits.items()
        },
        "Posterior": {
            name: {"median": p["median"], "5 %": p["intervals"]["90"][0], "95 %": p["intervals"]["90"][1]}
            for name, p in summary["parameters"].items()
        },
    }
    for title, rows in tables.items():
        print(f"\n{title}\n{pd.DataFrame(rows).T.to_string(float_format='{:.4g}'.format, na_rep='')}")
    print(f"\nFigures: {folder / 'report.html'}")


if __name__ == "__main__":
    main()
