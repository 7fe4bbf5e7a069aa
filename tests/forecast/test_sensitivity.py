"""Sobol indices against those that are known exactly."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import hpc_scdc
from hpc_scdc.forecast.sensitivity import from_draws
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace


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


def test_an_ensemble_of_the_ishigami_function_gives_its_indices():
    ours, exact = ishigami(250, 0, **{"calibration.particles": 50, "calibration.max_stages": 1, "dask.workers": 1})
    np.testing.assert_allclose(ours, exact, atol=0.03)


def test_dependent_parameters_each_get_what_they_would_tell():
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(np.zeros(3), [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], 4000)
    prior = Prior(ParameterSpace(tuple(Parameter(name, 0, 1) for name in "abc")))
    # Resampling repeats draws, which must not pass for structure.
    draws = draws.repeat(3, axis=0)
    assert from_draws(0.5 + draws / 10, draws[:, 0], prior) == pytest.approx([1, 0.36, 0], abs=0.04)
