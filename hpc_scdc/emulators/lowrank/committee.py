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
from hpc_scdc.stats.networks import Descent, Perceptron, train, warm_cosine
from hpc_scdc.stats.pca import principal_axes
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.tensors import torch_generator

# Larger or longer-trained members were no more accurate.
_WIDTHS, _BATCH, _LEARNING_RATE = (64, 64, 64, 48), 64, 1e-2
# Of the hidden layers; of the output layer; and of each input's gain, which all but switches off those that do little.
_DECAY, _OUTPUT_DECAY, _GAIN_DECAY = 0.5, 0.1, 0.3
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
        """From (run, flat cell): the "values", which are NaN where there is no ice; and the "ice", as 1, 0 or NaN."""
        values = heights[:, self.value]
        standard = np.where(values > 0, (values - self.centre) / self.scale, np.nan)
        return {"values": standard, "ice": np.sign(heights[:, self.margin])}


def standardised(inputs: Tensor) -> Tensor:
    """Inputs that are uniform on the unit cube get a mean of 0 and a variance of 1."""
    return math.sqrt(12) * (inputs.float() - 0.5)


def train_member(inputs: Tensor, values: Tensor, ice: Tensor, steps: int, rng: np.random.Generator) -> Perceptron:
    """A network from `inputs` (run, input) to the targets of `TargetCells`: the values, and then the log odds."""
    source, points = torch_generator(rng, inputs.device), standardised(inputs)
    ice = ice.clamp(_LABEL_SMOOTHING, 1 - _LABEL_SMOOTHING)
    widths, hidden = (inputs.shape[1], *_WIDTHS, values.shape[1] + ice.shape[1]), len(_WIDTHS)
    network, gains = Perceptron.random(widths, (0.5, *[1] * (hidden - 1), 0.01), source), points.new_ones(widths[0])
    network.biases[-1][0, values.shape[1] :] = ice.nanmean(dim=0).nan_to_num(0.5).logit() / _LOGIT_GAIN

    def loss(_step: int) -> Tensor:
        rows = torch.randperm(len(points), generator=source, device=points.device)[:_BATCH]
        features = network.hidden(points.index_select(0, rows) * gains)
        outputs = torch.addmm(network.biases[-1], features, network.weights[-1])
        # This has the loss's gradient, at a fraction of the cost of differentiating the loss.
        slopes = _slopes(outputs.detach(), values.index_select(0, rows), ice.index_select(0, rows))
        return outputs.flatten().dot(slopes.flatten())

    decays = [*[_DECAY] * hidden, _OUTPUT_DECAY, *[0.0] * len(network.biases), _GAIN_DECAY]
    train(Descent([*network.parameters, gains], decays), loss, steps, lambda n: _LEARNING_RATE * warm_cosine(n, steps))
    return Perceptron((gains[:, None] * network.weights[0], *network.weights[1:]), network.biases)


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


def _slopes(outputs: Tensor, values: Tensor, ice: Tensor) -> Tensor:
    """The gradient of the values' absolute error, softened near 0, plus the cross-entropy of the ice."""
    predicted, logits = outputs.split([values.shape[1], ice.shape[1]], dim=1)
    slopes = (predicted - values).mul_(30).clamp_(-1, 1), (_LOGIT_GAIN * logits).sigmoid_().sub_(ice).mul_(_ICE_WEIGHT)
    return torch.cat(slopes, dim=1).nan_to_num_().div_(outputs.numel())
