"""The Siamese network rho (section 4.2 and supplement C)."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_scdc.emulators.diffusion.blocks import group_norm
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import AveragePool

_POOLED_BLOCKS = 3  # The paper does not say; more would shrink a small grid to nothing.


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
    layers += [AveragePool(settings.pooled), nn.Flatten()]
    flat = settings.channels[-1] * settings.pooled[0] * settings.pooled[1]
    for inputs, outputs in pairwise((flat, *settings.layers)):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


class SiameseNetwork(nn.Module):
    def __init__(self, settings: SiameseSettings) -> None:
        super().__init__()
        self.convolutional = convolutional_path(settings).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.compare = nn.Linear(2 * settings.layers[-1], 1)

    def encode(self, images: Tensor) -> Tensor:
        """One branch: lambda (field, q) of images (field, 1, y, x)."""
        return self.convolutional(images.float().contiguous(memory_format=torch.channels_last))

    def logit(self, first: Tensor, second: Tensor) -> Tensor:
        """Equation 7 before its sigmoid: beta omega + alpha, with omega = (|a - b|, a * b)."""
        return self.compare(torch.cat([(first - second).abs(), first * second], dim=-1))[..., 0]


def pair_loss(matched: Tensor, unmatched: Tensor) -> Tensor:
    """Equation 8, from the logits of the pairs."""
    return -torch.cat([functional.logsigmoid(matched), functional.logsigmoid(-unmatched)]).mean()
