"""The posterior from five quantities against the exact one, and Sobol indices against the Ishigami function's.

    python -m benchmarks.exact_joint [--seeds 1 2 3]

A map, a signed map on another grid, a cumulative series and two scalars are linear in five parameters and in hidden
noise. One scalar is the mean of part of the map, hidden noise and all: counted twice, it would narrow `p0` by 30 %.
"""

import argparse
import tempfile

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import qmc

import hpc_scdc
from benchmarks.exact import bumps
from hpc_scdc.progress import silenced

NAMES = [f"p{i}" for i in range(5)]
TRUTH, HIDDEN_SD = np.array([0.4, 0.6, 0.45, 0.55, 0.5]), 0.05
TIMES, OBSERVED_TIMES = np.arange(2000.0, 2051), np.arange(2000.5, 2020, 0.5)
SHAPES = {"thickness": (12, 10), "thinning": (6, 8)}
ERRORS = {"thickness": 8.0, "thinning": 0.3, "mass": 6.0, "volume": 0.5, "age": 0.1}
SETTINGS = {f"quantities.{name}.observation.error": sd for name, sd in ERRORS.items()} | {
    "quantities.thickness.observation.correlation": 0,
    "quantities.thinning.observation.correlation": 0,
    "quantities.thinning.signed": True,
    "quantities.mass.observation.cumulative": True,
    "calibration.discrepancy": False,
}


def simulate(theta, hidden):
    """Every quantity, for `theta` (5,) and standard normal `hidden` (2,)."""
    thickness = 1500 + ((theta[:2] + HIDDEN_SD * hidden) @ bumps(2)).reshape(SHAPES["thickness"])
    years = (TIMES - TIMES[0]) / 10
    return {
        "thickness": thickness,
        "thinning": ((theta[2:4] - 0.5) @ bumps(2, SHAPES["thinning"]) / 300).reshape(SHAPES["thinning"]),
        "mass": pd.Series(9000 - 100 * theta[3] * years - 60 * theta[4] * years**2, TIMES),
        "volume": thickness[:, :3].mean(),
        "age": theta[2] - theta[4],
    }


def measured(values):
    mass = np.interp(OBSERVED_TIMES, TIMES, values["mass"])
    return np.concatenate([np.ravel(each) for each in (values | {"mass": mass[1:] - mass[0]}).values()])


def observe(rng):
    values = simulate(TRUTH, rng.standard_normal(2))
    mass = np.interp(OBSERVED_TIMES, TIMES, values["mass"]) + np.cumsum(
        ERRORS["mass"] * rng.standard_normal(len(OBSERVED_TIMES))
    )
    noisy = {name: each + ERRORS[name] * rng.standard_normal(np.shape(each)) for name, each in values.items()}
    return noisy | {"mass": pd.Series(mass, OBSERVED_TIMES)}


def exact(observed, rng):
    """Draws (draw, parameter): a Gaussian, cut to the unit cube."""
    level = measured(simulate(np.zeros(5), np.zeros(2)))
    slopes = np.stack([measured(simulate(unit[:5], unit[5:])) - level for unit in np.eye(7)], axis=1)
    steps = np.arange(1, len(OBSERVED_TIMES))
    blocks = {name: sd**2 * np.eye(np.size(observed[name])) for name, sd in ERRORS.items()}
    noise = block_diag(*(blocks | {"mass": ERRORS["mass"] ** 2 * np.minimum.outer(steps, steps)}).values())
    weighted = np.linalg.solve(noise + slopes[:, 5:] @ slopes[:, 5:].T, slopes[:, :5])
    mass = observed["mass"].to_numpy()
    seen = np.concatenate([np.ravel(each) for each in (observed | {"mass": mass[1:] - mass[0]}).values()])
    covariance = np.linalg.inv(slopes[:, :5].T @ weighted)
    draws = rng.multivariate_normal(covariance @ weighted.T @ (seen - level), covariance, 200_000)
    return draws[((draws > 0) & (draws < 1)).all(axis=1)]


def by_function(observed, seed, runs=300, **overrides):
    def function(values, rng):
        return simulate(np.array(list(values.values())), rng.standard_normal(2))

    return hpc_scdc.calibrate_function(
        function, dict.fromkeys(NAMES, (0, 1)), observed, runs, SETTINGS | {"seed": seed} | overrides
    )


def write_study(folder, observed, seed, runs, **overrides):
    rng = np.random.default_rng([seed, 1])
    theta = qmc.LatinHypercube(5, rng=rng).random(runs)
    each = [simulate(row, rng.standard_normal(2)) for row in theta]
    fields = {name: np.stack([run[name] for run in each]) for name in ERRORS}
    fields["mass"] = pd.DataFrame(fields["mass"], columns=TIMES)
    stated = {"parameters": {name: {"min": 0, "max": 1} for name in NAMES}, "seed": seed, "dask.workers": 1}
    return hpc_scdc.create_study(
        folder, fields, pd.DataFrame(theta, columns=NAMES), observed, SETTINGS | stated | overrides
    )


def by_emulator(observed, seed, runs):
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(folder, observed, seed, runs, preset="quick", **{"calibration.particles": 1000})
        return hpc_scdc.load_posterior([hpc_scdc.run(study, step) for step in ("ingest", "train", "calibrate")][-1])


def compare(found, truth):
    """Sds over the exact ones, and the means' errors in exact sds: each parameter, and then the mass in 2050."""
    ours = np.column_stack([found.draws.to_numpy(), found.predictions.mass.sel(time=2050)])
    theirs = np.column_stack([truth, 9000 - 500 * truth[:, 3] - 1500 * truth[:, 4]])
    return ours.std(axis=0) / theirs.std(axis=0), (ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)


def ishigami(runs, seed, **overrides):
    """Ours and the exact indices, (first-order or total, parameter), from an ensemble of so many runs."""
    x = 2 * np.pi * qmc.LatinHypercube(3, rng=np.random.default_rng(seed)).random(runs) - np.pi
    y = np.sin(x[:, 0]) + 7 * np.sin(x[:, 1]) ** 2 + 0.1 * x[:, 2] ** 4 * np.sin(x[:, 0])
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    stated = {"parameters": {name: {"min": -np.pi, "max": np.pi} for name in "abc"}, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        study = hpc_scdc.create_study(
            folder, {"f": y}, pd.DataFrame(x, columns=list("abc")), {"f": (0, 7)}, stated | overrides
        )
        out = [hpc_scdc.run(study, step) for step in ("ingest", "train", "calibrate")][-1]
        found = hpc_scdc.load_posterior(out).summary["forecasts"]["f"]["sobol"]["prior"]
    ours = np.array([list(found[kind].values()) for kind in ("first_order", "total")])
    return ours, np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    ways = {
        "function": by_function,
        "emulator, 300 runs": lambda observed, seed: by_emulator(observed, seed, 300),
        "emulator, 100 runs": lambda observed, seed: by_emulator(observed, seed, 100),
    }
    for seed in parser.parse_args().seeds:
        rng = np.random.default_rng(seed)
        observed = observe(rng)
        for name, way in ways.items():
            with silenced():
                ratios, errors = compare(way(observed, seed), exact(observed, rng))
            print(f"{name}, seed {seed}: sd over exact {ratios.round(2)}, mean's error {errors.round(2)}", flush=True)
        for runs in (100, 300):
            with silenced():
                ours, known = ishigami(runs, seed)
            print(f"Ishigami, {runs} runs, seed {seed}: largest error {np.abs(ours - known).max():.3f}", flush=True)


if __name__ == "__main__":
    main()
