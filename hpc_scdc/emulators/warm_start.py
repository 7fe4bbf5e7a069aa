"""What the fit of a map takes over from an earlier fit to fewer of the same runs.

Kernels and networks only start from the earlier ones. The components, patterns and residuals are all made anew.
A run keeps its fold, so no member of the committee has ever seen the runs that its held-out errors come from.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_scdc.arrays import Arrays
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.stats.folds import assign_folds
from hpc_scdc.stats.gaussian_process import Kernel
from hpc_scdc.stats.networks import Perceptron
from hpc_scdc.tensors import weights_of

_UPDATES_A_NEW_RUN, _LEAST_SHARE = 1.5, 0.1  # Beside those that a run gets in a new fit; and of all of those.


@dataclass(frozen=True)
class WarmStart:
    kernels: tuple[Kernel, ...]
    """For each group of components."""
    members: Perceptron | None
    folds: np.ndarray
    """(training run,): each one's earlier fold, or -1 if it is new."""
    denoiser: Arrays
    denoiser_steps: int
    """The updates that the U-Net took when it was last trained anew. Its training may have ended early."""

    @classmethod
    def of(cls, earlier: MapEmulator, runs: np.ndarray, denoiser_steps: int) -> Self:
        """`runs` (training run,) are their numbers in the earlier fit, or negative."""
        if not (model := earlier.low_rank):
            return cls((), None, runs.clip(-1, 0), weights_of(earlier.denoiser), denoiser_steps)
        folds = {} if model.folds is None else dict(zip(model.runs.tolist(), model.folds.tolist(), strict=True))
        kernels, members = tuple(each.kernel for each in model.regression.processes), model.regression.committee
        own = np.array([folds.get(run, -1) for run in runs])
        return cls(kernels, members, own, weights_of(earlier.denoiser), denoiser_steps)

    @property
    def new(self) -> np.ndarray:
        return self.folds < 0

    @property
    def share(self) -> float:
        """Of a new fit's updates. It grows with the share of the runs that are new."""
        return float(np.clip(_UPDATES_A_NEW_RUN * self.new.mean(), _LEAST_SHARE, 1))

    def steps(self, anew: int) -> int:
        return math.ceil(self.share * anew)

    def all_folds(self, blocks: np.ndarray, count: int) -> np.ndarray:
        """(training run,). A new run joins the fold of its block, and the new blocks are dealt as any are."""
        by_block = np.full(blocks.max() + 1, -1)
        by_block[blocks[~self.new]] = self.folds[~self.new]
        folds = by_block[blocks]
        emptiest = np.bincount(folds[folds >= 0], minlength=count).argsort(kind="stable")
        folds[folds < 0] = emptiest[assign_folds(blocks[folds < 0], count)]
        return folds
