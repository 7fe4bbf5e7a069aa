"""Section 4 and supplement C of the paper, against values worked out apart from the code."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from hpc_scdc.errors import ScdcError
from hpc_scdc.observations.discrepancy.weights import best_runs, discrepancy_weights
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.similarity.published.network import SiameseNetwork, SpatialAttention, pair_loss
from hpc_scdc.similarity.published.pairs import sample_pairs, train_siamese
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.study.presets import PRESETS

PLAIN = SiameseSettings(linear_path=False, channels=(4, 8), kernels=(3, 3), layers=(16, 2), learning_rate=1e-2)


def test_the_head_is_linear_in_the_absolute_difference_and_the_product():
    network = SiameseNetwork(PLAIN)
    with torch.no_grad():
        network.compare.weight.copy_(torch.tensor([[-1.0, -2.0, 0.5, 0.25]]))
        network.compare.bias.fill_(3)
    a, b = torch.tensor([1.0, -2.0]), torch.tensor([4.0, 2.0])
    assert network.logit(a, b) == network.logit(b, a) == -3 - 8 + 2 - 1 + 3


def test_the_loss_is_binary_cross_entropy():
    # Similarities of 0.75 for the matched pair and 0.5 for the unmatched one.
    assert pair_loss(torch.tensor([math.log(3)]), torch.zeros(1)) == pytest.approx(0.490415, abs=1e-6)


def test_spatial_attention_scales_all_channels_by_one_map():
    attention = SpatialAttention()
    with torch.no_grad():
        attention.kernel.weight.zero_()
        attention.kernel.weight[0, :, 3, 3] = torch.tensor([1.0, -1.0])
    # The mean less the maximum is -1 in the first cell and 0 in the second.
    result = attention(torch.tensor([[[[1.0, 2.0]], [[3.0, 2.0]]]]))
    assert result.flatten().tolist() == pytest.approx([0.268941, 1, 0.806824, 1], abs=1e-6)


def test_the_paper_preset_builds_the_published_network():
    layers = list(SiameseNetwork(SiameseSettings(**PRESETS["paper"]["siamese"])).convolutional)
    convolutions = [(layer.out_channels, layer.kernel_size[0]) for layer in layers if isinstance(layer, nn.Conv2d)]
    assert convolutions == [(64, 7), (128, 5), *[(256, 3)] * 4]
    assert [type(layer) for layer in layers[4:9]] == [
        nn.Conv2d,
        nn.GroupNorm,
        nn.ReLU,
        nn.MaxPool2d,
        SpatialAttention,
    ]
    dense = [(layer.in_features, layer.out_features) for layer in layers if isinstance(layer, nn.Linear)]
    assert dense == [(256, 2048), (2048, 1024), (1024, 512)]


def test_pairs_are_of_distinct_points_and_distinct_draws():
    points, draws = sample_pairs(50, 5, 40, np.random.default_rng(0))
    assert len(set(points)) == 40
    assert (draws[:, 0] != draws[:, 1]).all()
    assert set(draws.ravel()) == set(range(5))


def ramps(rng, points):
    theta = rng.random((points, 1))
    images = (
        (theta[:, :, None, None, None] - 0.5) * np.linspace(-2, 2, 8) + 1 + 0.05 * rng.normal(size=(points, 3, 1, 8, 8))
    )
    return np.float16(images)


def test_the_published_network_learns_to_tell_pairs_apart():
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    network, fresh = SiameseNetwork(PLAIN), ramps(rng, 200)
    train_siamese(network, [ramps(rng, 200)], 200, PLAIN, rng)
    a, b = (network.encode(torch.from_numpy(fresh[:, k])) for k in (0, 1))
    assert (network.logit(a, b) > 0).float().mean() > 0.85
    assert (network.logit(a, b.roll(1, 0)) < 0).float().mean() > 0.7


def test_a_loss_that_is_not_finite_stops_the_retraining():
    draws = ramps(np.random.default_rng(0), 20)
    draws[:] = np.nan
    with pytest.raises(ScdcError, match="not finite"):
        train_siamese(SiameseNetwork(PLAIN), [draws], 5, PLAIN, np.random.default_rng(0))


def test_discrepancy_weights_are_equation_9_in_any_units():
    observed = np.array([[100, 100, 100, 100, 0, 0, np.nan]])
    best_mean = np.array([[100, 80, 125, 200, 0, 30, 50]])
    for unit in (1, 1e-12):
        assert discrepancy_weights(unit * observed, unit * best_mean)[0] == pytest.approx(
            [1, 0.6, 0.6, 0, 0, 0, 0], abs=1e-6
        )


def test_the_best_runs_are_49_of_499():
    assert sorted(best_runs(np.arange(499.0)[::-1])) == list(range(450, 499))


@pytest.mark.parametrize("length", [0, 1.5, 6])
def test_noise_has_the_stated_sd_and_correlation_and_leaves_zeros_alone(length):
    fields = torch.full((600, 30, 20), 1000.0)
    fields[:, 0] = 0
    noisy = ObservationError(sd=30, lengths=(length, length)).added_to(fields, torch.Generator().manual_seed(0))
    assert (noisy[:, 0] == 0).all()
    noise = (noisy[:, 1:] - 1000) / 30
    assert noise.std() == pytest.approx(1, abs=0.05)
    for lag in (1, 3, 6):
        expected = math.exp(-lag / length) if length else 0
        assert (noise[:, lag:] * noise[:, :-lag]).mean() == pytest.approx(expected, abs=0.08)


def test_noise_as_a_share_or_a_map():
    fields, rng = torch.tensor([[100.0, 4000.0]]).repeat(4000, 1, 1), torch.Generator().manual_seed(0)
    assert ObservationError(share=0.05).added_to(fields, rng).std(dim=0)[0].tolist() == pytest.approx(
        [5, 200], rel=0.05
    )
    mapped = ObservationError(sd=np.array([[7.0, 1.0]])).added_to(fields, rng)
    assert mapped.std(dim=0)[0].tolist() == pytest.approx([7, 1], rel=0.05)


@pytest.mark.parametrize("cells", [1, 2])
def test_a_margin_moves_by_each_distance_alike_and_nothing_else_does(cells):
    row = torch.tensor([800.0] * 5 + [0] * 5 + [math.nan, 0])
    moved = ObservationError(margin=cells).added_to(row.repeat(3000, 1, 1), torch.Generator().manual_seed(0))[:, 0]
    ends, counts = (moved > 0).sum(dim=1).unique(return_counts=True)
    assert ends.tolist() == list(range(5 - cells, 6 + cells))
    assert (counts / 3000).tolist() == pytest.approx([1 / (2 * cells + 1)] * len(ends), abs=0.05)
    assert [moved[:, cell].unique().tolist() for cell in (0, 4, 5, 11)] == [[800], [0, 800], [0, 400], [0]]
    assert moved[:, 10].isnan().all()
