"""A batch of runs, picked one by one for the variance that each removes where the posterior lies (Cohn 1996).

    A(x) = p(x) sum_q a_q sum_j c_q(theta_j, x)^2 / (c_q(x, x) + g_q) / sum_j (c_q(theta_j, theta_j) + g_q)

c_q is the covariance that is left of a Gaussian process for quantity q, and g_q is its nugget. a_q is how much that
quantity's emulator matters, theta_j are the targets, and p is the chance that a run succeeds. c_q needs no output, so
it is updated after each pick as if that run were made.

For half of a batch the targets are draws from the posterior. For a smaller part they are draws from tempered ones,
which find modes that the emulator has missed. The rest are plain draws, which test the emulator where it is used.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle, islice, pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.parameters.prior import Prior
from hpc_scdc.stats.gaussian_process import GaussianProcess

_PLAIN, _TEMPERED = 0.2, 0.3  # Of a batch.
_CANDIDATES = 1000


@dataclass(frozen=True)
class Pool:
    """The points that a batch is picked from. The first two kinds are the targets too."""

    theta: np.ndarray
    """(point, parameter): draws from the posterior, draws from tempered ones, and points round the posterior."""
    posterior: slice
    tempered: list[slice]

    @classmethod
    def of(
        cls, draws: np.ndarray, tempered: list[np.ndarray], prior: Prior, count: int, rng: np.random.Generator
    ) -> Self:
        """For a batch of `count`. The best runs often lie just outside the posterior, so its `draws` are also each
        moved by some of the difference between two others.
        """
        size, ends = max(_CANDIDATES, 2 * count), np.cumsum([len(draws), *map(len, tempered)])
        first, second, third = prior.to_quantiles(draws)[rng.integers(len(draws), size=(3, size))]
        moved = 1 - np.abs(1 - np.abs(first + rng.random((size, 1)) * (second - third)))
        # A label is not moved, as its neighbours mean nothing.
        moved = np.where([bool(each.choices) for each in prior.space.parameters], first, moved.clip(0, 1))
        moved = prior.from_quantiles(moved)
        theta = np.vstack([draws, *tempered, moved[prior.obeys(moved)]])
        return cls(theta, slice(ends[0]), [slice(*each) for each in pairwise(ends)])


@dataclass(frozen=True)
class Uncertainty:
    """Of one quantity's emulator, in units of its process's variance."""

    covariance: Tensor
    """c, (point, point)."""
    nugget: float

    @classmethod
    def of(cls, process: GaussianProcess, inputs: np.ndarray) -> Self:
        return cls(process.covariance(points := torch.from_numpy(inputs), points), process.kernel.nugget)

    def variance(self, targets: slice) -> float:
        """The mean variance of a run at the `targets`."""
        return float(self._variances[targets].mean())

    def removed(self, targets: slice) -> np.ndarray:
        """(point,): how much a run at each would take off that."""
        return (self.covariance[targets].square().mean(dim=0) / self._variances).numpy()

    def add(self, point: int) -> None:
        """In place."""
        column = self.covariance[point] / self._variances[point].sqrt()
        self.covariance.addr_(column, column, alpha=-1)

    @property
    def _variances(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=0) + self.nugget


def pick(
    pool: Pool,
    uncertainties: Mapping[str, Uncertainty],
    weights: Mapping[str, float],
    success: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[int]:
    """The rows of `count` points of the `pool`, given their chances of `success`. The `uncertainties` shrink."""
    plain, exploring, chances = round(_PLAIN * count), round(_TEMPERED * count), success + 1e-12
    kinds = [*[None] * plain, *islice(cycle(pool.tempered), exploring), *[pool.posterior] * (count - plain - exploring)]
    chosen = []
    for targets in kinds:
        if targets is None:
            own = chances[pool.posterior]
            chosen.append(int(rng.choice(len(own), p=own / own.sum())))
        else:
            gains = [
                weights[name] * each.removed(targets) / each.variance(targets) for name, each in uncertainties.items()
            ]
            chosen.append(int(np.argmax(chances * (np.sum(gains, axis=0) + 1e-300))))
        # The particles hold copies. A point is taken twice only when no other is left, as among a few labels.
        chances = np.where((pool.theta == pool.theta[chosen[-1]]).all(axis=1), 1e-9 * chances + 1e-300, chances)
        for each in uncertainties.values():
            each.add(chosen[-1])
    return chosen
