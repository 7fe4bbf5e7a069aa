"""One outcome as a function of the parameters: a Gaussian process, with its cross-validated errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree

from hpc_scdc.emulators.lowrank.kriging import fit_process, matern

# Enough errors to have tails, and few enough that they belong to the region.
_NEIGHBOURS = 40
_POINTS_AT_ONCE = 2048  # At most 33 MB of kernel.


@dataclass(frozen=True)
class OutcomeProcess:
    theta: np.ndarray
    """(run, input), as `ParameterSpace.inputs` gives them."""
    actual: np.ndarray
    """(run,): the outcome in each run."""
    held_out: np.ndarray
    """(run,): its prediction from the runs of all other blocks."""
    inverse_lengths: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, theta: np.ndarray, actual: np.ndarray, blocks: np.ndarray) -> Self:
        mean, sd = actual.mean(), actual.std()
        fitted = fit_process(theta, ((actual - mean) / sd)[:, None], blocks)
        held_out = mean + sd * fitted["held_out"][:, 0]
        return cls(theta, actual, held_out, fitted["inverse_lengths"], sd * fitted["weights"][:, 0])

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """(point,): the best guess at `theta` (point, parameter), without its error."""
        runs, points = (torch.from_numpy(each * self.inverse_lengths) for each in (self.theta, theta))
        guesses = [matern(piece, runs).numpy() @ self.weights for piece in points.split(_POINTS_AT_ONCE)]
        return self.actual.mean() + np.concatenate(guesses)

    def errors(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(point,): each the cross-validated error of a run nearby: a fit is not equally good everywhere."""
        count = min(_NEIGHBOURS, len(self.theta))
        near = KDTree(self.theta * self.inverse_lengths).query(theta * self.inverse_lengths, count)[1]
        return (self.actual - self.held_out)[near[np.arange(len(theta)), rng.integers(count, size=len(theta))]]
