"""Gaussian errors of a series: correlated in time, or adding up."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Noise:
    times: np.ndarray
    """(time,), in years."""
    steps: np.ndarray
    """(time,): the sd of each value; or, if `cumulative`, of each change from the value before."""
    length: float = 0.0
    """The steps' correlation is exp(-lag / length)."""
    cumulative: bool = False

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Errors (row, time) from standard normal numbers of that shape, in time that is linear in both."""
        if self.length:
            normals = normals.T.copy()
            for step, kept in enumerate(self._kept, 1):
                normals[step] = kept * normals[step - 1] + (1 - kept**2) ** 0.5 * normals[step]
            normals = normals.T
        return (self.steps * normals).cumsum(axis=1) if self.cumulative else self.steps * normals

    @property
    def sd(self) -> np.ndarray:
        """(time,): of each value."""
        if not self.cumulative:
            return self.steps
        # Each step's covariance with the sum of those before it, over its own sd.
        shared = np.zeros(len(self.steps))
        for step, kept in enumerate(self._kept if self.length else (), 1):
            shared[step] = kept * (shared[step - 1] + self.steps[step - 1])
        return np.sqrt(np.cumsum(self.steps * (self.steps + 2 * shared)))

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """(sum, sum): between some sums of the values, whose `weights` are (time, sum)."""
        # The transpose of `draw`, applied to those sums: linear in the times for each of them.
        loads = self.steps[:, None] * (weights[::-1].cumsum(axis=0)[::-1] if self.cumulative else weights)
        for step, share in reversed(list(enumerate(self._kept if self.length else (), 1))):
            loads[step - 1] += share * loads[step]
            loads[step] *= (1 - share**2) ** 0.5
        return loads.T @ loads

    def sized(self, sd: float) -> "Noise":
        """Scaled so that the largest sd of a value is `sd`."""
        return Noise(self.times, self.steps * sd / self.sd.max(), self.length, self.cumulative)

    @property
    def _kept(self) -> np.ndarray:
        return np.exp(-np.diff(self.times) / self.length)
