"""The whole pipeline, with the `default` preset, on simulators whose posterior is known.

python -m benchmarks.trust_exact
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

from benchmarks.problems.toys import Toy, write_study
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step

SEEDS = (1, 2, 3)
TWO_MODES = Toy(active=2, inert=1, squared=True)
# Modes at 0.2 and 0.8. A random truth near 0.5 would merge them, and test nothing.
TWO_MODES_TRUTH = (0.2, 0.6, 0.5)
# The published proposal and acceptance rule with the same networks, for the four stages of the authors' code.
PUBLISHED = """[calibration]
name = "published"
sampler = "published"
adjustment = false
particles = 300
min_stages = 4
max_stages = 4
"""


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/trust"))
    folder, results = parser.parse_args().out, {}
    for seed in SEEDS:
        results[f"exact, seed {seed}"] = against_exact(Toy(), *calibrate_toy(Toy(), folder / f"exact{seed}", seed))
        found = calibrate_toy(TWO_MODES, folder / f"modes{seed}", seed, truth=TWO_MODES_TRUTH)
        results[f"two modes, seed {seed}"] = modes(TWO_MODES, *found)
    first = (Toy(), folder / f"exact{SEEDS[0]}", SEEDS[0])
    results[f"published sampler, seed {SEEDS[0]}"] = against_exact(Toy(), *calibrate_toy(*first, settings=PUBLISHED))
    (folder / "exact.json").write_text(json.dumps(results, indent=1))
    print(pd.DataFrame(results).T.map(lambda value: np.round(value, 3), na_action="ignore").to_string())


if __name__ == "__main__":
    main()
