"""A committee of small networks, from the inputs to a few latents h(x): a deep ensemble (Lakshminarayanan et al. 2017).

Each cell's value and log odds of ice are linear in the latents, so one latent can sweep a margin across the
map, which no sum of patterns can. The members learn from a sample of cells, and each leaves out one fold of the runs.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.heights import MARGIN, VALUE, Heights
from hpc_scdc.stats.glm import Design, huber_regression, logistic_regression
from hpc_scdc.stats.networks import Descent, Perceptron, train, warm_cosine
from hpc_scdc.stats.pca import principal_axes
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.tensors import torch_generator

# Larger or longer-trained members were no more accurate.
_WIDTHS, _BATCH, _LEARNING_RATE = (64, 64, 64, 48), 64, 1e-2
# Of the hidden layers; of the output layer; and of each input's gain, which all but switches off those that do little.
_DECAY, _OUTPUT_DECAY, _GAIN_DECAY = 0.5, 0.1, 0.3
_MOST_IN_A_STACK = 4  # More would leave the processor's cache, and the ranks nothing to share.
_CELLS = 384  # Of each channel: several times the latents that they must span.
_ICE_WEIGHT = 3.0  # Of the cross-entropy, beside the values' absolute error.
_LABEL_SMOOTHING = 0.02  # Keeps the log odds from growing on runs that are already right.
_LOGIT_GAIN = 4.0  # Outputs of order 1 then give log odds that are near certain.


@dataclass(frozen=True)
class TargetCells:
    """The flat cells that the members learn from, and how their values are standardised."""

    value: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    margin: np.ndarray

    @classmethod
    def choose(cls, runs: Heights, rng: np.random.Generator) -> Self:
        """The cells whose value varies most are the likeliest."""
        centres, spreads = [], []
        for values in (each.where(each > 0, torch.nan) for each in runs.pieces(VALUE)):
            centres.append(values.nanmean(dim=0))
            spreads.append((values - centres[-1]).square().nanmean(dim=0).sqrt())
        centre, spread = torch.cat(centres).cpu().numpy(), torch.cat(spreads).double().cpu().numpy()
        scale = spread + 0.1 * spread.mean() + 1e-6 * centre.mean()
        chosen = rng.choice(len(scale), _CELLS, p=scale / scale.sum())
        value, margin = (runs.cells[channel].cpu().numpy() for channel in (VALUE, MARGIN))
        return cls(value[chosen], centre[chosen], scale[chosen].astype(np.float32), rng.permutation(margin)[:_CELLS])

    def targets(self, heights: np.ndarray) -> dict[str, np.ndarray]:
        """The "values", which are NaN where there is no ice; and the "ice", as 1, 0 or NaN.

        `heights` (run, cell) are at the value's cells, and then at the margin's.
        """
        values, margin = np.split(heights, [len(self.value)], axis=1)
        standard = np.where(values > 0, (values - self.centre) / self.scale, np.nan)
        return {"values": standard, "ice": np.sign(margin)}


def standardised(inputs: Tensor) -> Tensor:
    """Inputs that are uniform on the unit cube get a mean of 0 and a variance of 1."""
    return math.sqrt(12) * (inputs.float() - 0.5)


def teams(members: int) -> list[np.ndarray]:
    """The members that train together, as one stack. Alone, one spends most of its time between its products."""
    return np.array_split(np.arange(members), max(2, -(-members // _MOST_IN_A_STACK)))


def train_members(
    inputs: Tensor,
    values: Tensor,
    ice: Tensor,
    seen: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    start: Perceptron | None = None,
) -> Perceptron:
    """Stacked networks from `inputs` (run, input) to the targets of `TargetCells`: the values, and then the log odds.

    Each row of `seen` (member, run) marks the runs that one of them learns from. With a `start`, they go on from its
    hidden layers, which must have seen no other runs.
    """
    points, ice = standardised(inputs), ice.clamp(_LABEL_SMOOTHING, 1 - _LABEL_SMOOTHING)
    widths, hidden = (inputs.shape[1], *_WIDTHS, values.shape[1] + ice.shape[1]), len(_WIDTHS)
    source, own = torch_generator(rng, inputs.device), [np.flatnonzero(each) for each in seen]
    if start:
        network = Perceptron.stack([_refitted(start[k], points[r], values[r], ice[r]) for k, r in enumerate(own)])
    else:
        network = Perceptron.random(widths, (0.5, *[1] * (hidden - 1), 0.01), source, len(own))
        shares = torch.stack([ice[rows].nanmean(dim=0) for rows in own])
        network.biases[-1][:, 0, values.shape[1] :] = shares.nan_to_num(0.5).logit() / _LOGIT_GAIN
    gains, size = points.new_ones(len(own), 1, widths[0]), min(_BATCH, *map(len, own))
    epochs = (rng.permuted(np.tile(rows, (steps * size // len(rows) + 1, 1)), axis=1).ravel() for rows in own)
    order = np.hstack([each[: steps * size].reshape(steps, size) for each in epochs])
    batches, targets = torch.as_tensor(order, device=points.device), torch.cat([values, ice], dim=1)

    def loss(step: int) -> Tensor:
        x, y = (each.index_select(0, batches[step]).unflatten(0, (-1, size)) for each in (points, targets))
        outputs = torch.baddbmm(network.biases[-1], network.hidden(x * gains), network.weights[-1])
        # This has the loss's gradient, at a fraction of the cost of differentiating the loss.
        return outputs.flatten().dot(_slopes(outputs.detach(), y, values.shape[1]).flatten()) / outputs[0].numel()

    decays = [*[_DECAY] * hidden, _OUTPUT_DECAY, *[0.0] * len(network.biases), _GAIN_DECAY]
    train(Descent([*network.parameters, gains], decays), loss, steps, lambda n: _LEARNING_RATE * warm_cosine(n, steps))
    return Perceptron((gains.mT * network.weights[0], *network.weights[1:]), network.biases)


def with_common_latents(members: Perceptron, inputs: Tensor, count: int) -> Perceptron:
    """Stacked `members` whose outputs are the `count` leading principal components of their mean output."""
    outputs = members(standardised(inputs)).mean(dim=0)
    axes = principal_axes(anomalies := outputs - outputs.mean(dim=0), count).float()
    # Half whitened: minor latents count for less in a penalised regression, but are not lost.
    sd = (anomalies @ axes).std(dim=0, correction=0)
    project = axes / (sd.clamp(min=1e-3 * sd[:1]) * sd[:1]).sqrt()
    last = members.weights[-1] @ project, (members.biases[-1] - outputs.mean(dim=0)) @ project
    return Perceptron((*members.weights[:-1], last[0]), (*members.biases[:-1], last[1]))


def held_out_latents(members: Perceptron, inputs: Tensor, folds: np.ndarray) -> Tensor:
    """(run, latent): each run's latents from the member that left its fold out.

    Members differ in quirks that cancel in their mean and that the cells' regressions never saw. So each member's last
    hidden layer is first regressed on that mean, over the runs that it trained on.
    """
    latents = members(standardised(inputs)).mean(dim=0).cpu().numpy()
    held_out = np.empty_like(latents)
    for member, hidden in enumerate(members.hidden(standardised(inputs)).cpu().numpy()):
        rows, ridge = folds == member, Ridge.fit(hidden, latents, folds, least_penalty=1e-3, standardise=False)
        held_out[rows] = ridge.held_out(hidden, folds)[rows]
    return torch.as_tensor(held_out, device=inputs.device)


def _refitted(member: Perceptron, points: Tensor, values: Tensor, ice: Tensor) -> Perceptron:
    """With an output layer for these targets, which are other cells than those that it learned from."""
    design = Design(member.hidden(points))
    last = torch.cat([huber_regression(design, values), logistic_regression(design, ice) / _LOGIT_GAIN], dim=1)
    return Perceptron((*member.weights[:-1], last[1:]), (*member.biases[:-1], last[:1]))


def _slopes(outputs: Tensor, targets: Tensor, values: int) -> Tensor:
    """The gradient of the absolute error of the first so many `values`, softened near 0, plus the ice's cross-entropy.

    It overwrites the `targets` (member, row, output).
    """
    targets[..., :values].sub_(outputs[..., :values]).mul_(-30).clamp_(-1, 1)
    targets[..., values:].sub_((_LOGIT_GAIN * outputs[..., values:]).sigmoid_()).mul_(-_ICE_WEIGHT)
    return targets.nan_to_num_()
