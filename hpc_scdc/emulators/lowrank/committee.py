"""Small networks from the parameters to a few latent numbers: the sharp half of the low-rank path.

Each cell's value and log odds of ice are linear in the latents, so one latent can sweep a margin across the
map, which no sum of patterns can. Members learn on a sample of cells, and each leaves out one fold of runs.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.optimiser import AdamW, warm_cosine
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import oriented, torch_generator

# Sizes, rates and decays here are empirical: larger or longer-trained members were no more accurate.
_WIDTHS = (64, 64, 64, 48)
LAYERS = len(_WIDTHS)
_BATCH = 64
_LEARNING_RATE = 1e-2
_WEIGHT_DECAY = 0.5
# Each parameter has a gain that decays too, so that those which matter little are all but switched off.
_GAIN_DECAY = 0.3
_READ_OUT_DECAY = 0.1
_ICE_WEIGHT = 3.0
# Targets short of 0 and 1 keep the log odds from growing on runs that are already right.
_DOUBT = 0.02
_LOGIT_GAIN = 4.0  # Outputs of order 1 then give log odds that are near certain.
_MEMBER_RIDGE = 1e-5  # Only keeps the solve well posed.


def hidden(theta: Tensor, weights: list[Tensor], biases: list[Tensor]) -> Tensor:
    """The last hidden layer (..., row, width) of one member, or of members stacked on a first axis."""
    x = math.sqrt(12) * (theta - 0.5)
    for weight, bias in zip(weights, biases, strict=True):
        x = functional.silu(x @ weight + bias)
    return x


def train_member(
    theta: np.ndarray, values: np.ndarray, ice: np.ndarray, steps: int, rng: np.random.Generator, device: torch.device
) -> Arrays:
    """One member's layers, and its read-out of the sampled cells' values and log odds.

    `values` (run, cell) are centred and scaled, NaN where there is no ice. `ice` (run, cell) is 1, 0 or NaN.
    """
    source = torch_generator(rng, device)
    points, targets, present = (torch.as_tensor(array, device=device).float() for array in (theta, values, ice))
    present = present.clamp(_DOUBT, 1 - _DOUBT)
    sizes = list(pairwise((theta.shape[1], *_WIDTHS, targets.shape[1] + present.shape[1])))
    gains = (0.5, *[1.0] * (LAYERS - 1), 0.01)
    weights = [
        gain * torch.randn(size, generator=source, device=device) / size[0] ** 0.5
        for size, gain in zip(sizes, gains, strict=True)
    ]
    biases = [points.new_zeros(1, size[1]) for size in sizes]
    biases[-1][0, targets.shape[1] :] = present.nanmean(dim=0).nan_to_num(0.5).logit() / _LOGIT_GAIN
    relevance = points.new_ones(theta.shape[1], 1)
    decays = [*[_WEIGHT_DECAY] * LAYERS, _READ_OUT_DECAY, *[0.0] * len(biases), _GAIN_DECAY]
    optimiser = AdamW([each.requires_grad_() for each in (*weights, *biases, relevance)], decays, 0.99)
    for step in range(steps):
        rows = torch.randperm(len(points), generator=source, device=device)[:_BATCH]
        features = hidden(points.index_select(0, rows), [relevance * weights[0], *weights[1:-1]], biases[:-1])
        outputs = torch.addmm(biases[-1], features, weights[-1])
        slopes = _loss_gradient(outputs.detach(), targets.index_select(0, rows), present.index_select(0, rows))
        # Handing `backward` the slopes would make it import a computer algebra system.
        outputs.flatten().dot(slopes.flatten()).backward()
        optimiser.step(_LEARNING_RATE * warm_cosine(step, steps))
    weights[0] = relevance * weights[0]
    layers = {f"weight{i}": weight for i, weight in enumerate(weights)} | {f"bias{i}": b for i, b in enumerate(biases)}
    return {name: tensor.detach().cpu().numpy()[None] for name, tensor in layers.items()}


def common_latents(members: Arrays, theta: np.ndarray, count: int) -> Arrays:
    """The members (stacked on a first axis), with read-outs that give the same `count` latents for all."""
    layers = {name: torch.from_numpy(array) for name, array in members.items()}
    outputs = latents(torch.from_numpy(theta).float(), layers).mean(dim=0).double()
    centre = outputs.mean(dim=0)
    _, sizes, axes = torch.linalg.svd(outputs - centre, full_matrices=False)
    # Half whitened: minor latents count for less in a ridge regression, but are not lost.
    scales = (len(theta) / (sizes[:count] * sizes[0]).clamp(min=1e-3 * sizes[0] ** 2 + 1e-20)).sqrt()
    project = (oriented(axes[:count].T) * scales).float()
    last = {
        f"weight{LAYERS}": layers[f"weight{LAYERS}"] @ project,
        f"bias{LAYERS}": (layers[f"bias{LAYERS}"] - centre.float()) @ project,
    }
    return members | {name: tensor.numpy() for name, tensor in last.items()}


def latents(theta: Tensor, layers: dict[str, Tensor]) -> Tensor:
    """Every member's outputs (member, row, latent)."""
    weights, biases = ([layers[f"{kind}{i}"] for i in range(LAYERS + 1)] for kind in ("weight", "bias"))
    return hidden(theta, weights[:-1], biases[:-1]) @ weights[-1] + biases[-1]


def held_out_latents(theta: Tensor, layers: dict[str, Tensor], folds: Tensor) -> Tensor:
    """(run, latent): each run's latents from the member that left it out.

    Members differ in quirks that cancel in their mean and that the cells' read-out never saw. So each member
    is first regressed on the mean, over the runs that it trained on.
    """
    weights, biases = ([layers[f"{kind}{i}"] for i in range(LAYERS)] for kind in ("weight", "bias"))
    mean, own = latents(theta, layers).mean(dim=0).double(), []
    for member, features in enumerate(functional.pad(hidden(theta, weights, biases), (1, 0), value=1.0).double()):
        seen = features[folds != member]
        ridge = (_MEMBER_RIDGE * seen.var(dim=0).sum() * len(seen) + 1e-9) * torch.eye(seen.shape[1]).to(seen)
        own.append(features @ torch.linalg.solve(seen.T @ seen + ridge, seen.T @ mean[folds != member]))
    return torch.stack(own)[folds, torch.arange(len(theta))].float()


def _loss_gradient(outputs: Tensor, values: Tensor, ice: Tensor) -> Tensor:
    """Of the absolute error of the values (softened near 0) and the cross-entropy of the ice."""
    predicted, logits = outputs.split([values.shape[1], ice.shape[1]], dim=1)
    slopes = [
        (predicted - values).mul_(30).clamp_(-1, 1),
        (_LOGIT_GAIN * logits).sigmoid_().sub_(ice).mul_(_ICE_WEIGHT),
    ]
    return torch.cat(slopes, dim=1).nan_to_num_().div_(outputs.numel())
