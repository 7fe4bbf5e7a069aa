"""Series and maps under scenarios and fidelities, of functions that are known everywhere."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from hpc_scdc.emulators.controls.channels import channels
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.series import fit_series
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.stats.gaussian_process import Kernel, kriging_weights
from hpc_scdc.study.controls import Control

SPACE = ParameterSpace(tuple(Parameter(name, 0, 1) for name in "abc"))
THETA, FRESH = np.random.default_rng(0).random((2, 120, 3))
ROWS = np.arange(len(THETA))


def wavy(theta):
    return np.sin(7 * theta[:, 0]) * np.cos(5 * theta[:, 1]) + np.sin(6 * theta[:, 2] * theta[:, 0])


def fitted(functions, present, best=None):
    """The joint emulator, each part, and the runs."""
    readers = {name: each(THETA).__getitem__ for name, each in functions.items()}
    runs, controls = JointRuns(ROWS, THETA, ROWS, readers, present), {"c": Control(choices=list(functions), best=best)}
    family = Family.of({name: {"c": name} for name in functions}, controls, {n: p.sum() for n, p in present.items()})
    parts = fit_series(family, {n: Series(n, "") for n in functions}, runs, SPACE, 2000, np.random.default_rng(0))
    emulators = {name: each.emulator for name, each in zip(family.names, parts, strict=True)}
    return JointEmulator(SPACE, emulators, torch.device("cpu")), parts, runs


def error(emulator, function):
    return np.abs(emulator.predict(FRESH).numpy() - function(FRESH)).mean()


def cover(draws, truth):
    low, high = np.quantile(draws.numpy().reshape(len(truth), -1), [0.05, 0.95], axis=1)
    return np.mean((low < truth) & (truth < high))


def test_scenarios_that_share_no_run_teach_each_other_and_err_together():
    functions = {"low": wavy, "high": lambda theta: wavy(theta) + 0.1 * theta[:, 1] + 0.5}
    joint, _, runs = fitted(functions, {"low": ROWS < 40, "high": ROWS >= 80})
    for name, function in functions.items():
        alone = SeriesEmulator.fit(runs.of(name), SPACE, np.random.default_rng(0))
        assert error(joint.parts[name], function) < 0.85 * error(alone, function)
        np.testing.assert_array_equal(joint.parts[name].residual_runs, runs.of(name).indices)
    drawn = joint.sample(FRESH, np.random.default_rng(0), 100)
    difference = drawn["high"] - drawn["low"]
    apart = drawn["high"].view(-1, 100) - drawn["low"].view(-1, 100).roll(1, dims=1)
    assert difference.view(-1, 100).std(dim=1).mean() < 0.8 * apart.std(dim=1).mean()
    assert cover(difference, 0.1 * FRESH[:, 1] + 0.5) > 0.8


def test_a_scenario_of_another_size_and_shape_is_fitted_apart():
    functions = {"low": lambda theta: 1e-3 * theta[:, 0] ** 2, "high": wavy}
    joint = fitted(functions, {"low": ROWS < 35, "high": ROWS < 35})[0]
    assert error(joint.parts["low"], functions["low"]) < 1e-5


def fine(theta):
    return 1.4 * wavy(theta) + 0.4 * theta[:, 1] + 3


def test_a_few_fine_runs_take_the_level_that_guides_them_best_without_nesting():
    functions = {"junk": lambda theta: wavy(theta[:, ::-1]), "coarse": wavy, "fine": fine}
    joint, (part,), runs = fitted(functions, {"junk": ROWS < 40, "coarse": ROWS < 110, "fine": ROWS >= 110}, "fine")
    assert part.bought.runs.tolist() == [110, 40, 10] and part.bought.used.tolist() == [0]
    alone = SeriesEmulator.fit(runs.of("fine"), SPACE, np.random.default_rng(0))
    assert error(part.emulator, fine) < 0.3 * error(alone, fine)
    assert cover(joint.sample(FRESH, np.random.default_rng(0), 200)["fine"], fine(FRESH)) > 0.8


def test_a_level_that_tells_nothing_is_set_aside():
    functions = {"coarse": wavy, "fine": lambda theta: theta[:, 0] + theta[:, 1] ** 2}
    (part,) = fitted(functions, {"coarse": ROWS < 60, "fine": ROWS < 12}, "fine")[1]
    assert not len(part.bought.used) and part.bought.errors[0] > part.bought.errors[1]
    assert error(part.emulator, functions["fine"]) < 0.05


def test_kriging_weights_solve_its_textbook_system():
    kernel, inputs, points = Kernel(torch.full((3,), 2.0).double(), 0.01), *map(torch.from_numpy, (THETA[:12], FRESH))
    system = np.pad(kernel(inputs, inputs).numpy() + 0.01 * np.eye(12), (0, 1), constant_values=1)
    system[-1, -1] = 0
    expected = np.linalg.solve(system, np.vstack([kernel(inputs, points).numpy(), np.ones(len(points))]))[:-1]
    np.testing.assert_allclose(kriging_weights(kernel, inputs, points), expected.T, atol=1e-10)


def test_a_lesser_map_is_interpolated_to_the_best_grid_and_times():
    axes = np.array([0.0, 10, 30]), np.linspace(0, 4, 5), np.linspace(0, 3, 4)
    wanted = np.array([0.0, 5, 25]), np.linspace(0, 4, 9), np.linspace(0.5, 3, 6)
    own = Map("c", "m", Grid(*axes[1:], "km"), time=axes[0])
    best = Map("f", "m", Grid(*(1000 * each for each in wanted[1:]), "m"), time=wanted[0])
    maps = np.random.default_rng(0).random((1, *own.shape), np.float32)
    found = channels(lambda runs, steps: maps[runs][:, steps], own, best)(np.array([0]), np.array([1, 2]))
    expected = RegularGridInterpolator(axes, maps[0])(tuple(np.meshgrid(*wanted, indexing="ij")))
    np.testing.assert_allclose(found[0, 0], expected[1:], atol=1e-6)
    with pytest.raises(InputError, match="coordinates of one kind"):
        channels(None, Map("c", "m", Grid.of_shape((5, 4)), time=axes[0]), best)
