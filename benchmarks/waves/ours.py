"""hpc_scdc on a growing ensemble: in its own waves, and in waves of plain posterior draws."""

import tempfile

import numpy as np
import pandas as pd
from scipy.stats import qmc

import hpc_scdc


class Runs:
    """A growing ensemble of a problem."""

    def __init__(self, problem, seed, count):
        self.problem, self.seed, self.folder = problem, seed, tempfile.TemporaryDirectory()
        self.theta, self.outputs = np.empty((0, len(problem.truth))), []
        self.add(qmc.LatinHypercube(len(problem.truth), rng=np.random.default_rng([seed, count])).random(count))

    def add(self, theta):
        self.theta, self.outputs = np.vstack([self.theta, theta]), [*self.outputs, self.problem.simulate(theta)]

    def posterior(self):
        fields = {name: np.concatenate([each[name] for each in self.outputs]) for name in self.outputs[0]}
        table = pd.DataFrame(self.theta).add_prefix("p")
        keys = {"parameters": {name: {"min": 0, "max": 1} for name in table}, "seed": self.seed}
        keys |= {"holdout.test": 0, "dask.workers": 1} | self.problem.settings
        self.study = hpc_scdc.create_study(self.folder.name, fields, table, self.problem.observed, keys)
        self.output = [hpc_scdc.run(self.study, step) for step in ("ingest", "train", "calibrate")][-1]
        return hpc_scdc.load_posterior(self.output).draws.to_numpy()


def waves(problem, seed):
    """As `scdc run` does it, up to its own stop. Yields the runs so far, the draws and the verdict."""
    runs = Runs(problem, seed, problem.first)
    while True:
        draws = runs.posterior()
        suggested = hpc_scdc.suggest(runs.study, problem.later)
        last = hpc_scdc.load_posterior(runs.output).waves.iloc[-1]
        notes = {"verdict": last.verdict, "reason": last.reason, "gain": last.gain, "cover": last.cover}
        yield len(runs.theta), draws, notes
        if last.verdict != "going on" or len(runs.theta) >= problem.most:
            return
        runs.add(suggested.to_numpy())


def plain(problem, seed):
    """Each wave is draws from the posterior."""
    runs, rng = Runs(problem, seed, problem.first), np.random.default_rng(seed)
    while True:
        yield len(runs.theta), (draws := runs.posterior())
        if len(runs.theta) >= problem.most:
            return
        runs.add(rng.permutation(np.unique(draws, axis=0))[: problem.later])
