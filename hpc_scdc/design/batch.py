"""A batch of runs, picked one by one for the variance that each removes where the posterior lies (Cohn 1996).

    A(x) = p(x) sum_q a_q sum_j c_q(theta_j, x)^2 / (c_q(x, x) + g_q) / sum_j (c_q(theta_j, theta_j) + g_q)

c_q is the covariance that is left of a Gaussian process for quantity q, and g_q is its nugget. a_q is how much that
quantity's emulator matters, theta_j are the targets, and p is the chance that a run succeeds. c_q needs no output, so
it is updated after each pick as if that run were made.

For half of a batch the targets are draws from the posterior. For a smaller part they are draws from tempered ones,
which find modes that the emulator has missed. The rest are plain draws, which test the emulator where it is used.

Under controls, a pick is a point and a setting, and A is divided by the cost of a run under that setting.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, islice, pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.design.levels import BEST, GuidedUncertainty, Option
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

    def removed(self, targets: slice, level: int = BEST) -> np.ndarray:
        """(point,): how much a run at each would take off that."""
        return (self.covariance[targets].square().mean(dim=0) / self._variances).numpy()

    def add(self, point: int, level: int = BEST) -> None:
        """In place."""
        column = self.covariance[point] / self._variances[point].sqrt()
        self.covariance.addr_(column, column, alpha=-1)

    @property
    def _variances(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=0) + self.nugget


def pick(
    pool: Pool,
    uncertainties: Mapping[str, Uncertainty | GuidedUncertainty],
    weights: Mapping[str, float],
    success: np.ndarray,
    count: int,
    rng: np.random.Generator,
    options: Sequence[Option] = (Option(),),
) -> list[int]:
    """`count` runs, given each point's chance of `success`. The `uncertainties` shrink.

    Each is a flat place in (option, point of the `pool`). The first of the `options` gives the best level.
    """

    def gains(targets: slice) -> np.ndarray:
        """(option, point), for a unit of cost."""
        found = np.zeros(chances.shape)
        for name, each in uncertainties.items():
            levels = [option.level(name) for option in options]
            for level in {level for level in levels if level is not None}:
                found[np.array(levels) == level] += (
                    weights[name] * each.removed(targets, level) / each.variance(targets)
                )
        return (found + 1e-300) / costs

    plain, exploring = round(_PLAIN * count), round(_TEMPERED * count)
    chances, costs = np.tile(success + 1e-12, (len(options), 1)), np.array([[each.cost] for each in options])
    kinds = [*[None] * plain, *islice(cycle(pool.tempered), exploring), *[pool.posterior] * (count - plain - exploring)]
    chosen: list[int] = []
    for targets in kinds:
        if targets is None:
            own = chances[:, pool.posterior].min(axis=0)
            point = int(rng.choice(len(own), p=own / own.sum()))
            # Only a run of the best level tests the emulator, so each batch has one.
            option = int(gains(pool.posterior)[:, point].argmax()) if chosen and len(options) > 1 else 0
        else:
            option, point = divmod(int(np.argmax(chances * gains(targets))), len(pool.theta))
        chosen.append(option * len(pool.theta) + point)
        # The particles hold copies. A point is taken twice only when no other is left, as among a few labels.
        same = (pool.theta == pool.theta[point]).all(axis=1)
        chances[option, same] = 1e-9 * chances[option, same] + 1e-300
        for name, each in uncertainties.items():
            if (level := options[option].level(name)) is not None:
                each.add(point, level)
    return chosen
