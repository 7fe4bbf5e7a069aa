"""The layers that bring the parameters into the U-Net: globally by AdaGN, locally by attention."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

_FUSED_IF_POSSIBLE = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]


@dataclass(frozen=True)
class Conditioning:
    embedding: Tensor
    """(batch, width): the parameters and the noise level, for AdaGN."""
    tokens: Tensor
    """(batch, parameter, width): one token a parameter, for cross-attention."""
    generators: Sequence[torch.Generator] = ()
    """One a sample, for dropout, so that a sample's mask is the same on any rank. Empty: no dropout."""


def group_norm(channels: int, most_groups: int, affine: bool = True) -> nn.GroupNorm:
    groups = max(count for count in range(1, most_groups + 1) if channels % count == 0)
    return nn.GroupNorm(groups, channels, affine=affine)


def zeroed(layer: nn.Conv2d | nn.Linear) -> nn.Module:
    """A residual branch that starts as nothing."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Conditioner(nn.Module):
    """Embeds theta and t. A token is radial basis functions of the value plus a learned identity."""

    centres: Tensor
    frequencies: Tensor

    def __init__(self, parameters: int, width: int, basis_functions: int) -> None:
        super().__init__()
        self.register_buffer("centres", torch.linspace(0, 1, basis_functions), persistent=False)
        self.register_buffer("frequencies", torch.logspace(0, -4, 16), persistent=False)
        self.value = nn.Linear(basis_functions, width)
        self.identity = nn.Parameter(torch.randn(parameters, width) / 2)
        self.mix = nn.Sequential(nn.Linear(parameters + 32, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())

    def forward(self, theta: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """theta (batch, parameter) in the unit cube; t (batch,) in 1..T."""
        distance = (theta[..., None] - self.centres) * (len(self.centres) - 1)
        tokens = self.value(torch.exp(-0.5 * distance.square().clamp(max=60))) + self.identity
        angles = t[:, None] * self.frequencies
        return self.mix(torch.cat([math.sqrt(12) * (theta - 0.5), angles.sin(), angles.cos()], 1)), tokens


class AdaGN(nn.Module):
    """Equation 3: (1 + gamma_c(theta, t)) GroupNorm(x)_c + alpha_c(theta, t)."""

    def __init__(self, channels: int, width: int, groups: int) -> None:
        super().__init__()
        self.norm = group_norm(channels, groups, affine=False)
        self.coefficients = nn.Linear(width, 2 * channels)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        gamma, alpha = self.coefficients(embedding)[:, :, None, None].chunk(2, dim=1)
        return self.norm(x) * (1 + gamma) + alpha


class ResidualBlock(nn.Module):
    """R of section 3.2: x + C2 * SiLU(AdaGN(C1 * SiLU(GroupNorm(x))))."""

    def __init__(self, inputs: int, outputs: int, width: int, groups: int, dropout: float) -> None:
        super().__init__()
        self.norm = group_norm(inputs, groups)
        self.first = nn.Conv2d(inputs, outputs, 3, padding=1)
        self.adagn = AdaGN(outputs, width, groups)
        self.second = zeroed(nn.Conv2d(outputs, outputs, 3, padding=1))
        self.shortcut = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)
        self.dropout = dropout

    def forward(self, x: Tensor, conditioning: Conditioning) -> Tensor:
        hidden = self.first(functional.silu(self.norm(x)))
        hidden = functional.silu(self.adagn(hidden, conditioning.embedding))
        if self.dropout and conditioning.generators:
            draws = [torch.rand(hidden.shape[1:], generator=g, device=g.device) for g in conditioning.generators]
            hidden = hidden * (torch.stack(draws) >= self.dropout).to(hidden.device) / (1 - self.dropout)
        return self.shortcut(x) + self.second(hidden)


def decoupled_attention(
    queries: Tensor, keys: Tensor, values: Tensor, parameter_keys: Tensor, parameter_values: Tensor
) -> Tensor:
    """Equation 4: the same queries attend to the map and, with a softmax of their own, to the parameters.

    All are (batch, head, position or parameter, d). The fused kernels never hold the matrix of all pairs of positions.
    On a GPU their gradients are not repeatable, so they are switched off there, and on again wherever none is needed.
    """
    attend = functional.scaled_dot_product_attention
    with nullcontext() if queries.requires_grad else sdpa_kernel(_FUSED_IF_POSSIBLE):
        return attend(queries, keys, values) + attend(queries, parameter_keys, parameter_values)


class AttentionBlock(nn.Module):
    """A of section 3.2: x + C_proj * dAttn(x; theta)."""

    def __init__(self, channels: int, width: int, groups: int) -> None:
        super().__init__()
        self.heads = channels // 64 if channels % 64 == 0 else 1
        self.norm = group_norm(channels, groups)
        self.from_map = nn.Linear(channels, 3 * channels)
        self.from_tokens = nn.Linear(width, 2 * channels)
        self.project = zeroed(nn.Linear(channels, channels))

    def forward(self, x: Tensor, conditioning: Conditioning) -> Tensor:
        cells = self.norm(x).flatten(2).transpose(1, 2)
        parts = (*self.from_map(cells).chunk(3, -1), *self.from_tokens(conditioning.tokens).chunk(2, -1))
        attended = decoupled_attention(*(part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts))
        change = self.project(attended.transpose(1, 2).flatten(2))
        return x + change.unflatten(1, x.shape[2:]).permute(0, 3, 1, 2)
