"""A real map with each of its four regions left out in turn, and forecast from a calibration on the other three.

    python -m benchmarks.model_error.real_maps configs/greenland.toml [--cells 4000]

Scores are on the working scale, over the observed cells where the runs differ. Every draw has the stated noise added.
"""

import argparse

import numpy as np
import pandas as pd
import torch

from benchmarks.scoreboard.scores import against_truth
from hpc_scdc.forecast.reality import Reality
from hpc_scdc.inference.calibration import calibrate
from hpc_scdc.observations.preprocessor import as_observed
from hpc_scdc.observations.regions import regions
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.steps.observe import ensure_observations


def left_out(trained):
    problem, (observations, models), rng = trained.problem, trained.observations(), np.random.default_rng(0)
    ((name, observed),), (model,) = observations.items(), models.values()
    quantity, runs, noise = model.quantity, problem.runs.of(name).whole(), torch.Generator().manual_seed(0)
    prior = problem.source.sample(problem.prior.sample(128, rng), rng)[name].numpy()
    for label, cells in regions(np.flatnonzero(np.isfinite(observed) & (runs.std(axis=0) > 0)), quantity.grid).items():
        (seen := observed.copy()).flat[cells] = np.nan
        reality = Reality.of(calibrate(problem, {name: seen}, models, World()), [name])
        cases = {
            "prior": prior,
            "simulator": (simulated := reality.maps(name))[name],
            "reality": reality.draw(name, simulated),
        }
        for case, maps in cases.items():
            draws = as_observed(torch.from_numpy(maps), quantity, model.error, None, noise).flatten(1).numpy()[:, cells]
            yield {"case": case, "region": label} | against_truth(draws, quantity.working(observed).flat[cells], 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    parser.add_argument("--cells", type=int, help="Thin the grid to at most so many, in a folder of its own.")
    arguments = parser.parse_args()
    study = load_study(arguments.study)
    if cells := arguments.cells:
        study = load_study(arguments.study, {"emulator.cells": cells, "output": f"{study.folder.resolve()}_{cells}"})
    for step in ("ingest", "train"):
        run_step(study, step)
    ensure_observations(study)
    rows = pd.DataFrame(left_out(TrainedStudy(study, World()))).set_index(["case", "region"])
    print(*(each.to_string(float_format="{:.3f}".format) for each in (rows, rows.groupby("case").mean())), sep="\n")


if __name__ == "__main__":
    main()
