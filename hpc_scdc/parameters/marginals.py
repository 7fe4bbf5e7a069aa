"""The prior of one parameter. Each kind maps quantiles to the parameter's unit interval, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hpc_scdc.parameters.space import Parameter

UNIFORM_SD = 12**-0.5


class Marginal(Protocol):
    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray: ...

    def to_quantiles(self, unit: np.ndarray) -> np.ndarray: ...

    @property
    def sd(self) -> float:
        """In the unit interval. For a choice, the root of the summed variances of its labels' indicators."""


class Uniform:
    sd = UNIFORM_SD

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        return quantiles

    def to_quantiles(self, unit: np.ndarray) -> np.ndarray:
        return unit


@dataclass(frozen=True, eq=False)
class Categorical:
    """Each label has a share of the quantiles as large as its chance."""

    parameter: Parameter
    chances: np.ndarray

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self.chances)

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        # Rounding must not hand the topmost quantiles to a label of no chance.
        last = np.flatnonzero(self.chances)[-1]
        return self.parameter.to_unit(np.minimum(np.searchsorted(self._ends, quantiles, side="right"), last))

    def to_quantiles(self, unit: np.ndarray) -> np.ndarray:
        return (self._ends - self.chances / 2)[self.parameter.indices(unit)]

    @property
    def sd(self) -> float:
        return float(np.sqrt(max(0, 1 - np.square(self.chances).sum())))
