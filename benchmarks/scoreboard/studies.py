"""Studies made and run through the public API alone, so that any checkout can be scored."""

import json
import tempfile
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr

import hpc_scdc
from benchmarks.scoreboard.scores import against_truth

OVERRIDES = {}
"""Keys that every study of this process gets."""
FOLDER = Path(__file__).parents[2] / "out" / "scoreboard"
DATA = Path(__file__).parents[3] / "shared" / "data"
PRIOR_SD = 12**-0.5


class Study:
    """Runs at `theta` (run, parameter) in the unit cube, in a folder that lasts as long as this object."""

    def __init__(self, theta, fields, seed, settings=None):
        self._scratch = tempfile.TemporaryDirectory()
        self.folder, self.fields = Path(self._scratch.name), fields
        self.table = theta if isinstance(theta, pd.DataFrame) else pd.DataFrame(theta).add_prefix("p")
        self.settings = {"parameters": {name: {"min": 0, "max": 1} for name in self.table}, "preset": "quick"}
        self.settings |= {"seed": seed, "dask.workers": 1} | (settings or {}) | OVERRIDES
        self.observe(None)

    def observe(self, observed, settings=None):
        given = self.fields, self.table, observed, self.settings | (settings or {})
        self.file = hpc_scdc.create_study(self.folder, *given)
        return self

    def run(self, *steps):
        return [hpc_scdc.run(self.file, step) for step in ("ingest", "train", *steps)][-1]

    def posterior(self):
        return hpc_scdc.load_posterior(self.run("calibrate"))

    def draws(self, theta, count=32):
        return hpc_scdc.load_emulator(self.run()).draw(theta, count)

    def validation(self, cases=("clean", "disturbed")):
        """The scores of `scdc validate`'s posteriors for the test runs, and of its forecasts."""
        keys = {"validation.particles": 200, "validation.proposals": 3000}
        self.run()
        out, found = hpc_scdc.run(self.file, "validate", keys), {}
        described = json.loads((out / "validation.json").read_text())
        with h5py.File(out / "validation.h5") as file:
            # A parameter with a few levels has its truth on a bound, where no central interval can hold it.
            scored = [len(np.unique(each)) > 4 for each in file["truths"][:].T]
            for case in cases:
                draws, truths = file[case][:].swapaxes(0, 1)[..., scored], file["truths"][:][:, scored]
                found |= against_truth(draws, truths, PRIOR_SD, f"{case}: ")
                if forecasts := described[case].get("forecasts", {}).values():
                    found[f"{case}: forecast error"] = np.mean([each["error"] for each in forecasts])
                    found[f"{case}: forecast cover"] = np.mean([each["coverage"]["90"] for each in forecasts])
        return found


def dealt_ids(count, seed, share):
    """The ids 0 to `count` - 1 as this checkout deals them: its test ids, then its validation ids, then the rest.

    A case gives its runs these ids in turn, so that every checkout learns from the same runs and is tried on the same.
    """
    with _without_overrides():
        theta = np.linspace(0, 1, count)[:, None]
        probe = Study(theta, {"v": np.zeros(count)}, seed, {"holdout.test": share, "emulator.chance_steps": 0})
        training = json.loads((probe.run() / "emulator" / "emulator.json").read_text())["training"]
    kept_out = [int(each) for each in training["test_ids"] + training["validation_ids"]]
    return np.r_[kept_out, np.setdiff1d(np.arange(count), kept_out)]


def with_test_runs(theta, fields, seed, share, settings=None):
    """A study in which the first `share` of the runs are the test runs."""
    order = np.argsort(dealt_ids(len(theta), seed, share))
    placed = {
        name: each.iloc[order] if isinstance(each, pd.DataFrame) else each[order] for name, each in fields.items()
    }
    return Study(theta[order], placed, seed, {"holdout.test": share} | (settings or {}))


def renumber(study, name, ids):
    """Give the runs of a study's map `name` other ids."""
    runs = xr.load_dataset(path := study.folder / f"runs_{name}.nc")
    runs.assign_coords(run=ids).to_netcdf(path)
    study.table.assign(id=ids).to_csv(study.folder / "parameters.csv", index=False)


def by_function(function, count, observed, seed, settings):
    """The posterior of `function(theta, rng)`, with `count` parameters in the unit cube."""
    ranges = {f"p{i}": (0, 1) for i in range(count)}
    keys = {"seed": seed} | settings | OVERRIDES
    return hpc_scdc.calibrate_function(
        lambda values, rng: function(np.array(list(values.values())), rng), ranges, observed, 300, keys
    )


@contextmanager
def _without_overrides():
    kept = dict(OVERRIDES)
    OVERRIDES.clear()
    try:
        yield
    finally:
        OVERRIDES.update(kept)
