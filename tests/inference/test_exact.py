"""Small versions of `benchmarks.exact` and `benchmarks.front`, through the public interface where there is one."""

import numpy as np
import pytest

import hpc_scdc
from benchmarks import exact, front

SMALL = {"calibration.particles": 600, "calibration.max_stages": 1, "siamese.steps": 20, "siamese.points": 160}


@pytest.mark.parametrize("name", ["inside", "one bound", "two bounds", "curved ridge", "skewed", "two modes"])
def test_the_posterior_is_the_exact_one(name):
    case, rng = exact.CASES[name], np.random.default_rng(0)
    observed = case.observe(rng)
    found = case.calibrate(observed, 0, **SMALL)
    draws, truth = found.draws.to_numpy(), case.exact(observed, rng, 2000)
    assert exact.distances(draws, truth).max() <= 0.15
    assert (draws[:, 0] < 0.6).mean() == pytest.approx((truth[:, 0] < 0.6).mean(), abs=0.1)
    if "bound" in name:
        assert "mass_on_bound" in [warning["code"] for warning in found.summary["warnings"]]


def test_a_normal_prior_and_a_choice_from_a_design_that_follows_neither():
    small = {"training.steps": 10, "emulator.components": 8, "emulator.members": 2, "emulator.member_steps": 200}
    found = exact.with_priors(0, 150, **SMALL, **small)
    assert 0.8 <= found["least sd"] <= found["most sd"] <= 1.3
    assert found["mean's error"] <= 0.5
    assert found["chance's error"] <= 0.1


def test_the_convolutions_learn_the_roughness_that_linear_features_miss():
    rng = np.random.default_rng(0)
    theta, truths = rng.random((100, 4)), rng.random((36, 4))
    problem = front.problem_of(theta, front.simulate(theta, rng), steps=100)
    targets = front.observe(front.simulate(truths, rng), rng)
    trained, untrained = (
        front.figures(front.first_stages(each, targets, 60), truths) for each in (problem, front.untrained(problem))
    )
    assert trained["error"] <= 0.8 * untrained["error"]
    assert trained["grain"] <= 0.7 * untrained["grain"]


def test_a_function_that_fails_at_random_keeps_its_posterior():
    case, rng = exact.CASES["skewed"], np.random.default_rng(0)
    observed = case.observe(rng)

    def flaky(values, rng):
        return case.fields(list(values.values()))[0] * (np.nan if rng.random() < 0.1 else 1)

    settings = SMALL | {"observation.error": case.error, "observation.correlation": 0}
    found = hpc_scdc.calibrate_function(flaky, dict.fromkeys(case.names, (0, 1)), observed, 100, settings)
    assert exact.distances(found.draws.to_numpy(), case.exact(observed, rng)).max() <= 0.15
    assert 0 < found.summary["parameters"]["p1"]["interval_errors"]["90"][0] < found.draws["p1"].std() / 4
