"""The statistical tools, beside scikit-learn's."""

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from hpc_scdc.stats.folds import assign_folds, spanning_sample
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel
from hpc_scdc.stats.networks import Descent, EarlyStopping, train
from hpc_scdc.stats.pca import principal_axes, principal_scores
from hpc_scdc.stats.ridge import Ridge, stacking_weights

THETA = np.random.default_rng(0).random((100, 3))
LENGTHS = np.array([0.5, 1, 3])


def tensors(*arrays):
    return map(torch.from_numpy, arrays)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_process_predicts_as_scikit_learns_does_with_all_runs_and_without_a_block(smooth):
    targets, new, blocks = np.sin(4 * THETA[:, :2]), THETA + 0.05, np.arange(100) // 7
    kernel = Kernel(torch.from_numpy(1 / LENGTHS), 0.01, smooth)
    process = GaussianProcess.condition(kernel, *tensors(THETA, targets))
    family = kernels.RBF(LENGTHS) if smooth else kernels.Matern(LENGTHS, nu=2.5)
    peer = GaussianProcessRegressor(family, alpha=0.01, optimizer=None)
    mean, sd = peer.fit(THETA, targets).predict(new, return_std=True)
    np.testing.assert_allclose(process.predict(*tensors(new)), mean, atol=1e-8)
    np.testing.assert_allclose(process.variance(*tensors(new)), sd[:, 0] ** 2 + 0.01, atol=1e-8)

    mean, sd = peer.fit(THETA[7:], targets[7:]).predict(THETA[:7], return_std=True)
    held_out, variances = process.leave_out(blocks)
    np.testing.assert_allclose(held_out[:7], mean, atol=1e-8)
    np.testing.assert_allclose(variances[:7], sd[:, 0] ** 2 + 0.01, atol=1e-8)
    np.testing.assert_allclose(process.leave_out(blocks, *tensors(new))[0][:7], peer.predict(new[:7]), atol=1e-8)


def test_a_fitted_kernel_recovers_a_smooth_function_and_ignores_an_inert_input():
    truth = np.sin(4 * THETA[:, :1]) + THETA[:, 1:2] ** 2
    inputs, targets = tensors(THETA, truth - truth.mean())
    kernel = Kernel.fit(inputs, targets)
    held_out = GaussianProcess.condition(kernel, inputs, targets).leave_out(np.arange(100))[0]
    assert (held_out - targets).abs().mean() < 0.005
    assert kernel.inverse_lengths[2] < 0.05 * kernel.inverse_lengths[0]


def test_rounding_in_the_runs_does_not_change_what_a_flat_kernel_predicts():
    inputs, targets, new = tensors(THETA, THETA[:, :1] - 0.5, THETA[::-1] * 0.9)
    kernel = Kernel.fit(inputs, targets)
    for shaken in (inputs, inputs.float().double()):
        predicted = GaussianProcess.condition(kernel, shaken, targets).predict(new)
        np.testing.assert_allclose(predicted, new[:, :1] - 0.5, atol=1e-4)


def test_ridge_is_least_squares_where_the_signal_is_clear_and_the_mean_where_there_is_none():
    rng = np.random.default_rng(0)
    design, folds, weights = rng.normal(size=(60, 20)), np.arange(60) % 5, rng.uniform(1, 3, 60)
    targets = np.column_stack([design @ rng.normal(size=20) + 1e-3 * rng.normal(size=60), rng.normal(size=60)])
    held_out = Ridge.fit(design, targets, folds, weights).held_out(design, folds)
    given = {"cv": PredefinedSplit(folds), "params": {"sample_weight": weights}}
    expected = cross_val_predict(LinearRegression(), design, targets, **given)
    np.testing.assert_allclose(held_out[:, 0], expected[:, 0], atol=2e-3)
    assert held_out[:, 1].std() < 0.5 * expected[:, 1].std()


def test_stacking_weights_two_models_by_their_precision():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=5000)
    predictions = truth[:, None] + rng.normal(size=(5000, 2)) * [0.05, 0.1]
    assert stacking_weights(predictions, truth, np.arange(5000) % 2)[-1] == pytest.approx([0.8, 0.2], abs=0.03)


@pytest.mark.parametrize("shape", [(40, 300), (300, 40), (1100, 1200)])
def test_principal_components_are_scikit_learns(shape):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(shape[0], 4)) * [40, 20, 10, 5] @ rng.normal(size=(4, shape[1])) + rng.normal(size=shape)
    peer, centred = PCA(4, random_state=0).fit(rows), torch.from_numpy(rows - rows.mean(axis=0))
    np.testing.assert_allclose(np.abs(peer.components_ @ principal_axes(centred, 4).numpy()), np.eye(4), atol=1e-4)
    scores = principal_scores(centred.split(25, dim=1), 4).numpy()
    np.testing.assert_allclose(np.abs(scores), np.abs(peer.transform(rows)), atol=1e-2)


def test_rounding_is_no_component():
    rows = torch.full((100, 50), 1234.567)
    rows[::3] = torch.nextafter(rows[::3], 2 * rows[::3])
    assert principal_scores([rows - rows.mean(dim=0)], 5, float(rows.square().sum())).shape == (100, 0)


def test_folds_keep_blocks_whole_and_do_not_line_up_with_a_factorial():
    blocks = np.arange(600) // 2
    folds, level = assign_folds(blocks), blocks % 5
    assert (folds[::2] == folds[1::2]).all() and (np.bincount(folds) == 60).all()
    assert all(len(set(level[folds == fold])) == 5 for fold in range(10))


def test_a_sample_spans_the_design_whatever_its_order():
    rng = np.random.default_rng
    points = np.column_stack([np.sort(rng(0).random(1000)), np.arange(1000) >= 998])
    order = rng(1).permutation(1000)
    rows = spanning_sample(points, 30, rng(2))
    assert sorted(order[spanning_sample(points[order], 30, rng(2))]) == rows.tolist()
    assert points[rows, 1].any() and np.diff(points[rows, 0], prepend=0).max() < 0.1
    assert set(range(20)) < set(spanning_sample(points, 30, rng(2), first=np.arange(1000) < 20))


def test_early_stopping_keeps_the_weights_that_suit_the_held_out_data():
    weight, steps = torch.zeros(1), []

    def loss(step):
        steps.append(step)
        return (weight - 10).square().sum()

    stopping = EarlyStopping(lambda: float((weight - 1).abs()), every=5)
    train(Descent([weight], decay=0.0), loss, 1000, lambda _: 0.02, stopping)
    assert float(weight) == pytest.approx(1, abs=0.06) and len(steps) < 100
