"""The sampler alone, with ideal similarities, on problems whose answers are known."""

import numpy as np
import pytest
from scipy import stats

from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.acceptance import effective_size
from hpc_scdc.inference.adjustment import adjust
from hpc_scdc.inference.convergence import Population, compare
from hpc_scdc.inference.proposals import Mixture, Perturbation
from hpc_scdc.inference.sampler import Sampler, posterior_draws
from hpc_scdc.parallel.world import World
from hpc_scdc.study.method import CalibrationSettings

PUBLISHED = {"sampler": "published", "adjustment": False}


class Ideal:
    """Features are `model(theta)` plus noise, and rho is a Gaussian kernel whose width may change by stage."""

    def __init__(self, model, observed, noise, widths):
        self.model, self.observed, self.noise, self.widths = model, np.array(observed), noise, widths
        self.trained_on = []

    def train(self, stage, particles):
        self.width = self.widths[min(stage, len(self.widths) - 1)]
        self.trained_on.append(particles)

    def score(self, theta, rng):
        gaps = self.model(theta) + self.noise * rng.standard_normal((len(theta), len(self.observed))) - self.observed
        return -0.5 * np.square(gaps / self.width).sum(axis=1), gaps


def sample(similarity, parameters, **settings):
    settings = CalibrationSettings(**{"particles": 2000, "batch": 500} | settings)
    progress = Sampler(similarity, parameters, settings, 0, World()).run()
    return posterior_draws(progress, settings.particles, 0), progress


def first_two(theta):
    return theta[:, :2]


def outer_tenth(draws):
    return (np.abs(draws - 0.5) > 0.45).mean()


def test_weights_give_the_kernel_posterior_although_the_network_changes():
    similarity = Ideal(first_two, [0.4, 0.7], 0.03, widths=[0.02, 2.0, 0.4])
    draws, progress = sample(similarity, 5, adjustment=False, min_stages=4)
    assert progress.ending == "converged"
    # The highest power, 100, leaves a kernel of width 0.04 beside noise of 0.03.
    assert draws[:, :2].mean(axis=0) == pytest.approx([0.4, 0.7], abs=0.006)
    assert draws[:, :2].std(axis=0) == pytest.approx(0.05, rel=0.08)
    assert outer_tenth(draws[:, 2:]) == pytest.approx(0.1, abs=0.02)
    assert [particles is None for particles in similarity.trained_on[:3]] == [True, False, False]


def test_adjustment_takes_the_kernels_width_away():
    draws, _ = sample(Ideal(first_two, [0.4, 0.7], 0.03, [0.8]), 4)
    assert draws[:, :2].std(axis=0) == pytest.approx(0.03, rel=0.1)
    assert outer_tenth(draws[:, 2:]) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("adjustment", [False, True])
def test_a_posterior_against_the_priors_edge(adjustment):
    draws, _ = sample(
        Ideal(lambda theta: theta, [0.0], 0.1, [0.2]), 1, adjustment=adjustment, max_stages=5, min_stages=5
    )
    assert draws.min() >= 0
    assert stats.kstest(draws[:, 0], stats.halfnorm(scale=0.102).cdf).statistic < 0.05


def test_two_modes_keep_their_unequal_masses_and_their_own_widths():
    # The slope is 1 left of the fold and 3 right of it, so the left mode has three times the mass and width.
    def folded(theta):
        return np.maximum(0.6 - theta[:, :1], 3 * (theta[:, :1] - 0.6))

    draws, _ = sample(Ideal(folded, [0.4], 0.02, [0.4]), 2)
    left = draws[:, 0] < 0.6
    assert left.mean() == pytest.approx(0.75, abs=0.05)
    assert [draws[left, 0].std(), draws[~left, 0].std()] == pytest.approx([0.02, 0.02 / 3], rel=0.15)


def test_thirty_parameters():
    draws, progress = sample(Ideal(lambda theta: theta[:, :10], [0.5] * 10, 0.05, [0.1]), 30, particles=1000)
    assert effective_size(progress.stages[-1].log_weights) > 300
    assert draws[:, :10].std(axis=0).mean() == pytest.approx(0.05, rel=0.12)
    assert outer_tenth(draws[:, 10:]) == pytest.approx(0.1, abs=0.02)


