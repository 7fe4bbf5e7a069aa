"""A small diffusion model of the chance coordinates, given what Gaussian processes predict of them."""

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.diffusion.process import ALPHA_BAR, STEPS, add_noise, ddim
from hpc_scdc.stats.networks import Descent, Perceptron, train, warm_cosine
from hpc_scdc.tensors import torch_generator

_WIDTHS, _UPDATES, _BATCH, _LEARNING_RATE, _WEIGHT_DECAY = (48, 48, 48, 48), 1500, 128, 1e-2, 0.1
_CONDITION_NOISE = 0.15  # In training, so that no run can be known by its condition.
_SIGNAL = ALPHA_BAR.sqrt().float()


def denoised(network: Perceptron, state: Tensor, condition: Tensor, t: Tensor) -> Tensor:
    """g_phi of the paper's equation 2, for `state` (..., row, coordinate) of unit variance at steps `t` (..., row, 1).

    The network predicts the velocity (Salimans and Ho 2022), so that g = sqrt(abar) state + sqrt(1 - abar) network.
    """
    signal = _SIGNAL[t]
    noise = (1 - signal.square()).sqrt()
    return signal * state + noise * network(torch.cat([signal * state, condition, 2 * signal - 1, 2 * noise - 1], -1))


def sample(network: Perceptron, condition: Tensor, noise: Tensor, steps: int) -> Tensor:
    """By DDIM, so that the coordinates (row, coordinate) are a smooth function of the `noise`."""

    def denoise(state: Tensor, t: int) -> Tensor:
        return denoised(network, state, condition, torch.full((len(state), 1), t, device="cpu"))

    return ddim(denoise, lambda clean: clean, noise, steps)


def fit(clean: Tensor, condition: Tensor, seen: np.ndarray, rng: np.random.Generator) -> Perceptron:
    """Stacked networks: one for each row of `seen` (network, run), which marks the runs that it learns from."""
    source, size = torch_generator(rng), clean.shape[1]
    widths = (size + condition.shape[1] + 2, *_WIDTHS, size)
    network = Perceptron.random(widths, [1] * (len(widths) - 1), source, len(seen))
    batches = torch.multinomial(torch.from_numpy(seen).float(), _UPDATES * _BATCH, True, generator=source)

    def loss(step: int) -> Tensor:
        rows = batches[:, step * _BATCH : (step + 1) * _BATCH]
        t = torch.randint(1, STEPS + 1, (*rows.shape, 1), generator=source)
        noise, blur = (torch.randn(*rows.shape, each.shape[1], generator=source) for each in (clean, condition))
        found = denoised(network, add_noise(clean[rows], noise, t), condition[rows] + _CONDITION_NOISE * blur, t)
        # In units of the noise, so that the last steps, which part the states, count as much as the first.
        return ((found - clean[rows]).square() / (1 - _SIGNAL[t].square())).mean()

    descent = Descent(network.parameters, _WEIGHT_DECAY)
    train(descent, loss, _UPDATES, lambda step: _LEARNING_RATE * warm_cosine(step, _UPDATES))
    return network
