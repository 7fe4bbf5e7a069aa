"""AdamW by torch's fused update, without torch's `Optimizer`.

That class takes seconds to import, and longer over its bookkeeping than a small network takes over a step.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from hpc_scdc.arrays import Arrays, numbered

_MOMENTS = ("exp_avg", "exp_avg_sq", "step")


class AdamW:
    def __init__(
        self, weights: Iterable[Tensor], decay: float | Sequence[float] = 0.01, second_beta: float = 0.999
    ) -> None:
        """`decay` is for all weights, or for each."""
        # The fused update needs each moment laid out in memory as its weight is.
        self._states = [(each, torch.zeros_like(each), torch.zeros_like(each), each.new_zeros(())) for each in weights]
        self._decay, self._beta = decay, second_beta

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update the weights that have a gradient, and forget it."""
        if isinstance(decay := self._decay, Sequence):
            torch._foreach_mul_([state[0] for state in self._states], [1 - rate * each for each in decay])
            decay = 0.0
        states = [(*state, state[0].grad) for state in self._states if state[0].grad is not None]
        weights, first, second, steps, gradients = ([state[i] for state in states] for i in range(5))
        rates: dict[str, Any] = {"lr": rate, "weight_decay": decay, "beta1": 0.9, "beta2": self._beta, "eps": 1e-8}
        adamw(weights, gradients, first, second, [], steps, fused=True, amsgrad=False, maximize=False, **rates)
        for each in weights:
            each.grad = None

    def save(self) -> Arrays:
        return numbered(
            {name: each.cpu().numpy() for name, each in zip(_MOMENTS, state[1:], strict=True)} for state in self._states
        )

    def restore(self, arrays: Arrays) -> None:
        for key, array in arrays.items():
            number, name = key.split("/")
            self._states[int(number)][1 + _MOMENTS.index(name)].copy_(torch.from_numpy(array))
