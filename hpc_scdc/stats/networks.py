"""Small dense networks, and the one loop that trains every network."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.stats.optimiser import AdamW


@dataclass(frozen=True)
class Perceptron:
    """A multilayer perceptron with SiLU between its layers. Several may be stacked on a first axis, and run as one."""

    weights: tuple[Tensor, ...]
    """(..., input, output) for each layer."""
    biases: tuple[Tensor, ...]
    """(..., 1, output)."""

    @classmethod
    def random(cls, widths: Sequence[int], gains: Sequence[float], rng: torch.Generator, *stacked: int) -> Self:
        """From the input's width to the output's. A layer's weights have the sd gain / sqrt(inputs)."""
        weights = tuple(
            gain / size[0] ** 0.5 * torch.randn(*stacked, *size, generator=rng, device=rng.device)
            for size, gain in zip(pairwise(widths), gains, strict=True)
        )
        return cls(weights, tuple(torch.zeros_like(each[..., :1, :]) for each in weights))

    @classmethod
    def stack(cls, members: Sequence[Self]) -> Self:
        weights, biases = (
            zip(*(each.weights for each in members), strict=True),
            zip(*(e.biases for e in members), strict=True),
        )
        return cls(tuple(map(torch.stack, weights)), tuple(map(torch.stack, biases)))

    def __getitem__(self, member: int) -> Self:
        return type(self)(tuple(each[member] for each in self.weights), tuple(each[member] for each in self.biases))

    def __call__(self, inputs: Tensor) -> Tensor:
        """(..., row, output), for `inputs` (..., row, input)."""
        return self.hidden(inputs) @ self.weights[-1] + self.biases[-1]

    def hidden(self, inputs: Tensor) -> Tensor:
        """The last hidden layer."""
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            inputs = functional.silu(inputs @ weight + bias)
        return inputs

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (*self.weights, *self.biases)


class NotFinite(ArithmeticError):
    """A network's gradient is not finite."""


class Descent:
    """Steps of AdamW (Loshchilov and Hutter 2019), with a clipped gradient and a moving average of the weights."""

    def __init__(
        self,
        weights: Iterable[Tensor],
        decay: float | Sequence[float] = 0.01,
        second_beta: float = 0.99,
        clip: bool = False,
        averages: Iterable[Tensor] = (),
    ) -> None:
        """With `clip`, the gradient's norm is held to 1. The `averages`, if any, follow the `weights` one for one."""
        self.weights, self.averages, self._clip = list(weights), list(averages), clip
        self.optimiser = AdamW(self.weights, decay, second_beta)

    def step(self, rate: float, averaging: float = 0.0) -> None:
        """After the backward pass. Each average keeps the share `averaging` of itself."""
        if self._clip and not torch.nn.utils.clip_grad_norm_(self.weights, 1.0).isfinite():
            raise NotFinite
        self.optimiser.step(rate)
        if self.averages:
            with torch.no_grad():
                torch._foreach_lerp_(self.averages, self.weights, 1 - averaging)


@dataclass(frozen=True)
class EarlyStopping:
    """Keeps the weights of least `loss` on held-out data, and ends training once `patience` reviews find no better."""

    loss: Callable[[], float]
    every: int
    """Steps between reviews."""
    patience: int = 4


def train(
    descent: Descent,
    loss: Callable[[int], Tensor],
    steps: int,
    rate: Callable[[int], float],
    stopping: EarlyStopping | None = None,
) -> None:
    """Minimise `loss(step)` in place, at the learning rate `rate(step)`.

    With `stopping`, the averages are left at their best; or the weights themselves, if there are no averages.
    """
    kept = descent.averages or descent.weights
    best, least, reviews_since = kept, math.inf, 0
    for each in descent.weights:
        each.requires_grad_()
    for step in range(steps + 1):
        if stopping and (step % stopping.every == 0 or step == steps):
            with torch.no_grad():
                reviewed, reviews_since = stopping.loss(), reviews_since + 1
            if reviewed < least:
                best, least, reviews_since = [each.detach().clone() for each in kept], reviewed, 0
        if step == steps or (stopping and reviews_since == stopping.patience):
            break
        loss(step).backward()
        # The average looks back to the last review, and less far at first.
        descent.step(rate(step), min(1 - 1 / stopping.every, step / (step + 2)) if stopping else 0.0)
    for each in descent.weights:
        each.requires_grad_(False)
    for each, value in zip(kept, best, strict=True):
        each.detach().copy_(value)


def warm_cosine(step: int, steps: int, warm_up: float = 0.05) -> float:
    """The share of the highest learning rate. It rises over the share `warm_up` of the steps, and falls to 0."""
    done = (step + 1) / (steps + 1)
    return min(done / warm_up, 1) * (1 + math.cos(math.pi * done)) / 2
