"""A cheap run of a map, *lifted* to stand for a run of a better level. In each cell,

    lifted = rho coarse + sum_i w_i (fine_i - rho coarse_i) + e

The sum is a kernel regression (Nadaraya 1964; Watson 1964) over the better level's runs i. A coarse grid errs where its
margin lies, so w_i is large where coarse_i is like this run in that cell. That did better than kriging on x alone.

e is a draw of the regression's error. The emulator and the likelihood, which both need many maps, learn from the lifted
runs as from real ones, and so take e for part of the emulator's error. It mixes the held-out errors, with weights that
vary smoothly over the map (a dependent wild bootstrap; Shao 2010). Plain mixtures of a few errors would leave the
likelihood many patterns in which the emulator seems never to err.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.controls.channels import ReadMaps
from hpc_scdc.emulators.processes import Design
from hpc_scdc.stats.folds import spanning_sample
from hpc_scdc.stats.gaussian_process import Kernel, kriging_weights
from hpc_scdc.stats.neighbours import squared_distances
from hpc_scdc.workers import RUNS_AT_ONCE, at_once

_KNOTS = 6  # Along each side of the map, between which the weights of e change.
_LOCAL = 0.5  # The share of their variance that changes so. The rest is needed for the error of a total.
# The kernel's widths: of the value, in units of its spread over the runs; and of the share of ice.
_VALUE_WIDTH, _ICE_WIDTH = 0.5, 0.25
_QUIET = 0.3  # This share of the mean spread is added to each cell's, so that a quiet one is not blown up.


@dataclass(frozen=True, eq=False)
class Lift:
    """From one level to the next. It holds no map, but reads them. All runs are numbered as in a pooled fit."""

    level: int
    """The better one's place in the family."""
    rho: float
    real: np.ndarray
    """All of the better level's runs that may be learned from, ascending."""
    fine: np.ndarray
    """Those of them in the regression."""
    coarse: np.ndarray
    """The cheap runs, ascending."""
    at_fine: np.ndarray
    """(fine, coarse): weights that give the cheap level where a fine run lies."""
    distances: np.ndarray
    """(coarse, fine): squared, between their inputs."""
    among: np.ndarray
    """(fine, fine): the same, but infinite within a block."""
    local: np.ndarray
    """(coarse, fine, knot, knot): the random weights of e."""
    whole: np.ndarray
    """(coarse, fine): more of those, the same over all the map."""

    @classmethod
    def of(
        cls,
        level: int,
        rho: float,
        real: np.ndarray,
        fine: Design,
        cheap: tuple[Design, np.ndarray],
        most_runs: int,
        rng: np.random.Generator,
    ) -> Self:
        """`cheap` has some values (run, cell). Where the designs are not nested, at most so many runs are kriged."""
        coarse, values = cheap
        at_fine = (fine.runs[:, None] == coarse.runs).astype(float)
        if (apart := ~at_fine.any(axis=1)).any():
            rows = spanning_sample(coarse.inputs.numpy(), most_runs, rng)
            kernel = _kernel(coarse[rows], values[rows])
            at_fine[np.ix_(apart, rows)] = kriging_weights(kernel, coarse.inputs[rows], fine.inputs[apart]).numpy()
        distances, among = (squared_distances(each.inputs.numpy(), fine.inputs.numpy()) for each in (coarse, fine))
        among[fine.blocks[:, None] == fine.blocks] = np.inf
        local = rng.normal(0, _LOCAL**0.5, (*distances.shape, _KNOTS, _KNOTS))
        weights = at_fine, distances, among, local, rng.normal(0, (1 - _LOCAL) ** 0.5, distances.shape)
        return cls(level, rho, real, fine.runs, coarse.runs, *(each.astype(np.float32) for each in weights))

    @property
    def runs(self) -> np.ndarray:
        """The real and the lifted."""
        return np.union1d(self.real, self.coarse)

    def reader(self, fine: ReadMaps, coarse: ReadMaps, shape: tuple[int, ...]) -> ReadMaps:
        """Of the two channels of the real or lifted `runs`, from such readers of both levels."""
        (down, across), rho = (_between_knots(size) for size in shape[-2:]), np.float32(self.rho)

        @cache
        def pairs() -> tuple[np.ndarray, ...]:
            """Each (fine, 2, ...): the cheap level, the differences, and their held-out errors; and then the widths."""
            cheap = np.zeros((len(self.fine), 2, *shape), np.float32)
            for rows in in_pieces(np.flatnonzero(self.at_fine.any(axis=0)), at_once(RUNS_AT_ONCE, (2, *shape))):
                cheap += np.tensordot(self.at_fine[:, rows], coarse(self.coarse[rows], None), 1)
            differences = np.concatenate([fine(each, None) for each in in_pieces(self.fine, 1)]) - rho * cheap
            spread = cheap[:, 0].std(axis=0)
            widths = np.stack([_VALUE_WIDTH * (spread + _QUIET * spread.mean()) + 1e-30, 0 * spread + _ICE_WIDTH])[None]
            weights = (_weights(own, cheap, widths, gaps) for own, gaps in zip(cheap, self.among, strict=True))
            return cheap, differences, differences - np.stack([(w * differences).sum(axis=0) for w in weights]), widths

        def one(number: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
            if number[0] in self.real:
                return fine(number, steps)
            row, own = np.searchsorted(self.coarse, number[0]), coarse(number, steps)
            cheap, differences, errors, widths = (each if steps is None else each[:, :, steps] for each in pairs())
            weights = _weights(own, cheap, widths, self.distances[row])
            noise = down @ self.local[row] @ across.T + self.whole[row, :, None, None]
            drawn = np.einsum("iyx,i...yx->...yx", noise, np.sqrt(weights) * errors)
            return np.asarray(rho * own + (weights * differences).sum(axis=0) + drawn)

        return lambda numbers, steps: np.concatenate([one(each, steps) for each in in_pieces(numbers, 1)])


def _weights(own: np.ndarray, cheap: np.ndarray, widths: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """w (fine, 1, ...), by a kernel with heavy tails, so that a cell which is like no other still gets its nearest."""
    gaps = np.square(((cheap - own) / widths).clip(-1e4, 1e4)).sum(axis=1, keepdims=True)
    weights = 1 / np.square(1 + gaps + distances.reshape(-1, *[1] * (cheap.ndim - 1)))
    return np.asarray(weights / weights.sum(axis=0))


def _kernel(design: Design, values: np.ndarray) -> Kernel:
    """One for all the cells of `values` (run, cell) that vary."""
    anomalies = torch.from_numpy(values - values.mean(axis=0))[design.sample]
    anomalies, inputs = anomalies[:, anomalies.std(dim=0) > 0], design.inputs[design.sample]
    return Kernel.fit(inputs, anomalies) if anomalies.numel() else Kernel(torch.ones_like(inputs[0]), 1.0)


def _between_knots(size: int) -> np.ndarray:
    """(cell, knot): weights that change smoothly, and keep the variance of independent knots."""
    gaps = np.abs(np.linspace(0, _KNOTS - 1, size)[:, None] - np.arange(_KNOTS))
    return np.cos(np.pi / 2 * gaps.clip(max=1)).astype(np.float32)
