"""Section 3 of the paper, against values worked out apart from the code."""

import math

import numpy as np
import pytest
import torch
from scipy.special import softmax

from hpc_scdc.emulators.diffusion import process as diffusion
from hpc_scdc.emulators.diffusion.blocks import AdaGN, AttentionBlock, Conditioner, Conditioning, decoupled_attention
from hpc_scdc.emulators.diffusion.losses import published_loss, robust_loss
from hpc_scdc.quantities.map.ice_bit import Scaling


def test_cosine_schedule_has_the_published_values():
    # cos^2((t / T + 0.008) / 1.008 * pi / 2), over its value at 0, on a calculator.
    assert diffusion.ALPHA_BAR[[0, 250, 500]].tolist() == pytest.approx([1, 0.847012, 0.493844], abs=1e-5)
    assert 0 < diffusion.ALPHA_BAR[1000] < 1e-8


def test_one_jump_of_noise_equals_many_single_steps():
    rng, state = np.random.default_rng(0), np.full(20_000, 2.0)
    for t in range(1, 401):
        beta = 1 - float(diffusion.ALPHA_BAR[t] / diffusion.ALPHA_BAR[t - 1])
        state = math.sqrt(1 - beta) * state + math.sqrt(beta) * rng.standard_normal(state.shape)
    noise = torch.from_numpy(rng.standard_normal((1, 1, 100, 200)))
    jumped = diffusion.add_noise(torch.full_like(noise, 2.0), noise, torch.tensor([400]))
    assert [jumped.mean(), jumped.std()] == pytest.approx([state.mean(), state.std()], abs=0.02)


def test_ddim_with_the_ideal_denoiser_draws_from_the_data_distribution():
    mean, variance = 0.3, 0.04

    def ideal(state, t):
        alpha_bar = float(diffusion.ALPHA_BAR[t])
        gain = math.sqrt(alpha_bar) * variance / (alpha_bar * variance + 1 - alpha_bar)
        return mean + gain * (state - math.sqrt(alpha_bar) * mean)

    noise = torch.randn(20_000, generator=torch.Generator().manual_seed(0))
    draws = diffusion.ddim(ideal, lambda clean: clean, noise, 500)
    assert [draws.mean(), draws.std()] == pytest.approx([0.3, 0.2], abs=0.006)
    assert diffusion.ddim_times(4) == [1000, 750, 500, 250]


def test_noise_levels_are_uniform_but_for_the_share_at_the_top():
    grid = (np.arange(4000) + 0.5) / 4000
    assert np.bincount([diffusion.noise_level(u, 0) for u in grid]).tolist() == [0] + [4] * 1000
    assert np.mean([diffusion.noise_level(u, 0.75) == 1000 for u in grid]) == pytest.approx(0.75, abs=1e-3)


def test_adagn_scales_and_shifts_each_normalised_channel():
    layer = AdaGN(channels=2, width=1, groups=1)
    with torch.no_grad():
        layer.coefficients.weight.copy_(torch.tensor([[0.5], [-0.25], [1.0], [2.0]]))
        layer.coefficients.bias.zero_()
    # Mean 4 and variance 5 over the group; gamma = (1, -0.5) and alpha = (2, 4).
    result = layer(torch.tensor([[[[1.0, 3.0]], [[5.0, 7.0]]]]), torch.tensor([[2.0]]))
    root = math.sqrt(5)
    assert result.flatten().tolist() == pytest.approx(
        [2 - 6 / root, 2 - 2 / root, 4 + 0.5 / root, 4 + 1.5 / root], abs=1e-4
    )


def test_decoupled_attention_is_two_separate_softmaxes():
    rng = np.random.default_rng(1)
    q, k, v, k_theta, v_theta = (rng.normal(size=(rows, 4)) for rows in (6, 6, 6, 3, 3))
    expected = softmax(q @ k.T / 2, axis=1) @ v + softmax(q @ k_theta.T / 2, axis=1) @ v_theta
    result = decoupled_attention(*(torch.from_numpy(m)[None, None] for m in (q, k, v, k_theta, v_theta)))
    np.testing.assert_allclose(result[0, 0], expected, atol=1e-12)


def test_a_token_follows_its_own_parameter_and_acts_differently_from_place_to_place():
    torch.manual_seed(0)
    conditioner, block = Conditioner(3, 8, 8), AttentionBlock(8, 8, 2)
    torch.nn.init.normal_(block.project.weight)
    embedding, tokens = conditioner(torch.tensor([[0.2, 0.5, 0.5], [0.2, 0.9, 0.5]]), torch.tensor([7, 7]))
    assert (tokens[0] != tokens[1]).any(dim=1).tolist() == [False, True, False]
    first, second = block(torch.randn(1, 8, 3, 3).repeat(2, 1, 1, 1), Conditioning(embedding, tokens))
    assert (first - second).std(dim=(1, 2)).min() > 1e-4


def test_the_bit_makes_exact_zeros_and_nothing_is_negative():
    scaling = Scaling("none", largest=200.0, smallest=1.0)
    encoded = scaling.encode(torch.tensor([[[0.0, 50.0, 200.0]]]))
    assert encoded[0, :, 0].tolist() == [[-1, -0.5, 1], [-1, 1, 1]]
    clean = torch.tensor([[[[0.5, 0.5, 0.5, -3.0]], [[-0.01, 0.0, 0.2, 1.0]]]])
    assert scaling.decode(clean).flatten().tolist() == [0, 150, 150, 1]


def test_a_bit_that_is_not_a_number_is_not_taken_for_no_ice():
    assert Scaling("log1p", 5.0, 0.1).decode(torch.tensor([[[[0.5]], [[math.nan]]]])).isnan().all()


def test_published_loss_is_the_mean_squared_error_of_both_channels():
    clean = torch.tensor([[[[1.0, 0.0]], [[1.0, -1.0]]], [[[0.5, -1.0]], [[1.0, -1.0]]]])
    assert published_loss(torch.zeros_like(clean), clean).tolist() == pytest.approx([3 / 4, 3.25 / 4])


@pytest.mark.parametrize(
    "loss",
    [published_loss, lambda p, c: robust_loss(p, c, torch.ones(2))],
)
def test_unknown_cells_do_not_teach(loss):
    predicted = torch.zeros(1, 2, 1, 2, requires_grad=True)
    loss(predicted, torch.tensor([[[[0.5, math.nan]], [[1.0, math.nan]]]])).sum().backward()
    assert (predicted.grad[0, :, 0] != 0).tolist() == [[True, False], [True, False]]
