"""Ordinary kriging as weights on the runs, so that it can be applied to any number of columns, a few at a time.

It is a Gaussian process with an unknown constant mean. With P = (K + g I)^-1, the mean's weights are u = P 1 / 1' P 1,
and Q = P - P 1 u' takes the place of P (Dubrule 1983).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.stats.folds import members_of
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel


@dataclass(frozen=True)
class Kriging:
    kernel: Kernel
    inputs: Tensor
    """(run, input)."""

    def weights(self, points: Tensor) -> np.ndarray:
        """(row, run): times the runs' values, they predict those at `points` (row, input). Each row adds up to 1."""
        mean, precision = self._solved
        return np.asarray(mean + self.kernel(points, self.inputs).numpy() @ precision)

    def errors(self, blocks: np.ndarray) -> np.ndarray:
        """(run, run): times the runs' values, they give each run less its prediction from all other blocks."""
        precision = self._solved[1]
        errors = np.empty_like(precision)
        for rows in members_of(blocks):
            errors[rows] = np.linalg.solve(precision[np.ix_(rows, rows)], precision[rows])
        return errors

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        """u and Q."""
        identity = torch.eye(len(self.inputs), dtype=self.inputs.dtype)
        precision = GaussianProcess.condition(self.kernel, self.inputs, identity).weights.numpy()
        sums = precision.sum(axis=0)
        return sums / sums.sum(), precision - np.outer(sums, sums) / sums.sum()
