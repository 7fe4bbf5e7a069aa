"""A map, a signed map, a cumulative series and two scalars that are linear in five parameters and in hidden noise.

One scalar is the mean of part of the map, hidden noise and all: counted twice, it would narrow `p0` by 30 %.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import qmc

import hpc_scdc
from benchmarks.problems.bumps import bumps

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


def ensemble(theta, rng):
    """Every quantity of a run at each row of `theta`, as `create_study` takes them."""
    each = [simulate(row, rng.standard_normal(2)) for row in theta]
    fields = {name: np.stack([run[name] for run in each]) for name in ERRORS}
    return fields | {"mass": pd.DataFrame(fields["mass"], columns=TIMES)}


def with_forecast(theta):
    """(draw, parameter), and then the mass in 2050."""
    return np.column_stack([theta, 9000 - 500 * theta[:, 3] - 1500 * theta[:, 4]])


def write_study(folder, observed, seed, runs, **overrides):
    theta = qmc.LatinHypercube(5, rng=(rng := np.random.default_rng([seed, 1]))).random(runs)
    stated = {"parameters": {name: {"min": 0, "max": 1} for name in NAMES}, "seed": seed, "dask.workers": 1}
    table = pd.DataFrame(theta, columns=NAMES)
    return hpc_scdc.create_study(folder, ensemble(theta, rng), table, observed, SETTINGS | stated | overrides)
