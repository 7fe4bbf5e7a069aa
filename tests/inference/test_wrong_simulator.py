"""The self-check, the verdict and the forecast's error, on linear simulators whose faults are known."""

import numpy as np
import pytest

import hpc_scdc

RANGES = {"a": (0, 1), "b": (0, 1)}
Y, X = np.indices((16, 12))
PATTERNS = 300 * np.stack([1 + 0.5 * np.sin(Y / 1.3 + X), np.cos(X / 1.1) * np.cos(Y / 2)])
TIMES = np.arange(30.0)
SMALL = {"calibration.particles": 400, "calibration.max_stages": 2, "calibration.min_stages": 2, "siamese.steps": 10}
SMALL |= {"siamese.points": 48, "siamese.retraining_points": 24, "siamese.retraining_steps": 5}
INFER = {"calibration.discrepancy": True}


def field(a, b):
    return 1500 + a * PATTERNS[0] + b * PATTERNS[1]


def codes(found):
    return {each["code"]: each["message"] for each in found.summary["warnings"]}


def two_values(first, second, error=0.02):
    def simulate(p, rng):
        return {"one": p["a"], "two": p["a"], "other": p["b"]}

    observed = {"one": first, "two": second, "other": 0.5}
    stated = {f"quantities.{name}.observation.error": error for name in observed}
    return hpc_scdc.calibrate_function(simulate, RANGES, observed, overrides=SMALL | INFER | stated)


def test_values_that_disagree_are_named():
    found = two_values(0.3, 0.7)
    check = found.summary["self_check"]
    assert {each["quantity"]: each["conflicts"] for each in check["parts"]} == {
        "one": True,
        "two": True,
        "other": False,
    }
    assert not check["resolved"] and ": one; two." in codes(found)["conflict_remains"]
    assert check["parts"][0]["intervals"]["a"] == pytest.approx([0.3 - 1.645 * 0.02, 0.3 + 1.645 * 0.02], abs=0.015)
    assert found.summary["history_matching"]["not_ruled_out"] == 0


def test_values_that_agree_raise_nothing_and_history_matching_keeps_three_sds():
    found = two_values(0.49, 0.51, 0.05)
    assert "conflict_remains" not in codes(found)
    matching = found.summary["history_matching"]
    assert matching["not_ruled_out"] == pytest.approx((0.3 - 0.02) * 0.3, rel=0.3)
    assert matching["ranges"]["b"] == pytest.approx([0.35, 0.65], abs=0.03)


def test_a_map_that_only_a_value_shows_to_be_wrong_is_named_and_a_stated_error_settles_it():
    def simulate(p, rng):
        return {"map": field(p["a"], p["b"]), "gauge": p["a"], "future": 10 * p["b"]}

    # The map's error is exactly an effect of `a`, so that it fits perfectly.
    observed = {"map": field(0.7, 0.5) + np.random.default_rng(0).normal(0, 10, Y.shape)}
    observed["gauge"] = 0.4
    stated = {"quantities.map.observation.error": 10, "quantities.map.observation.correlation": 0}
    stated |= {"quantities.map.observation.margin": 0, "quantities.gauge.observation.error": 0.02}
    checked = hpc_scdc.calibrate_function(simulate, RANGES, observed, overrides=SMALL | stated | INFER)
    assert "gauge" in (advice := codes(checked)["conflict_remains"]) and checked.draws["a"].quantile(0.05) > 0.6
    assert "quantities.gauge.observation.model_error" in advice
    stated["quantities.map.observation.model_error"] = 0.3 * np.sqrt(np.square(PATTERNS[0]).mean())
    settled = hpc_scdc.calibrate_function(simulate, RANGES, observed, overrides=SMALL | stated | INFER)
    assert "conflict_remains" not in codes(settled)
    assert settled.draws["a"].quantile(0.01) < 0.4 < settled.draws["a"].quantile(0.99) < 0.55
    # The simulator gives exactly 10 b, and the runs' sd of that is 10 / sqrt(12).
    for found in (checked, settled):
        assert found.predictions["future_simulator"].values == pytest.approx(10 * found.draws["b"].values, abs=1e-4)
    # No observation shows the forecast's error. But the map is wrong by 0.3 of `a`, and a simulator that is as wrong
    # about `b` would put the real future 3 away from 10 b = 5. That must not be ruled out by the three-sigma rule.
    for found, plausible in ((checked, False), (settled, True)):
        future = found.predictions["future"].values
        assert all(abs(real - future.mean()) < 3 * future.std() for real in (2, 8)) == plausible
    assert settled.predictions["future"].std() < 2 * 10 / 12**0.5


