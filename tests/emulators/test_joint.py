"""The emulator of series and scalars, and the errors that quantities share."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.runs import JointRuns

SPACE = ParameterSpace((Parameter("a", 0, 1), Parameter("b", 0, 1)))
TIMES = np.linspace(0, 1, 30)


def fitted(theta, values):
    present = {name: np.isfinite(each.reshape(len(theta), -1)[:, 0]) for name, each in values.items()}
    readers, rows = {name: each.__getitem__ for name, each in values.items()}, np.arange(len(theta))
    runs = JointRuns(rows, theta, rows, readers, present)
    return JointEmulator(
        SPACE,
        {name: SeriesEmulator.fit(runs.of(name), SPACE, np.random.default_rng(0)) for name in values},
        torch.device("cpu"),
    )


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
    drawn = {
        name: each.unflatten(0, (400, 100)).numpy() for name, each in fitted(*runs).sample(theta, rng, 100).items()
    }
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
    assert [len(part.residual_runs) for part in model.parts.values()] == [100, 66]
    drawn = model.sample(np.array([[0.5, 0.6]]), np.random.default_rng(0), 2000)
    assert drawn["scalar"].mean() == pytest.approx(0.3, abs=0.04)
    assert np.corrcoef(drawn["series"][:, -1], drawn["scalar"])[0, 1] < -0.3


def test_between_the_levels_of_a_factorial_the_guess_does_not_fall_back_to_the_mean():
    theta = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), axis=-1).reshape(-1, 2)
    model = fitted(theta, {"step": 10.0 * (theta[:, 0] > 0.5) + theta[:, 1]})
    between = model.predict(np.array([[1 / 6, 0.5], [5 / 6, 0.5]]), None)["step"]
    assert between.tolist() == pytest.approx([0.5, 10.5], abs=2)


def test_a_quantity_that_never_varies_is_drawn_as_it_is(runs):
    drawn = fitted(runs[0], {"flat": np.full((100, 3), 7.0)}).sample(runs[0][:2], np.random.default_rng(0))
    assert drawn["flat"].tolist() == [[7] * 3] * 2


def test_the_errors_of_counts_grow_with_them_as_poissons_do():
    rng = np.random.default_rng(0)
    theta = rng.random((400, 2))
    model = fitted(theta, {"count": rng.poisson(4 * 100 ** theta[:, 0]).astype(float)})
    drawn = model.sample(np.array([[0.15, 0.5], [0.85, 0.5]]), rng, 2000)["count"].reshape(2, -1).numpy()
    means = 4 * 100 ** np.array([0.15, 0.85])
    assert (np.abs(drawn.mean(axis=1) - means) < 0.5 * means**0.5).all()
    assert drawn.std(axis=1) == pytest.approx(means**0.5, rel=0.3)


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_the_order_of_the_table_does_not_matter_beyond_the_kernels_cap(order):
    """The first 400 of the sorted runs do not depend on the second parameter."""

    def model(theta):
        return theta[:, 0] + 3 * np.sin(9 * theta[:, 1]) * (theta[:, 0] - 0.6).clip(min=0)

    theta, new = np.random.default_rng(0).random((2, 700, 2))
    theta = theta[np.argsort(theta[:, 0])] if order == "sorted" else theta
    assert np.std(fitted(theta, {"v": model(theta)}).predict(new, None)["v"].numpy() - model(new)) < 0.01
