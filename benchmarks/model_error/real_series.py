"""Greenland's mass, calibrated on IMBIE's record to 2014, and forecast for the rest of that record.

    python -m benchmarks.model_error.real_series configs/greenland_series.toml

Scores are of the change since the record's start, in Gt, at each later reading and at the last one alone.
"""

import sys

import numpy as np
import pandas as pd

import hpc_scdc
from benchmarks.scoreboard.scores import against_truth
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.study import load_study
from hpc_scdc.workflow.steps.observe import paired

UNTIL = 2014


def main(path):
    study = load_study(path)
    keys = {"calibration.name": f"to {UNTIL}"}
    keys["quantities.mass.observation.period"] = [study.quantities["mass"].observation.period[0], UNTIL]
    out = [hpc_scdc.run(path, step, keys) for step in ("ingest", "train", "calibrate")][-1]
    found = hpc_scdc.load_posterior(out / "calibrations" / keys["calibration.name"])
    record, rows = paired(study, Ensemble.open(study.ensemble_store), study.observed)[0].readings(), {}
    truth, later = record.values - record.values[0], record.places > UNTIL
    for name in ("mass_prior", "mass_simulator", "mass"):
        draws = found.predictions[name].dropna("time").interp(time=record.places).values
        draws = draws - draws[:, :1]
        rows[name] = against_truth(draws[:, later], truth[later], 1) | against_truth(
            draws[:, -1], truth[-1], 1, "last: "
        )
        rows[name] |= dict(zip(("5 %", "50 %", "95 %"), np.quantile(draws[:, -1], [0.05, 0.5, 0.95]), strict=True))
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format))
    print(f"Observed by {record.places[-1]:.1f}: {truth[-1]:.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
