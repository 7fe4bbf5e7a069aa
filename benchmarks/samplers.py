"""Time to the same effective sample and error, against `pyabc` on our own emulator.

    python -m benchmarks.samplers configs/wais_coarse.toml

Both have 400 particles and one thread. `pyabc` gets five times our time on each target, and its tuning is free.
"""

import argparse

import numpy as np
import pandas as pd
import torch

from benchmarks.emulators import Runs
from benchmarks.peers import abc_smc
from benchmarks.trust_icesheet import FULL, calibrate
from hpc_scdc import load_emulator
from hpc_scdc.parallel.devices import claim
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.study import load_study

MULTIPLES = (1, 2, 3, 4, 5)


def pooled(rows, truths):
    error = np.sqrt(np.square(np.stack([row["mean"] for row in rows]) - truths).mean(axis=0)).mean() / UNIFORM_SD
    return {key: np.mean([row[key] for row in rows]) for key in ("seconds", "fields", "effective_size")} | {
        "error": error
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="One with a trained emulator.")
    parser.add_argument("--targets", type=int, default=2)
    arguments = parser.parse_args()
    claim(World())
    torch.set_num_threads(1)
    np.random.seed(0)  # noqa: NPY002 (pyabc draws from the global generator)
    runs, rng = Runs(load_study(arguments.study)), np.random.default_rng(0)
    model, targets = load_emulator(runs.study.folder).model, runs.split.test[: arguments.targets]

    def emulate(theta):
        return runs.flat(model.draw(theta, rng).numpy())

    given = (runs.theta[runs.seen], np.nan_to_num(runs.read(runs.seen)), len(runs.split.train))
    name, summary = abc_smc.best_summary(emulate, *given, rng)
    ours, theirs = [], []
    for run in targets:
        draws, result, _ = calibrate(arguments.study, "full", runs.ensemble.ids[run])
        effort = {"fields": result["proposals"], "effective_size": result["effective_sample_size"]}
        ours.append(effort | {"seconds": result["seconds"]["total"], "mean": draws.mean(axis=0)})
        limits = (FULL["calibration.particles"], MULTIPLES[-1] * ours[-1]["seconds"])
        theirs.append(
            abc_smc.generations(emulate, summary, np.nan_to_num(runs.read([run])[0]), draws.shape[1], *limits)
        )

    rows = {"ours": pooled(ours, runs.theta[targets])}
    for multiple in MULTIPLES:
        reached = [
            [row for row in history if row["seconds"] <= multiple * own["seconds"]]
            for history, own in zip(theirs, ours, strict=True)
        ]
        if all(reached):
            rows[f"pyabc, within {multiple}x our time"] = pooled([each[-1] for each in reached], runs.theta[targets])
    print(f"pyabc's statistics: {name}\n{pd.DataFrame(rows).T.to_string(float_format='{:.3f}'.format)}")


if __name__ == "__main__":
    main()
