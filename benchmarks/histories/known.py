"""A map in time whose posterior is known, seen at four times: `python -m benchmarks.histories.known [SEED...]`."""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

from benchmarks.problems import melting
from benchmarks.scoreboard.studies import Study

KEYS = {"quantities.thk.observation.error": melting.ERROR, "quantities.thk.observation.correlation": 0}


def score(seed):
    rng = np.random.default_rng(seed)
    theta, observed = qmc.LatinHypercube(4, rng=rng).random(150), melting.observe(rng.uniform(0.2, 0.8, 4), rng)
    study = Study(theta, {"thk": melting.labelled(melting.thickness(theta))}, seed, {"calibration.discrepancy": False})
    draws = (
        study.observe({"thk": melting.labelled(observed, melting.OBSERVED_YEARS)}, KEYS).posterior().draws.to_numpy()
    )
    exact, fields = melting.exact(observed, rng), xr.load_dataset(study.folder / "out/calibrations/main/fields.nc")
    ratios, biases = (
        draws.std(axis=0) / exact.std(axis=0),
        (draws.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0),
    )
    chance = (melting.thickness(exact) > 0).mean(axis=0)
    gaps, unsure = np.abs(fields.ice_probability.values - chance), (chance > 0.05) & (chance < 0.95)
    return {
        "least sd over exact": ratios.min(),
        "largest sd over exact": ratios.max(),
        "largest bias in sd": np.abs(biases).max(),
        "chance of ice: mean error where unsure": gaps[unsure].mean(),
        "chance of ice: largest error": gaps.max(),
    }


if __name__ == "__main__":
    print(pd.DataFrame({seed: score(seed) for seed in map(int, sys.argv[1:] or "12345")}).round(3).to_string())
