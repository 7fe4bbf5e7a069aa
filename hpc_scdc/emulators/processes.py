"""Fitting a Gaussian process to some principal component scores of a series, with honest held-out predictions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.stats.folds import assign_folds, members_of
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel, kernel_sample, rough_sample, starting_kernels

# A smooth kernel errs a tenth as much where it clearly suits, and more where it only seems to. So it must leave at most
# this share of Matern's held-out squared error.
_SMOOTH_ERROR = 0.7
_KERNEL_FOLDS = 5


@dataclass(frozen=True)
class Design:
    """What the processes of one series share."""

    inputs: Tensor
    runs: np.ndarray
    blocks: np.ndarray
    sample: np.ndarray
    """The rows that kernels are fitted to."""
    shortest: np.ndarray
    """(input,): the least lengths."""
    near: Kernel | None = None
    """The centre of a prior on the kernels, where other runs tell what to expect."""
    refitted: bool = False
    """Whether the caller leaves runs out by fitting anew, so that the held-out means here need only be rough."""

    @classmethod
    def of(cls, runs: RealRuns, space: ParameterSpace, rng: np.random.Generator) -> Self:
        inputs = space.inputs(runs.theta)
        # With lengths shorter than the gaps between a factorial's levels, all in between would be the mean.
        continuous = np.array([not space.parameters[owner].choices for owner in space.owners])
        shortest = np.diff(np.sort(inputs, axis=0), axis=0).max(axis=0) * continuous
        return cls(torch.from_numpy(inputs), runs.indices, runs.blocks, kernel_sample(inputs, rng), shortest)

    def __getitem__(self, rows: np.ndarray) -> Self:
        sample = np.flatnonzero(np.isin(rows, self.sample))
        return replace(self, inputs=self.inputs[rows], runs=self.runs[rows], blocks=self.blocks[rows], sample=sample)

    def fit(self, scores: Tensor, before: Kernel | None) -> tuple[GaussianProcess, Tensor, Tensor]:
        """The process for `scores` (run, component), with each run's held-out mean and variance.

        A component is usually a little rougher than the one `before`, so that one's kernel is a good start,
        and a smooth kernel is tried only for as long as it suits.
        """

        def fitted(rows: np.ndarray, *starts: Kernel) -> tuple[GaussianProcess, Tensor, Tensor]:
            shortest = None if self.near else self.shortest
            kernel = Kernel.fit(self.inputs[rows], scores[rows], starts, shortest, near=bool(self.near))
            return (process := GaussianProcess.condition(kernel, self.inputs, scores)), *process.leave_out(self.blocks)

        if self.near:
            return fitted(self.sample, self.near)
        rougher = [Kernel(before.inverse_lengths * 1.5, min(10 * before.nugget, 0.3))] if before else []
        sample = self.sample if scores.shape[1] == 1 else rough_sample(self.sample)
        process, held_out, variances = fitted(sample, *starting_kernels(self.inputs), *rougher)
        if before is None or before.squared_exponential:
            smooth = fitted(sample, replace(process.kernel, squared_exponential=True))
            if (scores - smooth[1]).square().sum() < _SMOOTH_ERROR * (scores - held_out).square().sum():
                process, held_out, variances = smooth
        if scores.shape[1] == 1 and not self.refitted:
            # So many lengths fitted to one column flatter it. Each run is predicted with lengths that never saw it.
            for rows in members_of(assign_folds(self.blocks, _KERNEL_FOLDS)):
                held_out[rows] = fitted(np.setdiff1d(self.sample, rows), process.kernel)[1][rows]
        return process, held_out, variances
