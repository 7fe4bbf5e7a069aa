"""The U-Net of section 3.2, from the published size down to a compact one on patches."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_scdc.emulator.blocks import (
    AttentionBlock,
    Conditioner,
    Conditioning,
    ResidualBlock,
    group_norm,
    zeroed,
)
from hpc_scdc.study.method import EmulatorSettings


class Layer(nn.Module):
    """Equation 5: a residual block, then an attention block where the level has one."""

    def __init__(self, inputs: int, outputs: int, attends: bool, settings: EmulatorSettings) -> None:
        super().__init__()
        width, groups = settings.embedding, settings.groups
        self.residual = ResidualBlock(inputs, outputs, width, groups, settings.dropout)
        self.attention = AttentionBlock(outputs, width, groups) if attends else None

    def forward(self, x: Tensor, conditioning: Conditioning) -> Tensor:
        x = self.residual(x, conditioning)
        return x if self.attention is None else self.attention(x, conditioning)


def patch_size(shape: tuple[int, int], patches: int) -> int:
    """The side of the square patches that cut a grid into about `patches` pieces; 0 means no patches."""
    return max(1, math.ceil(math.sqrt(shape[0] * shape[1] / patches))) if patches else 1


class UNet(nn.Module):
    """Maps (batch, inputs, y, x) to (batch, outputs, y, x), on a grid of any size."""

    def __init__(
        self, shape: tuple[int, int], parameters: int, inputs: int, outputs: int, settings: EmulatorSettings
    ) -> None:
        super().__init__()
        self.shape, self.outputs = shape, outputs
        self.patch = patch = patch_size(shape, settings.patches)
        widths = [settings.channels * multiplier for multiplier in settings.multipliers]
        self.conditioner = Conditioner(parameters, settings.embedding, settings.basis_functions)
        kernel, padding = (patch, 0) if patch > 1 else (3, 1)
        self.stem = nn.Conv2d(inputs, widths[0], kernel, stride=patch, padding=padding)
        # The geography is fixed, so the network may learn what lies where.
        rows, columns = (math.ceil(side / patch) for side in shape)
        self.position = nn.Parameter(torch.randn(1, widths[0], rows, columns) / 10) if settings.patches else None

        def level(index: int, inputs: int) -> nn.ModuleList:
            attends = index in settings.attention
            return nn.ModuleList(Layer(inputs, widths[index], attends, settings) for _ in range(settings.blocks))

        steps = list(pairwise(widths))
        self.encoder = nn.ModuleList(level(i, width) for i, width in enumerate(widths))
        self.shrink = nn.ModuleList(nn.Conv2d(fine, coarse, 3, stride=2, padding=1) for fine, coarse in steps)
        self.middle = nn.ModuleList(
            Layer(widths[-1], widths[-1], i == 0 and bool(settings.attention), settings) for i in range(settings.blocks)
        )
        self.decoder = nn.ModuleList(level(i, 2 * width) for i, width in enumerate(widths))
        self.grow = nn.ModuleList(nn.Conv2d(coarse, fine, 3, padding=1) for fine, coarse in steps)
        self.head = nn.Sequential(
            group_norm(widths[0], settings.groups),
            nn.SiLU(),
            zeroed(nn.Conv2d(widths[0], outputs * patch**2, 1 if patch > 1 else 3, padding=padding)),
        )

    def forward(self, x: Tensor, theta: Tensor, t: Tensor, generators: Sequence[torch.Generator] = ()) -> Tensor:
        embedding, tokens = self.conditioner(theta, t)
        conditioning = Conditioning(embedding, tokens, generators)
        x = self._embed(x)
        skips = []
        for index, layers in enumerate(self.encoder.children()):
            if index:
                x = self.shrink[index - 1](x)
            for layer in layers.children():
                x = layer(x, conditioning)
                skips.append(x)
        for layer in self.middle:
            x = layer(x, conditioning)
        for index, layers in reversed(list(enumerate(self.decoder.children()))):
            for layer in layers.children():
                x = layer(torch.cat([x, skips.pop()], dim=1), conditioning)
            if index:
                x = functional.interpolate(self.grow[index - 1](x), size=skips[-1].shape[2:])
        return self._unpatch(self.head(x))

    def _embed(self, x: Tensor) -> Tensor:
        rows, columns = self.shape
        if rows % self.patch or columns % self.patch:
            x = functional.pad(x, (0, -columns % self.patch, 0, -rows % self.patch))
        if self.patch == 1:
            x = self.stem(x.contiguous(memory_format=torch.channels_last))
        else:
            # As a matrix product: a convolution with so few channels and so wide a kernel is much slower.
            patches = x.unflatten(3, (-1, self.patch)).unflatten(2, (-1, self.patch)).permute(0, 2, 4, 1, 3, 5)
            x = functional.linear(patches.flatten(3), self.stem.weight.flatten(1), self.stem.bias)
            x = x.permute(0, 3, 1, 2)
        return x if self.position is None else x + self.position

    def _unpatch(self, x: Tensor) -> Tensor:
        patches = x.unflatten(1, (self.outputs, self.patch, self.patch)).permute(0, 1, 4, 2, 5, 3)
        return patches.flatten(4, 5).flatten(2, 3)[:, :, : self.shape[0], : self.shape[1]]
