"""Where runs fail: a Gaussian process regression on their successes (Rasmussen and Williams 2006, section 6.5)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from hpc_scdc.arrays import in_pieces
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.stats.folds import spanning_sample
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel

_RUNS_FOR_KERNEL, _MOST_RUNS, _POINTS_AT_ONCE = 300, 1500, 2048
# In nats for each inverse length. Without it, failures that are the machine's fault would each get a hole of their own.
_PENALTY = 1.0


@dataclass(frozen=True)
class Failures:
    space: ParameterSpace
    process: GaussianProcess
    share: float
    """Of the runs that succeeded."""
    usual: float
    """The median `success` of those."""

    @classmethod
    def fit(cls, succeeded: np.ndarray, failed: np.ndarray, space: ParameterSpace) -> Self | None:
        """From both kinds of run (run, parameter), in the unit cube. None unless there are some of each."""
        if not (len(succeeded) and len(failed)):
            return None
        inputs, rng = space.inputs(np.vstack([succeeded, failed])), np.random.default_rng(0)
        labels = np.arange(len(inputs)) < len(succeeded)
        points, targets = torch.from_numpy(inputs), torch.from_numpy(labels - labels.mean())[:, None]
        few, most = (spanning_sample(inputs, count, rng) for count in (_RUNS_FOR_KERNEL, _MOST_RUNS))
        kernel = Kernel.fit(points[few], targets[few], penalty=_PENALTY)
        process, share = GaussianProcess.condition(kernel, points[most], targets[most]), float(labels.mean())
        return cls(space, process, share, float(np.median(cls(space, process, share, 1).success(succeeded))))

    def success(self, theta: np.ndarray) -> np.ndarray:
        """(row,): the chance that a run at `theta` (row, parameter) succeeds."""
        pieces = map(torch.from_numpy, in_pieces(self.space.inputs(theta.astype(np.float64)), _POINTS_AT_ONCE))
        return np.concatenate([[], *(self.share + self.process.predict(each)[:, 0].numpy() for each in pieces)]).clip(
            0, 1
        )

    def works(self, theta: np.ndarray, least: float = 0.5) -> np.ndarray:
        """(row,): whether a run has at `least` this share of the usual chance. Failures by chance rule nothing out."""
        return self.success(theta) >= least * self.usual
