"""Section 5.1's comparison: `jobs/amundsen.py` against PCA+GP with MCMC, on the same target.

python -m benchmarks.paper.amundsen [STUDY]
"""

import sys
import time
from itertools import combinations

import numpy as np
import pandas as pd
import torch
import xarray as xr
from matplotlib.figure import Figure

from benchmarks.comparisons.emulators import Runs, fitted_peer
from benchmarks.peers import gp_mcmc
from hpc_scdc import load_posterior
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.quantities.scores import field_sums, pooled_scores
from hpc_scdc.study import load_study

PLOTTED = ("OCFAC", "CALV", "CRH", "TAU")


def by_gp_mcmc(runs, target, stated):
    """Draws in the unit cube, and the fit of their mean field. The peer is told the same error."""
    peer, seconds = fitted_peer(runs)
    start = time.process_time()
    error = ObservationError(stated["error_sd"], 0, tuple(stated["correlation_cells"]), stated["margin_cells"])
    noisy = error.added_to(torch.from_numpy(runs.ensemble.first.read(runs.seen)), torch.Generator().manual_seed(0))
    given = (len(runs.split.train), runs.split.blocks[runs.seen], np.isfinite(target), runs.flat(noisy))
    draws = gp_mcmc.posteriors(peer, *given, target[None], np.random.default_rng(0))[0]
    seconds += time.process_time() - start
    value, ice = fitted_peer(runs)[0].predict(draws)
    fit = pooled_scores(field_sums(value.mean(axis=0), ice.mean(axis=0) > 0.5, target))
    return draws, fit | {"seconds": seconds}


def parameter_scores(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    error = np.abs(draws.mean(axis=0) - truth).mean() / UNIFORM_SD
    return {"parameter_error": error, "inside_90": ((low <= truth) & (truth <= high)).mean()}


def plot_pairs(draws, truth, names, path):
    pairs = list(combinations([i for i, name in enumerate(names) if name in PLOTTED] or range(2), 2))
    figure = Figure((2.4 * len(pairs), 5), layout="constrained")
    rows = figure.subplots(len(draws), len(pairs), squeeze=False)
    for row, (method, values) in zip(rows, draws.items(), strict=True):
        for axes, (i, j) in zip(row, pairs, strict=True):
            axes.scatter(values[:, i], values[:, j], s=2, alpha=0.3)
            axes.plot(truth[i], truth[j], "k+", markersize=12)
            axes.set(xlim=(0, 1), ylim=(0, 1), xlabel=names[i], ylabel=names[j], title=method)
    figure.supxlabel("As shares of the prior's range. The cross is the truth.")
    figure.savefig(path, dpi=150)


def main(path="configs/amundsen.toml"):
    folder = load_study(path).folder
    target, ours = (
        xr.load_dataset(folder / "target.nc"),
        load_posterior(folder / "calibrations" / "synthetic"),
    )
    runs = Runs(load_study(path, {"observation.file": None, "observation.run": target.attrs["run"]}))
    prior, truth = runs.ensemble.space, runs.theta[runs.ensemble.index(target.attrs["run"])]
    theirs, fit = by_gp_mcmc(runs, target["thickness"].values.ravel(), ours.summary["observation"])
    draws = {"SC-DS": prior.to_unit(ours.draws), "GP and MCMC": theirs}
    fits = [
        ours.summary["fit"]["posterior"]["unweighted"] | {"seconds": ours.summary["seconds"]["total"]},
        fit,
    ]
    rows = [fit | parameter_scores(values, truth) for fit, values in zip(fits, draws.values(), strict=True)]
    print(pd.DataFrame(rows, list(draws)).to_string(float_format="{:.4g}".format))
    plot_pairs(draws, truth, prior.names, folder / "against_gp.png")
    print(f"Seconds: our calibration by the clock, all of the peer by CPU. See {folder / 'against_gp.png'}")


if __name__ == "__main__":
    main(*sys.argv[1:])
