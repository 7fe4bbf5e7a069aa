"""Projections against outcomes that are computed."""

import numpy as np
import pytest
from scipy.stats import norm, qmc

from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.forecast.outcomes import Outcomes
from hpc_scdc.forecast.selection import representatives
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.simulators.builtin import BuiltIn, load_geometry
from hpc_scdc.study.simulator import BUILT_IN_PARAMETERS, SimulatorSettings


def fitted(theta, values, blocks):
    """The fit, and a function that draws from it."""
    space = ParameterSpace(tuple(Parameter(str(i), 0, 1) for i in range(theta.shape[1])))
    model = SeriesEmulator.fit(
        RealRuns(np.arange(len(theta)), theta, blocks, blocks, values.__getitem__), space, np.random.default_rng(0)
    )
    return model, lambda points, rng: JointEmulator(space, {"y": model}, "cpu").sample(points, rng)["y"].numpy()


def test_the_built_in_ice_sheet_gives_the_sea_level_that_is_projected():
    settings, rng = SimulatorSettings(shape=(24, 16)), np.random.default_rng(0)
    sheet = BuiltIn.set_up(settings, *load_geometry(settings, None)).sheet
    prior = ParameterSpace(tuple(Parameter(name, p.min, p.max, p.scale) for name, p in BUILT_IN_PARAMETERS.items()))

    def rise(theta):
        rows = (dict(zip(prior.names, row, strict=True)) for row in prior.from_unit(theta))
        return np.array([sheet.run(row)[1]["sea_level_rise_m"] for row in rows])

    design = qmc.LatinHypercube(len(prior), rng=rng).random(120)
    _, draw = fitted(design, actual := rise(design), np.arange(len(design)))
    posterior = rng.random((50, len(prior)))
    posterior[:, :4] = rng.normal([0.3, 0.3, 0.7, 0.5], 0.05, (50, 4))
    true, repeated = rise(posterior), np.repeat(posterior, 100, axis=0)
    draws = draw(repeated, rng).reshape(50, 100)
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    assert ((low <= true) & (true <= high)).mean() >= 0.75
    assert abs(np.median(draws) - np.median(true)) < 0.5 * draws.std()
    assert draws.std() < actual.std()


def test_the_error_is_that_of_the_region():
    rng = np.random.default_rng(0)
    theta = rng.random((300, 1))
    actual = 5 * theta[:, 0] + np.where(theta[:, 0] > 0.5, 0.5, 0.05) * rng.standard_normal(300)
    _, draw = fitted(theta, actual, np.arange(300))
    sds = [draw(np.full((2000, 1), place), rng).std() for place in (0.2, 0.8)]
    assert sds == pytest.approx([0.05, 0.5], rel=0.35)


def test_twins_in_a_block_do_not_flatter_the_error():
    rng = np.random.default_rng(0)
    theta, actual = np.repeat(rng.random((40, 2)), 2, axis=0), np.repeat(rng.standard_normal(40), 2)
    model, _ = fitted(theta, actual, np.arange(80) // 2)
    assert model.residuals.values.std() > 0.8 * actual.std()


def test_a_few_rows_keep_the_posteriors_quantiles_and_correlation():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((1000, 6))
    draws[:, 1] = 0.9 * draws[:, 0] + 0.19**0.5 * draws[:, 1]
    rows = draws[representatives(draws, np.ones(6), 20, rng)]
    even = (np.arange(20)[:, None] + 0.5) / 20
    # Twenty rows at random miss by 0.09.
    assert np.square(norm.cdf(np.sort(rows, axis=0)) - even).mean() ** 0.5 < 0.035
    np.testing.assert_allclose(rows.std(axis=0), 1, atol=0.2)
    assert np.corrcoef(rows.T)[0, 1] > 0.75


def test_repeated_draws_give_no_repeated_run():
    draws = np.repeat(np.arange(5.0), 20)[:, None]
    assert draws[representatives(draws, np.ones(1), 20, np.random.default_rng(0)), 0].tolist() == [
        0,
        1,
        2,
        3,
        4,
    ]


def test_a_choice_is_forecast_under_its_weights_and_keeps_its_share_of_the_rows():
    rng = np.random.default_rng(0)
    space = ParameterSpace((Parameter("a", 0, 1), Parameter.choice("law", "xyz")))
    runs = np.stack([rng.random(60), np.arange(60) % 3], axis=1)
    rise = runs[:, 0] + np.array([0, 10, 2])[runs[:, 1].astype(int)]
    posterior = np.stack([rng.random(500), np.repeat([0, 1, 2], [400, 50, 50])], axis=1)
    prior = Prior(space, {"a": {"distribution": "beta", "a": 3, "b": 1}, "law": {"weights": [0.2, 0.3, 0.5]}})
    outcomes = Outcomes(["rise"], space.to_unit(runs), rise[:, None], np.arange(60), None)
    found, _, rows = outcomes.forecast(posterior, prior, 20, 0)
    means = [found["outcomes"]["rise"][kind]["mean"] for kind in ("prior", "posterior")]
    assert means == pytest.approx([0.75 + 3 + 1, 0.5 + 1 + 0.2], abs=0.2)
    assert np.bincount(rows[:, 1].astype(int)).tolist() == [16, 2, 2]
