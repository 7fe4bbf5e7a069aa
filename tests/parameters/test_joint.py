"""Correlations, constraints and earlier draws, against closed forms and the draws themselves."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.priors.shapes import bend_among_many, modes, ring, sheet
from hpc_scdc.errors import InputError
from hpc_scdc.parameters.constraints import Constraint
from hpc_scdc.parameters.draws import Draws
from hpc_scdc.parameters.joint import Joint
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace

SPACE = ParameterSpace((Parameter("a", 0, 4), Parameter("b", 0, 4), Parameter("c", 1, 100, "log")))
NORMAL = {"a": {"distribution": "norm", "loc": 2, "scale": 1}}


def tied(correlations=(), constraints=(), stated=None, space=SPACE):
    return Prior(space, stated or {}, joint=Joint.of(correlations, None, constraints))


def following(unit, choices=()):
    """A prior of the columns of `unit`, and of one more parameter before them."""
    own = tuple(
        Parameter.choice(f"p{i}", "xyz") if i in choices else Parameter(f"p{i}", 0, 1) for i in range(unit.shape[1])
    )
    return Prior(ParameterSpace((SPACE.parameters[0], *own)), NORMAL, joint=Joint(draws=Draws(own, unit, "", "")))


def test_a_copula_keeps_the_marginals_and_has_the_normal_density():
    prior = tied([("c", "a", -0.7)], stated=NORMAL)
    theta = prior.sample(20_000, np.random.default_rng(0))
    quantiles = np.column_stack([stats.truncnorm(-2, 2, 2, 1).cdf(4 * theta[:, 0]), theta[:, 1:]])
    assert max(stats.kstest(each, "uniform").statistic for each in quantiles.T) < 0.015
    scores, matrix = stats.norm.ppf(quantiles), [[1, 0, -0.7], [0, 1, 0], [-0.7, 0, 1]]
    np.testing.assert_allclose(np.corrcoef(scores.T), matrix, atol=0.02)
    wanted = stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum(axis=1)
    np.testing.assert_allclose(prior.log_dependence(theta), wanted, atol=2e-3)


def test_correlations_that_cannot_be_are_told_with_the_parameters_at_fault():
    with pytest.raises(InputError, match=r"not positive definite.* among a, b, c\. A pair .* by 0\.77 or less"):
        Joint((("d", "e", 0.5), ("a", "b", 0.9), ("b", "c", 0.9)))  # Its least eigenvalue is 1 - 0.9 sqrt(2).


def test_an_ordering_has_the_marginals_of_order_statistics():
    prior = tied(constraints=["a < b < 2 * log10(c)"])
    theta = prior.sample(5000, np.random.default_rng(0))
    assert (np.diff(theta) > 0).all() and prior.share == pytest.approx(1 / 6, abs=0.002)
    for place, exact in enumerate(stats.beta(k, 4 - k) for k in (1, 2, 3)):
        points = np.linspace(0, 1, 21)
        np.testing.assert_allclose(prior.marginals[place].to_quantiles(points), exact.cdf(points), atol=0.006)
        assert prior.sd[place] == pytest.approx(exact.std(), rel=0.01)
        assert stats.kstest(theta[:, place], exact.cdf).statistic < 0.025
    assert np.exp(prior.log_dependence(np.array([[0.1, 0.2, 0.3], [0.2, 0.1, 0.3]]))) == pytest.approx([6, 0], 0.01)


def test_a_bound_moves_what_is_correlated_with_it():
    prior = tied([("a", "b", 0.8)], ["a > 2"])
    assert prior.marginals[1].to_quantiles(0.5) == pytest.approx(np.arccos(0.8) / np.pi, abs=0.005)  # Sheppard.


def test_a_constraint_sees_a_labels_number_and_changes_its_chance():
    space = ParameterSpace((Parameter("a", 0, 4), Parameter.choice("n", [3, 1])))
    np.testing.assert_allclose(tied(constraints=["a < n"], space=space).chances(1), [0.75, 0.25], atol=0.005)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1 < a <= 3", [False, True, True]),
        ("-a^2 + 2*a**2/4 > -2.5e0", [True, True, False]),
        ("ydyn.beta_q - lambda > 0", [True, False, False]),
        ("`melt (m/yr)` \u2265 a \u00d7 2", [False, True, False]),
        ("max(a, ydyn.beta_q, 2.5) < abs(-3)", [False, True, False]),
        ("sqrt(a - 2) < 5", [False, True, True]),
        ("a < 9^9^9^9", [True, True, True]),
        ("exp < log(exp(a)) + .5", [True, False, True]),
    ],
)
def test_what_a_constraint_may_say(text, wanted):
    values = {"a": [1, 2, 3], "ydyn.beta_q": [5, 1, 0], "lambda": [2, 2, 2], "melt (m/yr)": [0, 4, 5], "exp": [1, 3, 3]}
    assert (
        Constraint.parse(text).holds({name: np.array(each, float) for name, each in values.items()}).tolist() == wanted
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("print(a) < 1", "unknown function print"),
        ("a[0] < 1", r"the sign '\['"),
        ("a < 'b'", "the sign"),
        ("a == b", "equality"),
        ("a < b and b < c", "each comparison by itself"),
        ("a + b", "not one comparison"),
        ("1 < 2", "names no parameter"),
        ("2a < b", "cannot be read"),
        ("a < (b < c)", "cannot be read"),
        ("a < 1,5", "not one comparison"),
        ("log(a, 2) < 1", "cannot be read"),
        ("min(*a, b) < 1", "cannot be read"),
        ("`a`(b) < 1", "cannot be read"),
        ("", "cannot be read"),
        ("-" * 5000 + "a < 1", "too long"),
    ],
    ids=lambda each: each[:20],
)
def test_what_it_may_not(text, cause):
    with pytest.raises(InputError, match=cause):
        Constraint.parse(text)


@pytest.mark.parametrize("shape", [modes, ring, bend_among_many, sheet])
def test_the_density_of_draws_keeps_their_shape_and_their_width(shape):
    unit, across = shape(rng := np.random.default_rng(1))
    theta = (prior := following(unit)).sample(10_000, rng)
    assert stats.kstest(4 * theta[:, 0], stats.truncnorm(-2, 2, 2, 1).cdf).statistic < 0.02
    assert max(stats.ks_2samp(*pair).statistic for pair in zip(theta.T[1:], unit.T, strict=True)) < 0.07
    np.testing.assert_allclose(prior.sd[1:], unit.std(axis=0), rtol=0.05)
    assert across(theta[:, 1:]).std() == pytest.approx(across(unit).std(), rel=0.15)
    quantiles = rng.random((200, len(prior.space)))
    np.testing.assert_allclose(prior.to_quantiles(prior.from_quantiles(quantiles)), quantiles, atol=1e-6)


@pytest.mark.parametrize("shape", [ring, sheet])
def test_the_density_is_that_of_its_own_sample(shape):
    prior = following(shape(rng := np.random.default_rng(2))[0])
    theta = prior.independent.sample(100_000, rng)
    weights = np.exp(prior.log_dependence(theta))
    assert weights.mean() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(np.average(theta, 0, weights), prior.sample(20_000, rng).mean(axis=0), atol=0.015)


def test_labels_keep_their_shares_and_their_own_values():
    rng = np.random.default_rng(3)
    labels = 2 * (rng.random(1000) < 0.3)
    other = np.where(rng.random(1000) < 0.8, labels, 1)
    unit = np.column_stack(
        [rng.normal(0.3 + 0.1 * labels, 0.02 + 0.03 * labels), (labels + 0.5) / 3, (other + 0.5) / 3]
    )
    theta = (prior := following(unit, (1, 2))).sample(20_000, rng)[:, 1:]
    np.testing.assert_allclose(prior.chances(2), np.bincount(labels) / 1000, atol=0.005)
    assert not prior.chances(2)[1] and np.mean(theta[:, 1] == theta[:, 2]) == pytest.approx(0.8, abs=0.03)
    for label in np.unique(unit[:, 1]):
        assert stats.ks_2samp(*(each[each[:, 1] == label, 0] for each in (theta, unit))).statistic < 0.07
    only = following(unit[:, 1:], (0, 1)).sample(20_000, rng)
    assert np.mean(only[:, 1] == only[:, 2]) == pytest.approx(0.8, abs=0.03)
