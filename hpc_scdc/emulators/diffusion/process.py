"""The forward process and DDIM sampling (sections 3.1 and 3.3)."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

STEPS = 1000
"""T."""


def _cosine_schedule() -> Tensor:
    angles = (torch.arange(STEPS + 1, dtype=torch.float64, device="cpu") / STEPS + 0.008) / 1.008 * math.pi / 2
    curve = angles.cos() ** 2
    betas = (1 - curve[1:] / curve[:-1]).clamp(max=0.999)
    return torch.cat([betas.new_ones(1), torch.cumprod(1 - betas, 0)])


ALPHA_BAR = _cosine_schedule()
"""The product of (1 - beta_s) for s up to t, at t = 0..T."""


def add_noise(clean: Tensor, noise: Tensor, t: Tensor) -> Tensor:
    """Equation 1 applied t times: sqrt(abar_t) Y_0 + sqrt(1 - abar_t) noise. `t` has the leading axes of the rest."""
    alpha_bar = ALPHA_BAR.to(t.device)[t].view(*t.shape, *[1] * (clean.ndim - t.ndim))
    return alpha_bar.sqrt().to(clean) * clean + (1 - alpha_bar).sqrt().to(clean) * noise


def noise_level(uniform: float, share_at_top: float) -> int:
    """A training step t from a uniform number: T with chance `share_at_top`, otherwise any of 1..T.

    A sampler of few steps draws its field mostly from pure noise, so that is where it must be right.
    """
    return min(STEPS, 1 + int(STEPS * uniform / (1 - share_at_top)))


def ddim_times(count: int) -> list[int]:
    """tau_S > ... > tau_1, evenly spaced from T."""
    return [round(STEPS * (count - i) / count) for i in range(count)]


def ddim(
    denoise: Callable[[Tensor, int], Tensor], to_state: Callable[[Tensor], Tensor], noise: Tensor, count: int
) -> Tensor:
    """Deterministic DDIM (eta = 0) from `noise`, in `count` steps.

    `denoise(Y_t, t)` predicts the clean field, and `to_state` bounds it and puts it in the units of Y_t.
    """
    times = ddim_times(count)
    state, clean = noise, denoise(noise, times[0])
    for t, earlier in pairwise(times):
        now, then, bounded = float(ALPHA_BAR[t]), float(ALPHA_BAR[earlier]), to_state(clean)
        implied_noise = (state - math.sqrt(now) * bounded) / math.sqrt(1 - now)
        state = math.sqrt(then) * bounded + math.sqrt(1 - then) * implied_noise
        clean = denoise(state, earlier)
    return clean
