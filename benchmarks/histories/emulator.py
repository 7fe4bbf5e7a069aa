"""One emulator of 20 times, beside a separate one for each, and PCA+GP on the stacked maps.

    python -m benchmarks.histories.emulator

All learn from the same 200 runs of the built-in ice sheet, and are scored on 50 fresh ones. The error is the mean
absolute error of the mean where there is ice. Costs are processor seconds of `train`, or of the peer's fit.
"""

import time

import numpy as np
import pandas as pd

import hpc_scdc
from benchmarks.histories.runs import histories
from benchmarks.peers import pca_gp
from benchmarks.scoreboard.scores import crps
from benchmarks.scoreboard.studies import Study

TIMES, DRAWS, KEYS = 20, 32, {"holdout.test": 0}


def ours(theta, runs, new):
    """Draws (draw, run, ...) at `new`, and the seconds of training."""
    hpc_scdc.run((study := Study(theta, {"thk": runs}, 0, KEYS)).file, "ingest")
    start = time.process_time()
    study.run()
    seconds = time.process_time() - start
    return study.draws(new, DRAWS).values.swapaxes(0, 1), seconds


def scores(mean, chance, truth, seconds):
    wrong = ((chance > 0.5) != (truth > 0)).mean()
    return {"error, m": np.abs(mean - truth)[truth > 0].mean(), "wrong about ice": wrong, "seconds": seconds}


def of_draws(draws, seconds, truth):
    gone = (draws[:, :, :-1] == 0) & (draws[:, :, 1:] > 0) & ~((truth[:, :-1] == 0) & (truth[:, 1:] > 0))
    more = {"CRPS, m": np.mean([crps(draws[:, run], each).mean() for run, each in enumerate(truth)])}
    return scores(draws.mean(axis=0), (draws > 0).mean(axis=0), truth, seconds) | more | {"false regrowth": gone.mean()}


def main():
    (theta, runs), (new, fresh) = histories("ice_sheet", 200, 0), histories("ice_sheet", 50, 1)
    runs, truth = runs.isel(time=slice(-TIMES, None)), fresh.values[:, -TIMES:]
    table = {"one emulator": of_draws(*ours(theta, runs, new), truth)}
    draws, seconds = zip(*(ours(theta, runs.isel(time=step, drop=True), new) for step in range(TIMES)), strict=True)
    table["one for each time"] = of_draws(np.stack(draws, axis=2), sum(seconds), truth)
    start = time.process_time()
    peer = pca_gp.fit(theta, runs.values.reshape(len(theta), -1), training=180)
    seconds = time.process_time() - start
    table["PCA+GP"] = scores(*(each.reshape(truth.shape) for each in peer.predict(new)), truth, seconds)
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
