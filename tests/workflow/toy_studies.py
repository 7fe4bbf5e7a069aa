"""The whole pipeline on toy simulators whose posterior is known."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from benchmarks.problems.toys import Toy, write_study
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step

TWO_MODES = Toy(active=2, inert=1, squared=True)
# Modes at 0.2 and 0.8. A random truth near 0.5 would merge them, and test nothing.
TWO_MODES_TRUTH = (0.2, 0.6, 0.5)


def calibrate_toy(toy, folder, seed, runs=400, settings="", truth=None):
    """Posterior draws (draw, parameter) for run 0 as the observation, and that run's field."""
    rng = np.random.default_rng(seed)
    theta = qmc.LatinHypercube(len(toy.names), rng=rng).random(runs)
    if truth is not None:
        theta[0] = truth
    fields = toy.run(theta, rng)
    study = load_study(write_study(folder, toy.names, theta, fields, settings), {"seed": seed, "observation.run": 0})
    for step in ("ingest", "train", "calibrate"):
        run_step(study, step)
    return pd.read_csv(study.calibration_folder / "posterior.csv").to_numpy(), fields[0]


def against_exact(toy, draws, field):
    mean, sd = toy.exact_moments(field)
    active, inert = draws[:, : toy.active], draws[:, toy.active :]
    return {
        "sd_over_exact": (active.std(axis=0) / sd).tolist(),
        "mean_error_in_sd": ((active.mean(axis=0) - mean) / sd).tolist(),
        "inert_mass_in_outer_tenth": float((np.abs(inert - 0.5) > 0.45).mean()),
    }


def modes(toy, draws, field):
    first = draws[:, 0]
    return {
        "lower_mass": float((np.abs(first - 0.2) < 0.15).mean()),
        "upper_mass": float((np.abs(first - 0.8) < 0.15).mean()),
        "sd_of_a_mode": float(np.abs(first - 0.5).std()),
    } | against_exact(toy, draws, field)
