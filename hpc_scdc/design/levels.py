"""What a run under each setting of the controls costs, and what it tells of the best level.

    best(x) = rho coarse(x) + delta(x)

The two terms are independent Gaussian processes. A cheap run observes the first, and a run of the best level their sum.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.stats.gaussian_process import GaussianProcess

BEST, GUIDE = 0, 1


@dataclass(frozen=True)
class Option:
    """One setting that a run may be made under."""

    cost: float = 1.0
    levels: Mapping[str, int] | None = None
    """By quantity, `BEST` or `GUIDE`: what such a run gives of it, if anything. By default it gives the best of all."""

    def level(self, name: str) -> int | None:
        return BEST if self.levels is None else self.levels.get(name)


@dataclass(frozen=True)
class Guide:
    """The lesser level that a quantity's emulator is built on."""

    quantity: Quantity
    runs: RealRuns
    best: np.ndarray
    """(run, parameter): theta of the best level's real runs."""
    share: float
    """Of the emulator's squared error that comes from the guide's."""


@dataclass(frozen=True)
class GuidedUncertainty:
    """As an `Uncertainty`, of an emulator with a guide. Each tensor's first axis is the level."""

    covariances: Tensor
    """(level, point, point), before any pick. The guide's is also its covariance with the best level."""
    nuggets: Tensor
    picks: list[Tensor] = field(default_factory=list)
    """Each (level, point): its outer product is what one run took off the covariance."""

    @classmethod
    def of(cls, coarse: GaussianProcess, delta: GaussianProcess, share: float, inputs: np.ndarray) -> Self:
        """Each process is scaled so that, on its own runs left out, it has its share of the squared error."""
        points, terms, nuggets = torch.from_numpy(inputs), [], []
        for process, own in ((coarse, share), (delta, 1 - share)):
            size = own / float(process.leave_out(np.arange(len(process.inputs)))[1].mean())
            terms.append(size * process.covariance(points, points))
            nuggets.append(size * process.kernel.nugget)
        return cls(torch.stack([terms[0] + terms[1], terms[0]]), terms[0].new_tensor([sum(nuggets), nuggets[0]]))

    @property
    def nugget(self) -> float:
        return float(self.nuggets[BEST])

    def variance(self, targets: slice) -> float:
        return float(self._variances(BEST)[targets].mean())

    def removed(self, targets: slice, level: int = BEST) -> np.ndarray:
        across = self.covariances[level, targets] - self._taken(BEST)[:, targets].T @ self._taken(level)
        return (across.square().mean(dim=0) / self._variances(level)).numpy()

    def add(self, point: int, level: int = BEST) -> None:
        own = self._taken(level)[:, point]
        columns = [self.covariances[max(each, level), point] - own @ self._taken(each) for each in (BEST, GUIDE)]
        self.picks.append(torch.stack(columns) / self._variances(level)[point].sqrt())

    def _taken(self, level: int) -> Tensor:
        """(pick, point)."""
        return torch.cat([self.covariances[level, :0], *(each[level, None] for each in self.picks)])

    def _variances(self, level: int) -> Tensor:
        left = self.covariances[level].diagonal() - self._taken(level).square().sum(dim=0)
        return left.clamp(min=0) + self.nuggets[level] + 1e-300
