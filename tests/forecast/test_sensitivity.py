"""Sobol indices against those that are known exactly."""

import numpy as np
import pytest

from benchmarks.exact_joint import ishigami
from hpc_scdc.forecast.sensitivity import from_draws
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace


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
