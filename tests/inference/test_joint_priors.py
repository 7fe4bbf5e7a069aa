"""The samplers alone under joint priors, with ideal likelihoods."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from hpc_scdc.emulators.chance.model import ChancePrior
from hpc_scdc.inference.published import PublishedSampler
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from tests.inference.test_sampler import Ideal, first_two, sample
from tests.parameters.test_joint import following, tied


class Cut(Ideal):
    """As the Siamese network's, its guide knows where the prior is 0."""

    def guide(self, theta):
        return super().guide(theta) + self.prior.log_cut(theta)

    def score(self, theta, rng=None):
        assert self.prior.obeys(theta).all()
        return super().score(theta, rng) + self.prior.log_cut(theta)


def test_a_correlation_carries_what_is_learned_to_a_parameter_that_is_not_observed():
    likelihood = Cut(lambda theta: stats.norm.ppf(theta[:, :1]), [1.0], [0.5])
    scores = stats.norm.ppf(sample(likelihood, tied([("a", "c", -0.8)]))[0])
    assert scores.mean(axis=0) == pytest.approx([0.8, 0, -0.64], abs=0.06)
    assert scores.var(axis=0) == pytest.approx([0.2, 1, 1 - 0.64 * 0.8], rel=0.12)


def test_a_constraint_that_leaves_little_holds_beside_a_cut_where_runs_fail():
    prior = replace(tied(constraints=["0 < b - a < 0.01"]), allows=lambda theta: theta[:, 2] < 0.5)
    draws, state = sample(Cut(first_two, [0.4, 0.6], [0.1]), prior, particles=1000)
    assert state.ending == "converged"
    wanted = stats.norm(0.499, 0.1 / 2**0.5), stats.uniform(0, 0.0025), stats.uniform(0, 0.5)
    found = draws[:, 0], draws[:, 1] - draws[:, 0], draws[:, 2]
    assert max(stats.kstest(own, each.cdf).statistic for own, each in zip(found, wanted, strict=True)) < 0.07


def test_an_observed_value_tells_the_label_that_earlier_draws_tie_it_to():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 2], [1600, 400])
    prior = following(np.column_stack([rng.normal(0.3 + 0.2 * labels, 0.03), (labels + 0.5) / 3]), [1])
    draws = sample(Cut(lambda theta: theta[:, 1:2], [0.55], [0.15]), prior)[0]
    chances = [0.8, 0.2] * stats.norm([0.3, 0.7], np.hypot(0.03, 0.15)).pdf(0.55)
    assert np.mean(draws[:, 2] > 0.5) == pytest.approx(chances[1] / chances.sum(), abs=0.04)
    assert ((draws[:, 1] > 0.5) == (draws[:, 2] > 0.5)).all()


def test_the_published_sampler_starts_from_the_joint_prior_and_keeps_within_it():
    prior, flat = tied([("b", "c", 0.8)], ["a < 0.4"]), Cut(first_two, [0.5, 0.5], [100.0])
    state = sample(flat, prior, PublishedSampler, particles=1000, min_stages=2, max_stages=2)[1]
    assert np.corrcoef(stats.norm.ppf(state.stages[0].particles[:, 1:].T))[0, 1] == pytest.approx(0.8, abs=0.04)
    assert [stage.particles[:, 0].max() < 0.1 for stage in state.stages] == [True, True]


def test_chance_is_drawn_at_the_tied_parameters():
    chance = SimpleNamespace(
        beside=lambda space: ParameterSpace((*space.parameters, Parameter("chance", 0, 1))),
        sample=lambda inputs, noise: inputs[:, :1] + 0.01 * noise,
    )
    prior = ChancePrior.beside(tied([("b", "c", 0.8)], ["a < 2"]), chance)
    points = prior.sample(4000, np.random.default_rng(0))
    assert np.corrcoef(stats.norm.ppf(points[:, 1:3].T))[0, 1] == pytest.approx(0.8, abs=0.03)
    assert points[:, 0].max() < 0.5 and np.std(points[:, 3] - points[:, 0]) == pytest.approx(0.01, rel=0.1)
