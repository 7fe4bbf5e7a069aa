"""A large grid seen at every few cells. Neighbours say much the same, and a cell that is kept is exactly as it was."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.study.method import FITTED_CELLS, EmulatorSettings

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Thinning:
    shape: tuple[int, ...]
    """(y, x) of the whole grid."""
    stride: int = 1
    start: int = 0

    def __bool__(self) -> bool:
        return self.stride > 1

    @property
    def kept(self) -> tuple[slice, ...]:
        return tuple(slice(min(self.start, side - 1), None, self.stride) for side in self.shape)

    @property
    def thinned_shape(self) -> tuple[int, ...]:
        return tuple(len(range(side)[own]) for side, own in zip(self.shape, self.kept, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.thinned_shape)

    def between(self) -> Thinning:
        """As many cells, as far as can be from these."""
        return replace(self, start=self.stride // 2)

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat places that it reads, ascending."""
        rows, columns = (np.arange(side)[own] for side, own in zip(self.shape, self.kept, strict=True))
        return np.ravel(rows[:, None] * self.shape[1] + columns)

    @property
    def owners(self) -> np.ndarray:
        """(cell,): for each of the whole grid, the flat place of the nearest in the thinned one."""
        return self.filled(np.arange(self.size).reshape(self.thinned_shape)).ravel()

    def of_cells(self, values: Tensor) -> Tensor:
        """Thinned maps (..., y, x), from the values (..., cell) of its `cells`."""
        return values.reshape(*values.shape[:-1], *self.thinned_shape)

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """(..., y, x), without a hold on the whole."""
        rows, columns = self.kept
        return maps[..., rows, columns].copy() if self else maps

    def filled(self, thinned: np.ndarray) -> np.ndarray:
        """(y, x) on the whole grid: each cell as the nearest that was kept."""
        sides = zip(self.shape, self.kept, thinned.shape, strict=True)
        nearest = (np.rint((np.arange(side) - own.start) / self.stride).clip(0, size - 1) for side, own, size in sides)
        return thinned[np.ix_(*(each.astype(int) for each in nearest))]

    def quantity(self, whole: Map) -> Map:
        rows, columns = self.kept
        return replace(
            whole, grid=replace(whole.grid, y=whole.grid.y[rows], x=whole.grid.x[columns]), stride=self.stride
        )

    def observation(self, whole: Observation) -> Observation:
        error = None if whole.error_map is None else self(whole.error_map)
        return replace(whole, values=self(whole.values), error_map=error)

    def describe(self) -> str:
        return f"one cell in {self.stride} each way ({' x '.join(map(str, self.thinned_shape))})"


def thinning_for(shape: tuple[int, ...], settings: EmulatorSettings) -> Thinning:
    """The finest that the settings allow."""
    cells = FITTED_CELLS if settings.cells is None else settings.cells
    if not (cells and settings.components):
        return Thinning(shape)
    return next(each for stride in count(1) if (each := Thinning(shape, stride)).size <= cells)
