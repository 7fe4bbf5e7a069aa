"""The emulator of series and scalars, and the errors that quantities share."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from hpc_scdc.emulators.joint import JointModel
from hpc_scdc.emulators.series import SeriesModel
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.runs import JointRuns

SPACE = ParameterSpace((Parameter("a", 0, 1), Parameter("b", 0, 1)))
TIMES = np.linspace(0, 1, 30)


def fitted(theta, values):
    present = {name: np.isfinite(each.reshape(len(theta), -1)[:, 0]) for name, each in values.items()}
    readers, rows = {name: each.__getitem__ for name, each in values.items()}, np.arange(len(theta))
    runs = JointRuns(rows, theta, rows, readers, present)
    return JointModel({name: SeriesModel.fit(SPACE, runs.of(name)) for name in values}, torch.device("cpu"))


def simulate(theta, hidden):
    """The scalar has the series' hidden noise, with the other sign."""
    series = np.outer(np.sin(3 * theta[:, 0]), TIMES) + np.outer(theta[:, 1] + 0.1 * hidden, TIMES**2)
    return {"series": series, "scalar": theta[:, 0] * theta[:, 1] - 0.05 * hidden}


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    theta = qmc.LatinHypercube(2, rng=rng).random(100)
    return theta, simulate(theta, rng.standard_normal(100))


def test_a_hundred_runs_give_honest_errors_that_go_together_over_time_and_across_quantities(runs):
    rng = np.random.default_rng(1)
    theta = rng.random((400, 2))
    drawn = {name: each.unflatten(0, (400, 100)).numpy() for name, each in fitted(*runs).draw(theta, rng, 100).items()}
    for name, truth in simulate(theta, rng.standard_normal(400)).items():
        low, high = np.quantile(drawn[name].reshape(400, 100, -1)[..., -1], [0.05, 0.95], axis=1)
        last = truth.reshape(400, -1)[:, -1]
        assert 0.8 <= ((low <= last) & (last <= high)).mean() <= 0.97
    series, scalar = ((each - each.mean(axis=1, keepdims=True)).reshape(40_000, -1) for each in drawn.values())
    assert series[:, -1].std() == pytest.approx(0.1, rel=0.25)
    assert np.corrcoef(series[:, 15], series[:, -1])[0, 1] > 0.9
    assert np.corrcoef(series[:, -1], scalar[:, 0])[0, 1] < -0.8


def test_a_run_that_lacks_one_quantity_serves_the_other(runs):
    theta, values = runs
    model = fitted(theta, values | {"scalar": np.where(np.arange(100) % 3 == 0, np.nan, values["scalar"])})
    assert [len(part.inputs) for part in model.parts.values()] == [100, 66]
    drawn = model.draw(np.array([[0.5, 0.6]]), np.random.default_rng(0), 2000)
    assert drawn["scalar"].mean() == pytest.approx(0.3, abs=0.04)
    assert np.corrcoef(drawn["series"][:, -1], drawn["scalar"])[0, 1] < -0.3


def test_between_the_levels_of_a_factorial_the_guess_does_not_fall_back_to_the_mean():
    theta = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), axis=-1).reshape(-1, 2)
    model = fitted(theta, {"step": 10.0 * (theta[:, 0] > 0.5) + theta[:, 1]})
    between = model.reference(np.array([[1 / 6, 0.5], [5 / 6, 0.5]]), None)["step"]
    assert between.tolist() == pytest.approx([0.5, 10.5], abs=2)


def test_a_quantity_that_never_varies_is_drawn_as_it_is(runs):
    drawn = fitted(runs[0], {"flat": np.full((100, 3), 7.0)}).draw(runs[0][:2], np.random.default_rng(0))
    assert drawn["flat"].tolist() == [[7] * 3] * 2