def test_the_published_sampler_accepts_with_probability_rho_and_thins_the_priors_edges():
    draws, progress = sample(Ideal(first_two, [0.5, 0.5], 0, [0.1]), 4, **PUBLISHED, min_stages=4, max_stages=4)
    first = progress.stages[0]
    assert len(first.particles) / first.proposals == pytest.approx(2 * np.pi * 0.1**2, rel=0.07)
    assert not any(stage.log_weights.any() for stage in progress.stages)
    assert outer_tenth(draws[:, 2:]) < 0.07


def test_the_published_proposal_equals_trying_again_outside_the_prior():
    rng, parents, similarity = np.random.default_rng(0), np.array([[0.02], [0.6]]), np.array([0.9, 0.3])
    tried = rng.choice(parents[:, 0], 30_000, p=[0.75, 0.25]) + 0.1 * rng.standard_normal(30_000)
    direct = Perturbation(parents, np.log(similarity), np.array(0.1)).draw(20_000, rng)
    assert stats.ks_2samp(direct[:, 0], tried[(tried >= 0) & (tried <= 1)]).pvalue > 0.01


def test_a_fitted_proposal_weights_back_to_the_prior():
    rng = np.random.default_rng(0)
    proposal = Mixture.fit(rng.beta(2, 8, (500, 2)), np.zeros(500), rng).defensive()
    theta = proposal.draw(40_000, rng)
    ratios = np.exp(proposal.log_prior_ratio(theta))
    assert ratios.max() <= 10 + 1e-9
    assert [ratios.mean(), *(ratios @ theta / ratios.sum())] == pytest.approx([1, 0.5, 0.5], abs=0.03)


def test_limits_end_a_run_and_keep_what_it_has():
    sharp = Ideal(first_two, [0.5, 0.5], 0, [0.02])
    draws, progress = sample(sharp, 2, **PUBLISHED, max_proposals=10_000)
    assert (progress.ending, [stage.proposals for stage in progress.stages]) == ("proposal limit", [10_000])
    assert 10 < len(np.unique(draws, axis=0)) < 50
    assert sample(sharp, 2, max_stages=2)[1].ending == "stage limit"
    with pytest.raises(ScdcError, match="none of 1000 proposals was accepted"):
        sample(Ideal(first_two, [9, 9], 0, [0.02]), 2, **PUBLISHED, max_proposals=1000)


def test_what_is_not_finite_is_counted_and_never_accepted():
    draws, progress = sample(Ideal(lambda theta: np.where(theta < 0.25, np.nan, 0), [0], 0, [1]), 1, max_stages=1)
    assert draws.min() >= 0.25
    assert progress.stages[0].rejected_non_finite / progress.stages[0].proposals == pytest.approx(0.25, abs=0.03)
    with pytest.raises(ScdcError, match="no proposal gave a finite"):
        sample(Ideal(lambda theta: np.nan * theta, [0], 0, [1]), 1)


def test_adjustment_backs_off_when_the_effective_sample_is_small():
    rng = np.random.default_rng(0)
    theta = rng.random((500, 1))
    gaps = theta - 0.5 + 0.01 * rng.standard_normal((500, 20))
    few = np.where(np.arange(500) < 30, 0, -30.0)
    np.testing.assert_array_equal(adjust(theta, gaps, few, np.zeros(500))[0], theta)
    assert adjust(theta, gaps, np.zeros(500), np.zeros(500))[0].std() < 0.01


def test_convergence_allows_for_noise_but_sees_a_real_shift():
    rng = np.random.default_rng(0)

    def population(shift=0.0):
        return Population(shift + rng.standard_normal((1000, 10)), 0.7 * rng.standard_normal(1000))

    alarms = [np.greater(*compare(population(), population(), tolerance=0)) for _ in range(60)]
    assert np.mean(alarms) <= 0.12
    assert np.greater(*compare(population(), population(0.5), tolerance=0.03))
    first, second = rng.random((40, 1)).round(1), rng.random((30, 1)).round(1)
    distance, _ = compare(Population(first, np.zeros(40)), Population(second, np.zeros(30)), 0)
    assert distance == pytest.approx(stats.ks_2samp(first[:, 0], second[:, 0]).statistic)
