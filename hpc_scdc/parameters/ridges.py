"""One parameter given others: a normal distribution round a polynomial of them, cut to its range."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hpc_scdc.parameters.space import ParameterSpace

FORMS = (0, 1, 2)
"""The terms of the polynomial: linear ones; squares too; and all products of two."""
_REACH = 2.0  # In sds beyond the range. From further out, under one draw in forty would fall within it.


@dataclass(frozen=True, eq=False)
class Ridge:
    """Its methods take the `others` (row, parameter) in the unit cube."""

    others: ParameterSpace
    form: int
    coefficients: np.ndarray
    """Of 1, and of the `monomials`."""
    sd: float

    def from_quantiles(self, others: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        centres, below, within = self._normal(others)
        return np.asarray((centres + self.sd * ndtri((below + within * quantiles).clip(0, 1))).clip(0, 1))

    def to_quantiles(self, others: np.ndarray, unit: np.ndarray) -> np.ndarray:
        centres, below, within = self._normal(others)
        return np.asarray(((ndtr((unit - centres) / self.sd) - below) / within).clip(0, 1))

    def log_density(self, others: np.ndarray, unit: np.ndarray) -> np.ndarray:
        centres, _, within = self._normal(others)
        return np.asarray(-np.square((unit - centres) / self.sd) / 2 - np.log(np.sqrt(2 * np.pi) * self.sd * within))

    def in_range(self, others: np.ndarray) -> np.ndarray:
        """(row,). Where the ridge has left the range, a draw would lie on the bound and off the ridge."""
        return np.asarray(np.abs(self._centres(others) - 0.5) < 0.5 + _REACH * self.sd)

    def _centres(self, others: np.ndarray) -> np.ndarray:
        terms = monomials(self.others.inputs(others), self.form)
        return np.asarray(self.coefficients[0] + terms @ self.coefficients[1:])

    def _normal(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its centres, and its mass below the range and within it. Far out of range, that would round to nothing."""
        centres = self._centres(others).clip(-2 * _REACH * self.sd, 1 + 2 * _REACH * self.sd)
        below = ndtr(-centres / self.sd)
        return centres, below, ndtr((1 - centres) / self.sd) - below


def monomials(inputs: np.ndarray, form: int) -> np.ndarray:
    """(row, term) of `inputs` (row, input), in one of the `FORMS`."""
    first, second = np.triu_indices(inputs.shape[1])
    kept = (form > 1) | ((form > 0) & (first == second))
    return np.hstack([inputs, inputs[:, first[kept]] * inputs[:, second[kept]]])
