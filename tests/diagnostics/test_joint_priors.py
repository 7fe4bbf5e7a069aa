"""Weights, warnings and Sobol indices under a prior whose parameters are dependent."""

import numpy as np
import pytest
from scipy import stats

from hpc_scdc.diagnostics.clusters import Clusters
from hpc_scdc.diagnostics.coverage import assess
from hpc_scdc.diagnostics.posterior import contraction
from hpc_scdc.diagnostics.targets import target_weights
from hpc_scdc.diagnostics.warnings import Findings, warnings
from hpc_scdc.forecast.sensitivity import describe_prior
from tests.parameters.test_joint import NORMAL, tied

CORRELATED, ORDERED = [("a", "b", 0.7)], ["a < b"]


def correlated(count, rng):
    return stats.norm.cdf(rng.multivariate_normal(np.zeros(3), [[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]], count))


def ordered(count, rng):
    unit = rng.random((count, 3))
    return np.column_stack([np.sort(unit[:, :2]), unit[:, 2]])


def both(count, rng):
    unit = correlated(count, rng)
    return np.column_stack([np.sort(unit[:, :2]), unit[:, 2]])


def uniform(count, rng):
    return stats.qmc.Halton(3, rng=rng).random(count)


def crowded(count, rng):
    return np.vstack([uniform(count // 2, rng), rng.normal([0.3, 0.6, 0.5], 0.04, (count // 2, 3))])


@pytest.mark.parametrize("design", [uniform, correlated, ordered, both, crowded])
def test_weighted_runs_stand_for_the_prior_however_they_were_drawn(design):
    rng = np.random.default_rng(0)
    runs, wanted = design(2000, rng), both(20_000, rng)
    weights = target_weights(runs, runs, tied(CORRELATED, ORDERED)).prod(axis=1)
    assert not weights[runs[:, 0] > runs[:, 1]].any()
    np.testing.assert_allclose(np.average(runs, 0, weights), wanted.mean(axis=0), atol=0.025)
    np.testing.assert_allclose(np.cov(runs.T, aweights=weights), np.cov(wanted.T), atol=0.008)


@pytest.mark.parametrize(("design", "keys"), [(correlated, (CORRELATED, ())), (ordered, ((), ORDERED))])
def test_runs_from_the_prior_have_no_weights_and_no_clusters(design, keys):
    runs, prior = design(400, np.random.default_rng(1)), tied(*keys)
    np.testing.assert_allclose(target_weights(runs, runs, prior), 1)
    assert Clusters.find(runs, prior) is None


def test_runs_within_a_constraint_are_weighted_by_the_stated_marginal_alone():
    runs = ordered(400, np.random.default_rng(2))
    weights = target_weights(runs, runs, tied((), ORDERED, NORMAL)).prod(axis=1) / stats.norm.pdf(4 * runs[:, 0], 2)
    np.testing.assert_allclose(weights, weights.mean(), rtol=0.01)


def test_validation_passes_an_honest_posterior_and_fails_one_that_forgets_the_constraint():
    """Nothing is observed, so the honest posterior is the prior."""
    rng, prior = np.random.default_rng(3), tied((), ORDERED)
    truths = uniform(400, rng)
    honest, forgetful = (
        assess(each(400 * 100, rng).reshape(400, 100, 3), truths, np.arange(400), rng, prior)
        for each in (ordered, uniform)
    )
    assert (honest["verdict"], honest["weighted_for"], forgetful["verdict"]) == ("passes", ["a", "b"], "fails")


def messages(prior, draws):
    design = uniform(200, np.random.default_rng(0))
    return {
        each["code"]: each["message"]
        for each in warnings(Findings(prior, draws, 1000, "converged", 1, 0, {}, design, None))
    }


def test_what_a_constraint_tells_is_not_put_down_to_the_data():
    prior, draws = tied((), ORDERED), ordered(4000, np.random.default_rng(4))
    np.testing.assert_allclose(contraction(draws, prior), 0, atol=0.05)
    assert list(found := messages(prior, draws)) == ["uninformed_parameter"]
    assert "do not inform a, b, c" in found["uninformed_parameter"]


def test_a_posterior_that_strains_against_the_ties_is_told():
    rng = np.random.default_rng(5)
    pressed = rng.normal(0.5, 0.05, (500, 3))
    pressed[:, 1] = pressed[:, 0] + rng.exponential(0.01, 500)
    assert "against the constraint 'a < b'" in messages(tied((), ORDERED), pressed)["mass_on_bound"]
    apart = rng.normal([0.15, 0.85, 0.5], 0.02, (500, 3))
    assert "prior.correlations allows next to nothing" in messages(tied([("a", "b", 0.9)]), apart)["mass_on_bound"]
    assert not messages(tied([("a", "b", -0.9)]), apart)


def test_sobol_indices_say_that_dependence_voids_them():
    """For z_a + z_c, knowing b removes 0.7^2 of the one half that is a's."""
    rng = np.random.default_rng(6)
    found = describe_prior(lambda theta: stats.norm.ppf(theta) @ [1, 0, 1], tied(CORRELATED), "abc", rng)
    assert found["first_order"] == pytest.approx({"a": 0.5, "b": 0.245, "c": 0.5}, abs=0.025)
    assert (found["total"], found["dependent"]) == (None, ["a", "b"]) and "ties a, b together" in found["note"]


def test_a_bound_on_one_parameter_leaves_them_valid():
    found = describe_prior(lambda theta: theta @ [1, 1, 0], tied((), ["a < 2"]), "abc", np.random.default_rng(7))
    assert found.keys() == {"first_order", "total"}
    assert found["total"] == pytest.approx({"a": 0.2, "b": 0.8, "c": 0}, abs=0.01)
