"""The Siamese network rho (section 4.2 and supplement C), with an optional linear path and parameter head."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_scdc.emulators.diffusion.blocks import group_norm, zeroed
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.study.method import SiameseSettings

_POOLED_BLOCKS = 3
_HIDDEN = 64


class SpatialAttention(nn.Module):
    """Supplement C: M = sigmoid(K_S * [mean, maximum over the channels]) scales every channel."""

    def __init__(self) -> None:
        super().__init__()
        self.kernel = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        pooled = torch.cat([x.mean(dim=1, keepdim=True), x.amax(dim=1, keepdim=True)], dim=1)
        return x * torch.sigmoid(self.kernel(pooled))


def convolutional_path(settings: SiameseSettings) -> nn.Sequential:
    """Blocks of convolution, group norm, ReLU and pooling, attention after the second, then dense layers."""
    layers: list[nn.Module] = []
    for number, (inputs, outputs) in enumerate(pairwise((1, *settings.channels))):
        size = settings.kernels[number]
        layers += [nn.Conv2d(inputs, outputs, size, padding=size // 2), group_norm(outputs, max(1, outputs // 8))]
        layers += [nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)] if number < _POOLED_BLOCKS else [nn.ReLU()]
        if number == 1:
            layers.append(SpatialAttention())
    layers += [nn.AdaptiveAvgPool2d(settings.pooled), nn.Flatten()]
    flat = settings.channels[-1] * settings.pooled[0] * settings.pooled[1]
    for inputs, outputs in pairwise((flat, *settings.layers)):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


@dataclass(frozen=True)
class Encoding:
    embedding: Tensor
    """lambda (field, q)."""
    features: Tensor
    """(field, feature), for regression adjustment. With a linear path the first are the parameters' estimates."""
    correction: Tensor
    """(field, parameter): what the parameter head would add to the linear path's estimates."""


class SiameseNetwork(nn.Module):
    """`linear` is the number of the linear path's outputs, the first `parameters` of which estimate theta."""

    centre: Tensor
    spread: Tensor
    scatter: Tensor
    gate: Tensor

    def __init__(self, linear: int, parameters: int, settings: SiameseSettings) -> None:
        super().__init__()
        self.convolutional = convolutional_path(settings).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.estimates = parameters if linear else 0
        width = linear + settings.layers[-1]
        self.compare = nn.Linear(2 * width, 1)
        self.head = linear and nn.Sequential(
            nn.Linear(width, _HIDDEN), nn.SiLU(), zeroed(nn.Linear(_HIDDEN, parameters))
        )
        for name in ("centre", "spread", "scatter"):
            self.register_buffer(name, torch.ones(linear))
        self.register_buffer("gate", torch.zeros(self.estimates))

    @torch.no_grad()
    def start_from(self, linear: Tensor) -> None:
        """Begin as the distance that suits the linear path's outputs (point, draw, output) on the first pairs."""
        count = linear.shape[2]
        self.centre, spread = linear.mean(dim=(0, 1)), linear.std(dim=(0, 1))
        self.spread = torch.where(spread > 0, spread, 1)
        self.scatter = torch.maximum(linear.var(dim=1).mean(dim=0).sqrt(), 1e-3 * self.spread)
        # An output counts by how much more it differs between points than between draws at one point.
        reliability = (1 - self.scatter / self.spread).clamp(min=0) * (spread > 0)
        self.compare.weight.zero_()
        self.compare.weight[0, :count] = -reliability
        self.compare.bias.fill_(float(reliability.sum()))

    def encode(self, images: Tensor, linear: Tensor, on_trust: bool = False) -> Encoding:
        """One branch: images (field, 1, y, x), and the linear path's outputs (field, output).

        The convolutions learn mostly from emulated fields. So, except `on_trust` in training, they count
        beside a linear path only as far as `gate` says that they help with real runs.
        """
        learned = self.convolutional(images.float().contiguous(memory_format=torch.channels_last))
        if not self.head:
            return Encoding(learned, learned, linear)
        correction = UNIFORM_SD * self.head(torch.cat([(linear - self.centre) / self.spread, learned], dim=1))
        padding = (0, linear.shape[1] - self.estimates)
        features = linear + functional.pad(self.gate * correction.detach(), padding)
        counted = learned if on_trust else self.gate.max() * learned
        return Encoding(torch.cat([(features - self.centre) / self.scatter, counted], 1), features, correction)

    def logit(self, first: Tensor, second: Tensor) -> Tensor:
        """Equation 7 before its sigmoid: beta omega + alpha, with omega = (|a - b|, a * b)."""
        product = first * second
        if self.head:
            # The linear outputs span hundreds of their scatters, and their products would swamp the rest.
            product = product * functional.pad(
                (self.scatter / self.spread).square(), (0, product.shape[-1] - len(self.scatter)), value=1.0
            )
        return self.compare(torch.cat([(first - second).abs(), product], dim=-1))[..., 0]


def pair_loss(matched: Tensor, unmatched: Tensor) -> Tensor:
    """Equation 8, from the logits of the pairs."""
    return -torch.cat([functional.logsigmoid(matched), functional.logsigmoid(-unmatched)]).mean()
