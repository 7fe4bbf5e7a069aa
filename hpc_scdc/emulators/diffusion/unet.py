"""The U-Net of section 3.2, from the published size down to a compact one on patches."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_scdc.emulators.diffusion.blocks import (
    AttentionBlock,
    Conditioner,
    Conditioning,
    ResidualBlock,
    group_norm,
    zeroed,
)
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.study.method import EmulatorSettings
from hpc_scdc.tensors import sources_of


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


class CellEnds(nn.Module):
    """The published way into and out of the U-Net: a convolution at each end."""

    def __init__(self, inputs: int, outputs: int, width: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs, width, 3, padding=1)
        self.head = zeroed(nn.Conv2d(width, outputs, 3, padding=1))

    def enter(self, planes: Sequence[Tensor]) -> Tensor:
        x = torch.stack(list(planes), dim=3).permute(0, 3, 1, 2)
        return functional.conv2d(x, self.stem.weight[:, : len(planes)], self.stem.bias, padding=1)

    def leave(self, x: Tensor) -> Tensor:
        return self.head(x)


class PatchEnds(nn.Module):
    """A matrix product at each end, between a patch's cells and its features. No map is ever rearranged."""

    places: Tensor
    sources: Tensor

    def __init__(self, inputs: int, outputs: int, width: int, tiling: Tiling) -> None:
        super().__init__()
        cells = tiling.patch**2
        self.register_buffer("places", torch.from_numpy(tiling.kept).flatten().nonzero()[:, 0], persistent=False)
        self.register_buffer("sources", sources_of(self.places, tiling.kept.size), persistent=False)
        self.stem = nn.Parameter(torch.randn(inputs, cells, width) / (3 * inputs * cells) ** 0.5)
        # The geography is fixed, so the network may learn what lies where.
        self.position = nn.Parameter(torch.randn(1, *tiling.kept.shape, width) / 10)
        self.head = nn.Parameter(torch.zeros(outputs, width + 1, cells))

    def enter(self, planes: Sequence[Tensor]) -> Tensor:
        features = torch.stack([plane @ weight for plane, weight in zip(planes, self.stem, strict=False)]).sum(dim=0)
        grid = self.position.flatten(1, 2) + functional.pad(features, (0, 0, 0, 1)).index_select(1, self.sources)
        return grid.unflatten(1, self.position.shape[1:3]).permute(0, 3, 1, 2)

    def leave(self, x: Tensor) -> Tensor:
        features = functional.pad(x.permute(0, 2, 3, 1).flatten(1, 2).index_select(1, self.places), (0, 1), value=1.0)
        planes = features.flatten(0, 1).expand(len(self.head), -1, -1) @ self.head
        return planes.unflatten(1, features.shape[:2]).transpose(0, 1)


class UNet(nn.Module):
    """Maps `inputs` planes (batch, *tiled) to (batch, outputs, *tiled). Planes left off the end count as 0."""

    def __init__(self, tiling: Tiling, parameters: int, inputs: int, outputs: int, settings: EmulatorSettings) -> None:
        super().__init__()
        widths = [settings.channels * multiplier for multiplier in settings.multipliers]
        self.conditioner = Conditioner(parameters, settings.embedding, settings.basis_functions)
        sizes = (inputs, outputs, widths[0])
        self.ends = CellEnds(*sizes) if tiling.patch == 1 else PatchEnds(*sizes, tiling)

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
        self.norm = group_norm(widths[0], settings.groups)

    def forward(
        self, planes: Sequence[Tensor], theta: Tensor, t: Tensor, generators: Sequence[torch.Generator] = ()
    ) -> Tensor:
        embedding, tokens = self.conditioner(theta, t)
        conditioning = Conditioning(embedding, tokens, generators)
        x = self.ends.enter(planes)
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
        return self.ends.leave(functional.silu(self.norm(x)))
