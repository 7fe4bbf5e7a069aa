"""`calibrate_function` in waves."""

import numpy as np
import pandas as pd
import pytest

import hpc_scdc
from hpc_scdc.errors import InputError
from tests import waves

RANGES = {"a": (0, 1), "b": (0, 1)}
KEYS = waves.SMALL | {"waves.runs": 8, "waves.max_runs": 34, "quantities.s.observation.error": 0.02}


class Counted:
    def __init__(self, interrupted_at=None):
        self.calls, self.interrupted_at = [], interrupted_at

    def __call__(self, values, rng):
        if len(self.calls) == self.interrupted_at:
            raise KeyboardInterrupt
        self.calls.append(values)
        if values["a"] > 0.9:
            raise FloatingPointError("diverged")
        found = waves.model([values["a"], values["b"]])
        return {"s": pd.Series([found["u"], found["v"], found["later"]], [2000, 2010, 2100])}


def observed(shift=0.0):
    return {"s": pd.Series([waves.model(waves.TRUTH)[name] + shift for name in "uv"], [2000, 2010])}


def test_an_interrupted_function_goes_on_within_its_budget(tmp_path):
    keys, first, second = KEYS | {"output": tmp_path}, Counted(24), Counted()
    with pytest.raises(KeyboardInterrupt):
        hpc_scdc.calibrate_function(first, RANGES, observed(), 20, keys)
    found, exact = hpc_scdc.calibrate_function(second, RANGES, observed(), 20, keys), waves.exact()
    calls = pd.DataFrame(first.calls + second.calls)
    assert len(calls) == found.waves.total_runs.max() <= 34 and not calls.duplicated().any()
    assert found.waves.failed.sum() == (calls.a > 0.9).sum() > 0
    np.testing.assert_allclose(found.draws.mean(), exact.mean(axis=0), atol=0.5 * exact.std(axis=0).min())
    np.testing.assert_allclose(found.draws.std(), exact.std(axis=0), rtol=0.25)
    assert found.predictions.s.sel(time=2100).mean() == pytest.approx(waves.model(waves.TRUTH)["later"], abs=0.01)


def test_an_observation_that_nothing_fits_stops_the_waves():
    found = hpc_scdc.calibrate_function(Counted(), RANGES, observed(-4.0), 20, KEYS | {"waves.max_runs": 100})
    assert found.waves.verdict.iloc[-1] == "no parameters fit" and len(found.waves) <= 3
    # Its folder was a temporary one.
    assert found.plot("waves").axes and found.plot("forecast").axes[0].get_ylabel() == "s"


def test_a_misspelt_key_costs_one_call():
    function = Counted()
    with pytest.raises(InputError, match="partciles"):
        hpc_scdc.calibrate_function(
            function, {"a": (0, 0.9), "b": (0, 1)}, observed(), 20, KEYS | {"calibration.partciles": 9}
        )
    assert len(function.calls) == 1
    assert "partciles" not in KEYS["calibration"]


def test_a_function_that_always_fails_says_why():
    with pytest.raises(InputError, match=r"every call .* FloatingPointError\('diverged'\)"):
        hpc_scdc.calibrate_function(Counted(), {"a": (0.95, 1), "b": (0, 1)}, observed(), 20, KEYS)
