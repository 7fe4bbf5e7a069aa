"""A small denoiser for a run's chance coordinates, given their first guess: its training, and its draws."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.emulators.diffusion.process import ALPHA_BAR, STEPS, add_noise, ddim
from hpc_scdc.optimiser import AdamW, warm_cosine
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import torch_generator

_WIDTHS = (48, 48, 48, 48)
_UPDATES, _BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 1500, 128, 1e-2, 0.1
# In training the guess is blurred by this much, so that no run can be known by its guess.
_BLUR = 0.15
_SIGNAL = ALPHA_BAR.sqrt().float()


def denoised(layers: list[Tensor], state: Tensor, guess: Tensor, t: Tensor) -> Tensor:
    """g_phi of equation 2, on coordinates (..., row, coordinate) of unit variance, at steps `t` (..., row, 1).

    `layers` are each weight and bias in turn. Several networks may be stacked on a first axis.
    """
    signal = _SIGNAL[t]
    noise = (1 - signal.square()).sqrt()
    x = torch.cat([signal * state, guess, 2 * signal - 1, 2 * noise - 1], dim=-1)
    for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        x = functional.silu(x @ weight + bias)
    return signal * state + noise * (x @ layers[-2] + layers[-1])


def sample(network: Arrays, guess: Tensor, noise: Tensor, steps: int) -> Tensor:
    """By DDIM, so that the coordinates (row, coordinate) are a smooth function of the `noise`."""
    layers = [torch.from_numpy(network[str(number)]) for number in range(len(network))]

    def denoise(state: Tensor, t: int) -> Tensor:
        return denoised(layers, state, guess, torch.full((len(state), 1), t, device="cpu"))

    return ddim(denoise, lambda clean: clean, noise, steps)


def train(clean: Tensor, guess: Tensor, seen: Tensor, rng: np.random.Generator) -> list[Arrays]:
    """One network for each row of `seen` (network, run), which marks the runs that it learns from."""
    source, (networks, size) = torch_generator(rng), (len(seen), clean.shape[1])
    layers = []
    for before, after in pairwise((size + guess.shape[1] + 2, *_WIDTHS, size)):
        layers += [torch.randn(networks, before, after, generator=source) / before**0.5]
        layers += [torch.zeros(networks, 1, after)]
    optimiser = AdamW([each.requires_grad_() for each in layers], _WEIGHT_DECAY, 0.99)
    batches = torch.multinomial(seen.float(), _UPDATES * _BATCH, True, generator=source).split(_BATCH, dim=1)
    for step, rows in enumerate(batches):
        t = torch.randint(1, STEPS + 1, (*rows.shape, 1), generator=source)
        noise, shake = (torch.randn(*rows.shape, each.shape[1], generator=source) for each in (clean, guess))
        state = add_noise(clean[rows], noise, t)
        errors = denoised(layers, state, guess[rows] + _BLUR * shake, t) - clean[rows]
        # In units of the noise, so that the last steps, which part the states, count as much as the first.
        (errors.square() / (1 - _SIGNAL[t].square())).mean().backward()
        optimiser.step(_LEARNING_RATE * warm_cosine(step, _UPDATES))
    return [{str(number): each[row].detach().numpy() for number, each in enumerate(layers)} for row in range(networks)]
