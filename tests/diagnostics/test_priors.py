"""Validation and warnings where the prior is not the design, on posteriors that are computed on a grid."""

import numpy as np
import pytest
from scipy.stats import norm

from hpc_scdc.diagnostics.coverage import assess
from hpc_scdc.diagnostics.posterior import describe
from hpc_scdc.diagnostics.warnings import Findings, warnings
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace

LINE = ParameterSpace((Parameter("a", 0, 1),))
LAW = ParameterSpace((Parameter.choice("law", "xyz"),))
NORMAL = Prior(LINE, {"a": {"distribution": "norm", "loc": 0.4, "scale": 0.1}})
WEIGHTED = Prior(LAW, {"law": {"weights": [0.7, 0.2, 0.1]}})
GRID, LABELS = (np.arange(500) + 0.5) / 500, np.array([1, 3, 5]) / 6
EVEN = (np.arange(600) + 0.5) / 600
LEVELS = np.resize(np.linspace(0, 1, 4), 600)


def judged(prior, design, noise, claimed=1.0, seed=0):
    """Each of 200 runs is observed with `noise`, which the posterior takes to be `claimed` times as large."""
    rng = np.random.default_rng(seed)
    truths, points = rng.permutation(design)[:200], LABELS if prior.space is LAW else GRID
    density = [0.7, 0.2, 0.1] if prior is WEIGHTED else norm.pdf(GRID, 0.4, 0.1) if prior is NORMAL else 1
    heights = density * norm.pdf(rng.normal(truths, noise)[:, None], points, claimed * noise)
    draws = np.stack([rng.choice(points, 300, p=each / each.sum()) for each in heights])
    return assess(draws[..., None], truths[:, None], np.arange(200), rng, prior, design[:, None])


CASES = {
    "a normal prior": (NORMAL, EVEN, 0.2),
    "a lopsided design": (Prior(LINE), EVEN**3, 0.3),
    "factorial, and sharp": (Prior(LINE), LEVELS, 0.02),
    "factorial, and vague": (Prior(LINE), LEVELS, 0.3),
    "weighted labels": (WEIGHTED, np.resize(LABELS, 600), 0.4),
}


@pytest.mark.parametrize("case", CASES)
def test_exact_posteriors_pass_and_overconfident_ones_fail(case):
    found = [judged(*CASES[case], seed=seed) for seed in range(5)]
    assert [each["verdict"] for each in found] == ["passes"] * 5
    assert np.mean([each["pooled"]["coverage"]["90"]["value"] for each in found]) == pytest.approx(0.9, abs=0.04)
    assert "too narrow" in judged(*CASES[case], claimed=0.25)["faults"]


def test_only_a_design_unlike_the_prior_is_weighted_and_a_prior_that_it_misses_proves_nothing():
    assert judged(NORMAL, norm.ppf(EVEN, 0.4, 0.1), 0.2)["weighted_for"] == []
    # Uniform targets under a normal of sd s are worth 2 sqrt(pi) s of their number.
    assert judged(NORMAL, EVEN, 0.2)["effective_blocks"] == pytest.approx(200 * 2 * np.pi**0.5 * 0.1, rel=0.15)
    narrow = Prior(LINE, {"a": {"distribution": "norm", "loc": 0.4, "scale": 1e-4}})
    assert judged(narrow, EVEN, 0.2)["verdict"] == "too few targets"


def test_a_posterior_that_is_the_prior_scores_as_guessing():
    [law] = judged(WEIGHTED, np.resize(LABELS, 600), 100)["parameters"]
    assert list(law["true_label"].values()) == pytest.approx([0.49 + 0.04 + 0.01] * 2, abs=0.04)
    [line] = judged(NORMAL, EVEN, 100)["parameters"]
    for figures in (law, line):
        assert [figures["error"], figures["contraction"]] == pytest.approx([1, 0], abs=0.1)


def test_a_choice_is_described_by_its_labels():
    law = describe(np.repeat(LABELS, [10, 90, 0])[:, None], WEIGHTED, LABELS[2:])["law"]
    assert [tuple(each.values()) for each in law["choices"]] == [("x", 0.7, 0.1), ("y", 0.2, 0.9), ("z", 0.1, 0)]
    assert (law["most_likely"], law["truth"], law["contraction"]) == ("y", "z", pytest.approx(1 - 0.18 / 0.46))


@pytest.mark.parametrize(
    ("prior", "draws", "design", "codes"),
    [
        (NORMAL, norm.ppf(EVEN, 0.4, 0.1), EVEN, ["uninformed_parameter"]),
        (NORMAL, norm.ppf(EVEN, 0.5, 0.02), 0.1 + 0.6 * EVEN, []),
        (NORMAL, norm.ppf(EVEN, 0.5, 0.02), 0.4 + 0.6 * EVEN, ["prior_wider_than_ensemble"]),
        (NORMAL, norm.ppf(EVEN, 0.8, 0.02), EVEN, ["mass_on_bound"]),
        (Prior(LINE, {"a": {"distribution": "expon", "scale": 0.08}}), 0.02 + 0.06 * EVEN, EVEN, []),
        (Prior(LINE, {"a": {"distribution": "uniform", "scale": 0.5}}), 0.5 - 0.03 * EVEN, EVEN, ["mass_on_bound"]),
        (Prior(LINE), norm.ppf(EVEN, 0.5, 0.02), LEVELS, []),
        (Prior(LINE), norm.ppf(EVEN, 0.5, 0.02), 0.6 * LEVELS, ["prior_wider_than_ensemble"]),
        (Prior(LINE), norm.ppf(EVEN, 0.5, 0.02), LEVELS.round(), ["prior_wider_than_ensemble"]),
        (WEIGHTED, np.repeat(LABELS, [70, 20, 10]), np.resize(LABELS, 60), ["uninformed_parameter"]),
        (WEIGHTED, np.repeat(LABELS, [0, 0, 100]), np.resize(LABELS, 60), []),
        (WEIGHTED, np.repeat(LABELS, [100, 0, 0]), np.repeat(LABELS, [30, 30, 1]), ["prior_wider_than_ensemble"]),
    ],
)
def test_warnings_are_measured_against_the_stated_prior(prior, draws, design, codes):
    healthy = {"effective_size": 400, "ending": "converged", "acceptance": 0.2, "non_finite": 0, "observations": {}}
    found = Findings(prior, draws[:, None], design=design[:, None], failures=None, **healthy)
    assert [warning["code"] for warning in warnings(found)] == codes
