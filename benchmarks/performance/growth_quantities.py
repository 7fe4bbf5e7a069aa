"""Time and peak memory with ten times the quantities, the time steps, or the observed points.

    python -m benchmarks.performance.growth_quantities [CASE]...

Each figure is of the real `ingest`, `train` and `calibrate` together, start-up included: 100 runs of 3 parameters.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hpc_scdc
from benchmarks.performance.growth import compare, measure

RNG = np.random.default_rng(0)
THETA = np.vstack([RNG.random((100, 3)), [0.4, 0.5, 0.6]])
"""The last row is the truth."""
SETTINGS = {"preset": "quick", "dask.workers": 1, "calibration.min_stages": 2, "calibration.max_stages": 2}
SMALL_MAPS = {
    "emulator": {"components": 8, "members": 2, "member_steps": 100, "patches": 12, "channels": 8},
    "training.steps": 10,
}


def series(count, steps):
    times = np.linspace(0, 1, steps)
    values = {f"q{n}": 10 + THETA @ np.sin(np.outer(RNG.uniform(1, 6, 3), times) + n) for n in range(count)}
    return {name: each[:-1] for name, each in values.items()}, {
        name: each[-1] + 0.5 * RNG.standard_normal(steps) for name, each in values.items()
    }


def scalars(count):
    values = {f"q{n}": 10 + np.sin(THETA @ RNG.normal(size=3)) for n in range(count)}
    return {name: each[:-1] for name, each in values.items()}, {name: float(each[-1]) for name, each in values.items()}


def maps(count, points=0):
    axes = {axis: (axis, np.linspace(0, 100, 24), {"units": "km"}) for axis in "yx"}
    fields, observed = {}, {}
    for n in range(count):
        waves = np.sin(np.tensordot(RNG.normal(size=(3, 2)), np.indices((24, 24)) / 8, 1))
        every = xr.DataArray(1000 + 200 * np.tensordot(THETA, waves, 1), axes, ("run", "y", "x"))
        fields[f"q{n}"], observed[f"q{n}"] = every[:-1], every[-1]
        if points:
            places = {axis: xr.DataArray(RNG.uniform(0, 100, points), dims="point") for axis in "yx"}
            observed[f"q{n}"] = every[-1].interp(places).to_dataframe(f"q{n}")
    return fields, observed


CASES = {
    "scalars": (scalars, 5),
    "series": (lambda count: series(count, 50), 2),
    "maps": (maps, 1),
    "steps": (lambda steps: series(1, steps), 500),
    "points": (lambda points: maps(1, points), 50_000),
}


def cost(make, size):
    with tempfile.TemporaryDirectory() as folder:
        fields, observed = make(size)
        study = hpc_scdc.create_study(
            Path(folder), fields, pd.DataFrame(THETA[:-1], columns=list("abc")), observed, SETTINGS | SMALL_MAPS
        )
        steps = np.array([measure(step, study) for step in ("ingest", "train", "calibrate")])
    return steps[:, 1].sum(), steps[:, 2].max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", default=list(CASES))
    print("| Ten times the | Processor, s | Peak memory, MB |\n|---|---|---|")
    for name in parser.parse_args().case:
        make, size = CASES[name]
        compare(f"{name}, from {size:,}", cost(make, size), cost(make, 10 * size))


if __name__ == "__main__":
    main()
