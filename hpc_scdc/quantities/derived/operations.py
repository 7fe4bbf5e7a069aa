"""The built-in operations, on batches of values. Unknown (NaN) cells are left out of every sum and mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_scdc.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

ICE_DENSITY, SEA_WATER_DENSITY, FRESH_WATER_DENSITY = 917.0, 1028.0, 1000.0
"""In kg/m3."""
OCEAN_AREA = 3.625e14
"""In m2, as in Gregory et al. (2019)."""
_VALUES_AT_ONCE = 2**19  # In double precision they stay in the processor's cache.
_ROUNDING = 1e-4  # Of a step.

Operation = Callable[["Tensor"], "Tensor"]


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """From maps (..., y, x) to sums (..., region) in double precision on the CPU."""

    weights: np.ndarray
    """(region, y, x)."""
    is_mean: bool = False
    """The sum is divided by the weight of the known cells."""
    counts_ice: bool = False
    """A cell's value is 1 unless it is 0."""
    floating: np.ndarray | None = None
    """(y, x): only what exceeds this counts."""

    def __call__(self, maps: Tensor) -> Tensor:
        import torch

        weights = torch.from_numpy(self.weights.reshape(len(self.weights), -1)).to(maps.device).T
        floating = None if self.floating is None else torch.from_numpy(self.floating.ravel()).to(maps.device)
        whole, sums = weights.sum(dim=0), []
        for piece in maps.reshape(-1, len(weights)).split(max(_VALUES_AT_ONCE // len(weights), 1)):
            values = piece.to(torch.float64, copy=True)
            if self.counts_ice:
                values.abs_().clamp_(max=1).ceil_()
            if floating is not None:
                values.sub_(floating).clamp_(min=0)
            has_gaps = bool(values.sum().isnan())
            known = values.isnan().logical_not_().double() @ weights if has_gaps and self.is_mean else whole
            total = (values.nan_to_num_(0.0, np.inf, -np.inf) if has_gaps else values) @ weights
            sums.append(total / known if self.is_mean else total)
        return torch.cat(sums).reshape(*maps.shape[:-2], len(self.weights)).cpu()


def floating_thickness(bed: np.ndarray) -> np.ndarray:
    """The thickness at which ice floats over a `bed`, in m: its depth times the densities' ratio."""
    return np.maximum(-bed.astype(float), 0) * SEA_WATER_DENSITY / ICE_DENSITY


@dataclass(frozen=True, eq=False)
class Change:
    """From (row, time, ...), or from (row, step, ...) at its `steps`, to the end's values less the start's."""

    steps: np.ndarray
    weights: np.ndarray
    """(step,). They sum to 0."""
    period: tuple[float, float]

    @classmethod
    def over(cls, period: tuple[float, float] | None, time: np.ndarray, key: str) -> Change:
        """Values are linear between the steps."""
        first, last = period or (float(time[0]), float(time[-1]))
        gap = np.diff(time).min() if len(time) > 1 else 0.0
        if not gap or first < time[0] - 0.01 * gap or last > time[-1] + 0.01 * gap:
            raise InputError(
                f"its period, {first:g} to {last:g}, does not lie within the runs' times, {time[0]:.8g} to "
                f"{time[-1]:.8g}. Mend {key}.period."
            )
        ends = np.interp([first, last], time, np.arange(len(time)))
        # A step that hardly counts would still bring its gaps.
        ends = np.where(np.abs(ends - np.rint(ends)) < min(_ROUNDING, np.ptp(ends) / 4), np.rint(ends), ends)
        start, end = (1 - np.abs(ends[:, None] - np.arange(len(time)))).clip(min=0)
        steps = np.flatnonzero(start + end)
        return cls(steps, (end - start)[steps], (first, last))

    def __call__(self, values: Tensor) -> Tensor:
        steps = range(len(self.steps)) if values.shape[1] == len(self.steps) else self.steps.tolist()
        # Differences first, or a small change of a large value would be lost to rounding.
        first = values[:, steps[0]]
        change = first * 0
        for step, weight in zip(steps[1:], self.weights[1:].tolist(), strict=True):
            change.add_(values[:, step] - first, alpha=weight)
        return change
