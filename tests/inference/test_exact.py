"""Small versions of the scoreboard's cases, through the public interface where there is one."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpc_scdc
from benchmarks.problems import bumps, front, noisy
from benchmarks.scoreboard import known, studies
from hpc_scdc.io.grid import Grid
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.study.method import SiameseSettings
from tests import lone

SMALL = {"calibration.particles": 600, "siamese.steps": 20, "siamese.points": 160}
# The posterior is the second stage's, and so that of a network which was retrained at the first one's particles.
SMALL |= {"calibration.min_stages": 2, "calibration.max_stages": 2}


def distance(draws, exact):
    return max(stats.ks_2samp(ours, theirs).statistic for ours, theirs in zip(draws.T, exact.T, strict=True))


def calibrated(case, observed, function=None, runs=300):
    settings = SMALL | {"observation.error": case.error, "observation.correlation": 0}
    function = function or (lambda values, rng: case.fields(list(values.values()))[0])
    return hpc_scdc.calibrate_function(function, dict.fromkeys(case.names, (0, 1)), observed, runs, settings)


@pytest.mark.parametrize("name", ["inside", "one bound", "two bounds", "curved ridge", "skewed", "two modes"])
def test_the_posterior_is_the_exact_one_after_retraining(name):
    case, rng = bumps.CASES[name], np.random.default_rng(0)
    found = calibrated(case, observed := case.observe(rng))
    draws, truth = found.draws.to_numpy(), case.exact(observed, rng, 2000)
    assert len(found.summary["stages"]) == 2
    assert distance(draws, truth) <= 0.15
    assert (draws[:, 0] < 0.6).mean() == pytest.approx((truth[:, 0] < 0.6).mean(), abs=0.1)
    if "bound" in name:
        assert "mass_on_bound" in [warning["code"] for warning in found.summary["warnings"]]


def test_retraining_finds_the_noise_where_the_posterior_lies():
    """The noise grows fiftyfold across the prior, and the head has no networks. So only retraining can size it."""

    def simulate(values, rng):
        return {"v": values["a"] + 0.002 * 50 ** values["a"] * rng.standard_normal()}

    def sd(stages):
        settings = {"quantities.v.observation.error": 0, "siamese.steps": 1, "siamese.points": 1000}
        settings |= {"calibration.min_stages": 4, "calibration.max_stages": stages, "calibration.particles": 400}
        return hpc_scdc.calibrate_function(simulate, {"a": (0, 1)}, {"v": 0.1}, overrides=settings).draws["a"].std()

    exact = 0.002 * 50**0.1
    assert sd(4) < 2 * exact < sd(1) / 2


@pytest.mark.parametrize("growth", [1, 50])
def test_a_likelihood_is_retrained_only_if_it_is_wrong_at_the_posterior(growth):
    """The head has no networks, so it is right at once only if the noise is alike everywhere."""
    theta = known.design(400, 1, rng := np.random.default_rng(0))
    values = theta[:, 0] + 0.01 * growth ** theta[:, 0] * rng.standard_normal(400)
    study = studies.Study(theta, {"v": values}, 0, {"siamese.steps": 1, "emulator.chance_steps": 0})
    found = study.observe({"v": 0.1}, {"quantities.v.observation.error": 0}).posterior()
    assert found.summary["converged"]
    assert (len(found.summary["stages"]) == 1) == (growth == 1)
    if growth == 1:
        assert stats.kstest(found.draws["p0"], stats.norm(0.1, 0.01).cdf).statistic < 0.1


def test_noise_that_grows_with_the_output_gives_the_right_width():
    model, rng = noisy.Growth(), np.random.default_rng(0)
    theta, observed = known.design(400, 3, rng), model.run(np.array([[0.4, 0.6, 0.25]]), rng)[0]
    fields, keys = {"s": pd.DataFrame(model.run(theta, rng), columns=model.times)}, known.RIGHT | SMALL
    study = studies.Study(theta, fields, 0, keys | {"siamese.steps": 60})
    draws = study.observe({"s": observed}, {"quantities.s.observation.error": 0}).posterior().draws.to_numpy()
    exact = noisy.exact(partial(model.log_likelihood, observed=observed), 3, rng)
    assert 0.8 < np.exp(np.log(draws.std(axis=0) / exact.std(axis=0)).mean()) < 1.25
    assert (np.abs(draws.mean(axis=0) - exact.mean(axis=0)) < exact.std(axis=0)).all()


def test_a_normal_prior_and_a_choice_from_a_design_that_follows_neither(monkeypatch):
    small = {"training.steps": 10, "emulator.components": 8, "emulator.members": 2, "emulator.member_steps": 200}
    monkeypatch.setattr(studies, "OVERRIDES", SMALL | small)
    found = known.priors(0)
    assert 0.8 <= found["sd over exact"] <= 1.3
    assert found["distance"] <= 0.15
    assert found["error of the chances"] <= 0.07


def test_the_convolutions_learn_the_roughness_that_linear_features_miss():
    rng, shape = np.random.default_rng(0), front.SHAPE
    model = MapObservationModel(
        Map("h", "m", Grid.of_shape(shape)), np.ones(shape, np.float32), ObservationError(front.ERROR)
    )
    theta, truths = rng.random((100, 4)), rng.random((36, 4))
    fields, source = front.simulate(theta, rng), lone.Source(front.simulate, True)
    problem = lone.problem_of(model.quantity, source, theta, fields, SiameseSettings(steps=100))
    targets = front.observe(front.simulate(truths, rng), rng)

    def errors(steps):
        own = replace(problem, siamese=problem.siamese.model_copy(update={"steps": steps}))
        posterior = lone.short_cut(own, model, 60, targets[0])
        means = [posterior(target, np.random.default_rng(number)).mean(axis=0) for number, target in enumerate(targets)]
        return np.sqrt(np.square(means - truths).mean(axis=0))

    trained, untrained = errors(100), errors(0)
    assert trained.mean() <= 0.8 * untrained.mean()
    assert trained[3] <= 0.7 * untrained[3]


def test_a_function_that_fails_at_random_keeps_its_posterior():
    case, rng = bumps.CASES["skewed"], np.random.default_rng(0)

    def flaky(values, rng):
        return case.fields(list(values.values()))[0] * (np.nan if rng.random() < 0.1 else 1)

    found = calibrated(case, observed := case.observe(rng), flaky, 100)
    assert distance(found.draws.to_numpy(), case.exact(observed, rng)) <= 0.15
    assert 0 < found.summary["parameters"]["p1"]["interval_errors"]["90"][0] < found.draws["p1"].std() / 4
