import numpy as np
import pytest

from hpc_scdc.arrays import concatenate
from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.posterior import describe
from hpc_scdc.diagnostics.warnings import Findings, warnings
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.distribution_scores import distribution_sums, energy_score, pooled_distribution, total_sums
from hpc_scdc.quantities.scores import draw_sums, pooled_scores


def test_the_papers_scores_on_a_map_worked_by_hand():
    truth = np.array([[10.0, 4.0, 0.0, 0.0, np.nan]])
    draws = np.array([[[8, 0, 0, 1, 9]], [[10, 0, 0, 1, 9]], [[12, 2, 5, 1, 9]], [[22, 2, 5, 0, 9]]], dtype=float)
    scores = pooled_scores(draw_sums(draws, truth))
    # The means are 13 and 1. Exactly half the draws is not ice: the second cell is wrong, the third right.
    assert [scores["mae"], scores["rmse"], scores["binary_accuracy"]] == [3, 3, 0.5]
    assert scores["crps"] == pytest.approx(((4 - 44 / 12) + (3 - 8 / 12)) / 2)


@pytest.mark.parametrize(("width", "coverage"), [(1, 0.9), (0.5, 0.589)])
def test_spread_and_coverage_of_gaussian_draws(width, coverage):
    rng = np.random.default_rng(0)
    scores = pooled_scores(draw_sums(rng.normal(50, width, (99, 80, 80)), rng.normal(50, 1, (80, 80))))
    assert [scores["spread_over_error"], scores["coverage_90"]] == pytest.approx([width, coverage], abs=0.025)


def test_an_empty_map_has_no_thickness_scores():
    scores = pooled_scores(draw_sums(np.zeros((2, 3, 3)), np.zeros((3, 3))))
    assert (scores["mae"], scores["binary_accuracy"]) == (None, 1)


def test_a_log_parameter_is_described_in_its_own_units():
    [figures] = describe(
        np.linspace(0.25, 0.75, 2001)[:, None], Prior(ParameterSpace((Parameter("a", 1, 1e4, "log"),))), None
    ).values()
    assert [figures["median"], *figures["intervals"]["50"]] == pytest.approx([100, 10**1.5, 10**2.5])
    assert figures["contraction"] == pytest.approx(0.75, abs=0.001)


RNG = np.random.default_rng(0)
DESIGN = RNG.random((300, 2))
SPACE = ParameterSpace(tuple(Parameter(name, 0, 1) for name in ["a", "b"]))
HEALTHY = {
    "prior": Prior(SPACE),
    "draws": RNG.normal(0.3, 0.04, (500, 2)),
    "effective_size": 400,
    "ending": "converged",
    "acceptance": 0.2,
    "non_finite": 0,
    "observations": {"h": {"novelty": 0.7, "weight_kept": 0.9}},
    "design": DESIGN,
    "failures": Failures.fit(DESIGN, RNG.random((10, 2)), SPACE),
}


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        ({}, []),
        ({"observations": {"h": {"novelty": 3, "weight_kept": 0.9}}}, ["observation_unlike_ensemble"]),
        ({"observations": {"h": {"novelty": 0.7, "weight_kept": 0.2}}}, ["weights_discard_map"]),
        ({"ending": "stage limit"}, ["not_converged"]),
        ({"acceptance": 1e-4}, ["low_acceptance"]),
        ({"effective_size": 20}, ["small_effective_sample"]),
        ({"non_finite": 4}, ["non_finite"]),
        ({"draws": 1 - RNG.exponential([0.03, 0.2], (500, 2)).clip(max=1)}, ["mass_on_bound"]),
        ({"design": DESIGN * [1, 0.6]}, ["prior_wider_than_ensemble"]),
        ({"failures": Failures.fit(DESIGN, RNG.normal(0.3, 0.05, (20, 2)), SPACE)}, ["mass_where_runs_failed"]),
        ({"draws": RNG.random((500, 2)) * [1, 0.1] + [0, 0.4]}, ["uninformed_parameter"]),
        ({"draws": RNG.choice([0.15, 0.85], (500, 2))}, []),
    ],
)
def test_each_warning_comes_from_its_own_cause_alone(change, codes):
    assert [warning["code"] for warning in warnings(Findings(**HEALTHY | change))] == codes


def test_the_energy_score_minds_how_cells_go_together():
    # Both have the same draws in each cell. By hand: distances of 0 and 1, or of 1 / sqrt(2), and 1 between the draws.
    whole, mixed, truth = np.array([[0.0, 0], [1, 1]]), np.array([[0.0, 1], [1, 0]]), np.ones(2)
    assert energy_score(whole, truth) == pytest.approx(0.5 - 0.5)
    assert energy_score(mixed, truth) == pytest.approx(0.5**0.5 - 0.5)


@pytest.mark.parametrize(("true_chance", "error"), [(0.25, 0), (0.65, 0.4)])
def test_the_chance_of_ice_is_set_beside_how_often_it_came_true(true_chance, error):
    draws, truth = (np.arange(20)[:, None] < np.full(100, 5)).astype(float), np.arange(100) < 100 * true_chance
    found = pooled_distribution(distribution_sums(draws, truth.astype(float), signed=False))
    assert found["reliability"] == {"cells": [100], "chance": [0.25], "frequency": [true_chance]}
    assert found["reliability_error"] == pytest.approx(error)
    assert found["brier_score"] == pytest.approx(true_chance * 0.75**2 + (1 - true_chance) * 0.25**2)


def test_draws_whose_cells_flip_alone_have_too_steady_an_area():
    rng = np.random.default_rng(0)
    truths = (rng.random((200, 1)) < 0.5) * np.ones(50)
    for cells, ratio in ((1, 1), (50, 50**-0.5)):
        draws = (rng.random((200, 40, cells)) < 0.5) * np.ones(50)
        sums = concatenate([total_sums(*each, signed=False) for each in zip(draws, truths, strict=True)])
        found = pooled_distribution(sums | {"energy": np.zeros(1)})
        assert found["area"]["spread_over_error"] == pytest.approx(ratio, rel=0.1)