def test_periods_that_disagree_are_named():
    def simulate(p, rng):
        return p["a"] * np.sin(TIMES) + p["b"] * np.cos(TIMES / 2)

    observed = np.where(TIMES < 15, simulate({"a": 0.2, "b": 0.5}, None), simulate({"a": 0.8, "b": 0.5}, None))
    stated = {"quantities.s.observation.error": 0.05, "quantities.s.observation.model_error": 0.01}
    found = hpc_scdc.calibrate_function(
        lambda p, rng: {"s": simulate(p, rng)}, RANGES, {"s": observed}, overrides=SMALL | INFER | stated
    )
    assert "s 0 to 14; s 15 to 29" in codes(found)["conflict_remains"]
    assert found.summary["observation"]["misfit_sd"] == pytest.approx(0.01)


def test_a_parameter_that_makes_up_for_a_misfit_at_its_bound_is_named():
    observed = field(1.3, 0.5) + np.random.default_rng(0).normal(0, 25, Y.shape)
    stated = {"observation.error": 5, "observation.correlation": 0, "observation.margin": 0}
    found = hpc_scdc.calibrate_function(
        lambda p, rng: field(p["a"], p["b"]), RANGES, observed, overrides=SMALL | INFER | stated
    )
    assert "model_error" in codes(found) and codes(found)["bound_hides_model_error"].startswith("a: ")


def test_a_series_forecast_passes_through_its_observation_and_then_errs_as_it_did():
    times, rng = np.arange(120.0), np.random.default_rng(0)
    observed = np.where(times < 80, 0.5 * times + np.cumsum(rng.normal(0, 2, 120)), np.nan)
    stated = {"quantities.s.observation.error": 0.01, "quantities.s.observation.cumulative": True}
    found = hpc_scdc.calibrate_function(
        lambda p, rng: {"s": p["a"] * times}, RANGES, {"s": observed}, overrides=SMALL | INFER | stated
    )
    real, about = found.predictions["s"].values, found.summary["forecasts"]["s"]
    added = real - found.predictions["s_simulator"].values
    assert np.abs(real[:, :80] - (observed[:80] - observed[0])).max() < 0.5
    assert (added[:, -1] - added[:, 79]).std() == pytest.approx(2 * 40**0.5, rel=0.35)
    assert "raise quantities.s.observation.error" in codes(found)["model_error"]
    assert about["variance"]["model_error"] > 0.5 and "quantities.s.observation.model_error" in about["advice"]


def test_a_visible_error_leaves_room_for_one_that_looks_like_a_parameter():
    # The real `a` differs from place to place, at three scales. Its mean is off by 0.4 prior sds, which cannot be seen.
    local = 0.4 * (np.sin(X / 0.7 + Y) + np.sin(X / 2 - Y / 1.5) + np.cos(Y / 2.5))
    local += 0.4 - np.average(local, weights=PATTERNS[0] ** 2)
    observed = field(0.5 + local / 12**0.5, 0.5) + np.random.default_rng(0).normal(0, 5, Y.shape)
    stated = {"observation.error": 5, "observation.correlation": 0, "observation.margin": 0}
    found = hpc_scdc.calibrate_function(
        lambda p, rng: field(p["a"], p["b"]), RANGES, observed, overrides=SMALL | INFER | stated
    )
    assert found.draws["a"].quantile(0.05) < 0.5 and found.draws["a"].std() < 0.7 / 12**0.5
