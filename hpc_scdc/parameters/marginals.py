"""The prior of one parameter. Each kind maps quantiles to the parameter's unit interval, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtr

from hpc_scdc.parameters.space import Parameter

UNIFORM_SD = 12**-0.5
# Close enough for a curve, and far enough apart that a sample's noise does not show in it.
_LEVELS = np.r_[ndtr(np.linspace(-3.8, -2.4, 8)), np.linspace(0, 1, 81)[1:-1], ndtr(np.linspace(2.4, 3.8, 8))]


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


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A marginal of a joint prior, known from a large sample. It is linear between its nodes."""

    places: np.ndarray
    levels: np.ndarray
    """Rising: values in the unit interval, and their quantiles."""
    sd: float

    @classmethod
    def of(cls, sample: np.ndarray, stated: Marginal) -> Self:
        """Its tails reach as far as those of the `stated` marginal."""
        low, high = stated.from_quantiles(np.array([0.0, 1.0]))
        return cls(np.r_[low, np.quantile(sample, _LEVELS), high], np.r_[0, _LEVELS, 1], float(sample.std()))

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(quantiles, self.levels, self.places))

    def to_quantiles(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(unit, self.places, self.levels))
