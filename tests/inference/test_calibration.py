"""The Siamese likelihood, on toy simulators that stand in for the emulator."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.problems.toys import Toy
from hpc_scdc.io.grid import Grid
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.parallel.world import World
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.study.method import SiameseSettings
from tests import lone

TOY = Toy(active=2, inert=1, shape=(12, 10), hidden_sd=0.03)
TRUTH = np.array([[0.4, 0.6, 0.5]])
SETTINGS = SiameseSettings(points=48, steps=10)
PLAIN = MapObservationModel(Map("h", "m", Grid.of_shape(TOY.shape)), np.ones(TOY.shape, np.float32), ObservationError())
INFERRING = replace(PLAIN, infers_discrepancy=True)
PRIOR_SD = 12**-0.5


def calibrator(observing=PLAIN, simulate=TOY.run, emulate=None, parameters=3, example=None):
    rng = np.random.default_rng(0)
    theta = rng.random((100, parameters))
    fields = simulate(theta, rng)
    problem = lone.problem_of(observing.quantity, lone.Source(emulate or simulate, False), theta, fields, SETTINGS)
    posterior = lone.short_cut(problem, observing, 600, fields[0] if example is None else example)
    return lambda observed: posterior(observed, rng)


def posterior(observed, *arguments, **named):
    return calibrator(*arguments, **named)(observed)


@pytest.fixture(scope="module")
def observed():
    return TOY.run(TRUTH, np.random.default_rng(5))[0]


@pytest.fixture(scope="module")
def exact_sd(observed):
    return TOY.exact_moments(observed)[1]


def test_more_error_gives_a_wider_posterior(observed):
    errors = (ObservationError(sd=sd, lengths=(3, 3)) for sd in (0, 30, 150))
    widths = [posterior(observed, replace(PLAIN, error=error))[:, :2].std(axis=0).mean() for error in errors]
    exact = [TOY.exact_moments(observed, sd, 3)[1].mean() for sd in (30, 150)]
    assert 1.2 * widths[0] < widths[1] < widths[2] / 1.5
    assert widths[1:] == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize(("margin", "least", "most"), [(0, 0, 0.6), (1, 0.75, 1)])
def test_intervals_hold_the_truth_behind_a_moved_margin_only_if_that_is_stated(margin, least, most):
    def slab(theta, rng=None, further=0):
        """New ice is half as thick."""
        past = np.arange(16) - (3 + 10 * theta[:, :, None])
        return np.float32(500 * (past < further) + 500 * (past < min(further, 0))).repeat(4, axis=1)

    truths = np.linspace(0.12, 0.88, 12)[:, None]
    observations = np.concatenate([slab(truths, further=cells) for cells in (-1, 0, 1)])
    observing = replace(PLAIN, weights=np.ones((4, 16), np.float32), error=ObservationError(sd=5, margin=margin))
    calibrate = calibrator(observing, slab, parameters=1)
    low, high = np.quantile([calibrate(each) for each in observations], [0.05, 0.95], axis=1).reshape(2, 3, 12, 1)
    assert least <= ((low < truths) & (truths < high)).mean() <= most
    assert (high - low).mean() < 0.3


@pytest.mark.parametrize("noise", [0, 1])
def test_a_field_without_information_gives_back_the_prior(observed, noise):
    def deaf(theta, rng):
        return TOY.run(np.full_like(theta, 0.5), rng) if noise else observed[None].repeat(len(theta), 0)

    draws = posterior(observed, simulate=deaf)
    assert draws.mean(axis=0) == pytest.approx(0.5, abs=0.08)
    assert draws.std(axis=0) == pytest.approx(PRIOR_SD, rel=0.1)


def test_an_emulator_that_is_biased_and_too_sure_does_not_fool_the_posterior(observed, exact_sd):
    def smug(theta, rng):
        return replace(TOY, hidden_sd=0).run(0.8 * theta + 0.2, rng)

    draws = posterior(observed, emulate=smug)[:, :2]
    assert (np.abs(draws.mean(axis=0) - TOY.exact_moments(observed)[0]) < exact_sd).all()
    # A hundred runs cannot teach the exact features, so somewhat wider is right; narrower never is.
    assert ((0.9 * exact_sd < draws.std(axis=0)) & (draws.std(axis=0) < 1.6 * exact_sd)).all()


def test_runs_whose_draws_are_not_finite_are_left_out_and_counted(observed, exact_sd, capsys):
    def patchy(theta, rng):
        return np.where(theta[:, 2, None, None] > 0.8, np.float32("nan"), TOY.run(theta, rng))

    draws = posterior(observed, emulate=patchy)
    lost = (np.random.default_rng(0).random((100, 3))[:, 2] > 0.8).sum()
    assert f"at {lost} of 100 real runs a field was not finite" in capsys.readouterr().out
    assert (np.abs(draws[:, :2].mean(axis=0) - TOY.exact_moments(observed)[0]) < exact_sd).all()


def test_unknown_cells_play_no_part(observed):
    known = np.arange(10) < 5
    observing = replace(PLAIN, weights=PLAIN.weights * known)
    first, second = (posterior(np.where(known, observed, np.float32(value)), observing) for value in (np.nan, 1e6))
    np.testing.assert_array_equal(first, second)


def test_a_misfit_that_nobody_stated_widens_the_posterior_and_a_good_fit_does_not(observed, exact_sd):
    y, x = np.indices(TOY.shape)
    # Away from both parameters' patterns: a bias that looks like one of them cannot be told from it.
    biased = np.float32(observed + 250 * np.exp(-((y - 1.5) ** 2 + (x - 4.5) ** 2) / 3) * (observed > 0))
    fitting, misfitting = (calibrator(INFERRING, example=field)(field)[:, :2] for field in (observed, biased))
    assert (fitting.std(axis=0) < 1.6 * exact_sd).all()
    assert (misfitting.std(axis=0) / fitting.std(axis=0)).max() > 1.5
    assert (np.abs(misfitting.mean(axis=0) - TRUTH[0, :2]) < 3 * misfitting.std(axis=0)).all()


@pytest.mark.parametrize("parameters", [1, 30])
def test_one_parameter_or_thirty(parameters):
    toy = replace(TOY, active=1, inert=parameters - 1)
    field = toy.run(np.full((1, parameters), 0.3), np.random.default_rng(1))[0]
    draws = posterior(field, simulate=toy.run, parameters=parameters)
    mean, sd = toy.exact_moments(field)
    assert abs(draws[:, 0].mean() - mean[0]) < sd[0]
    assert ((draws >= 0) & (draws <= 1)).all()


def test_retraining_at_the_same_particles_changes_nothing_and_idle_convolutions_ask_for_no_pairs(observed):
    rng = np.random.default_rng(0)
    theta = rng.random((100, 3))
    problem = lone.problem_of(PLAIN.quantity, lone.Source(TOY.run, False), theta, TOY.run(theta, rng), SETTINGS)
    likelihood = problem.sampler({lone.NAME: observed}, {lone.NAME: PLAIN}, World()).similarity
    particles, scores = TRUTH + 0.05 * rng.standard_normal((200, 3)), []
    for stage in (1, 2):
        likelihood.train(stage, particles)
        scores.append(likelihood.score(particles, rng))
    assert len(likelihood.points) == 100 + SETTINGS.points
    np.testing.assert_array_equal(*scores)
