"""A cheap run of a map, *lifted* to stand for a run of a better level.

    lifted(x) = rho coarse(x) + delta(x) + e

delta is kriged from the differences fine - rho coarse of the better level's own runs, and e is a draw of its error. The
emulator and the likelihood, which both need many maps, learn from the lifted runs as from real ones. So they take e for
part of the emulator's error.

e mixes the held-out errors of delta, with weights that vary smoothly over the map (a dependent wild bootstrap; Shao
2010). Plain mixtures of a few errors would leave the likelihood many patterns in which the emulator seems never to err.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np
import torch

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.controls.channels import ReadMaps, channels, physical
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.fidelities import fit_levels, near_kernel, usable_runs
from hpc_scdc.emulators.controls.record import Bought
from hpc_scdc.emulators.processes import Design
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import JointRuns, RealRuns
from hpc_scdc.stats.folds import spanning_sample
from hpc_scdc.stats.gaussian_process import Kernel
from hpc_scdc.stats.kriging import Kriging
from hpc_scdc.workers import RUNS_AT_ONCE, at_once

_CELLS = 1024  # The kernels, rho and the choice of a guide are fitted to so many.
_FEWEST_HELD, _MOST_HELD, _VALUES_HELD = 8, 64, 2**26  # Of the better runs, whose differences are kept in memory.
_KNOTS = 6  # Along each side of the map, between which the weights of e change.
_LOCAL = 0.5  # The share of their variance that changes so. The rest is needed for the error of a total.


@dataclass(frozen=True, eq=False)
class Lift:
    """From one level to the next, as weights on their runs. All runs are numbered as in a pooled fit."""

    level: int
    """The better one's place in the family."""
    rho: float
    real: np.ndarray
    """All of the better level's runs that may be learned from, ascending."""
    fine: np.ndarray
    """Those of them whose differences make delta."""
    coarse: np.ndarray
    """The cheap runs, ascending."""
    at_fine: np.ndarray
    """(fine, coarse): they give the cheap level where a fine run lies."""
    delta: np.ndarray
    """(coarse, fine)."""
    errors: np.ndarray
    """(fine, fine): from the differences to their held-out errors."""
    mixtures: np.ndarray
    """(coarse, fine, knot, knot): the weights of those in e."""
    whole: np.ndarray
    """(coarse, fine): more such weights, the same over all the map."""

    @property
    def runs(self) -> np.ndarray:
        """The real and the lifted."""
        return np.union1d(self.real, self.coarse)

    def reader(self, fine: ReadMaps, coarse: ReadMaps, shape: tuple[int, ...]) -> ReadMaps:
        """Of the two channels of the real or lifted `runs`, from such readers of both levels."""
        down, across = (_between_knots(size) for size in shape[-2:])

        @cache
        def differences() -> np.ndarray:
            found = np.concatenate([fine(each, None) for each in in_pieces(self.fine, 1)])
            for rows in in_pieces(np.flatnonzero(self.at_fine.any(axis=0)), at_once(RUNS_AT_ONCE, (2, *shape))):
                found -= np.tensordot(np.float32(self.rho) * self.at_fine[:, rows], coarse(self.coarse[rows], None), 1)
            return found

        def one(number: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
            if number[0] in self.real:
                return fine(number, steps)
            row, own = np.searchsorted(self.coarse, number[0]), differences()
            weights = np.tensordot(self.errors.T, down @ self.mixtures[row] @ across.T, 1)
            weights += (self.delta[row] + self.whole[row] @ self.errors)[:, None, None]
            change = np.einsum("iyx,i...yx->...yx", weights, own if steps is None else own[:, :, steps])
            return np.asarray(np.float32(self.rho) * coarse(number, steps) + change)

        return lambda numbers, steps: np.concatenate([one(each, steps) for each in in_pieces(numbers, 1)])


@dataclass(frozen=True, eq=False)
class Lifting:
    """All that a map takes from its lesser levels."""

    bought: tuple[Bought, ...]
    """Under each scenario."""
    lifts: tuple[Lift, ...]
    """From the cheapest guide up to the best level. There are none if the lesser levels are set aside."""

    @classmethod
    def fit(
        cls,
        family: Family,
        quantities: Mapping[str, Map],
        runs: JointRuns,
        space: ParameterSpace,
        most_runs: int,
        rng: np.random.Generator,
    ) -> Self:
        """The readers of the `runs` are `ReadMaps`. The guides are chosen as a series' are, on a sample of cells."""
        best, readers = quantities[family.names[0]], _readers(family, quantities, runs.readers)
        kept, wide = usable_runs(family, runs, space, most_runs, rng), family.beside(space)
        some = rng.permutation(kept[len(readers) - 1].indices)[: at_once(RUNS_AT_ONCE, best.shape)]
        icy = np.flatnonzero(readers[-1](some, None)[:, 1].any(axis=0))
        cells = rng.permutation(icy if len(icy) else np.arange(1))[:_CELLS]

        def sample(read: ReadMaps, numbers: np.ndarray) -> np.ndarray:
            pieces = in_pieces(numbers, at_once(RUNS_AT_ONCE, (4, *best.shape)))
            return np.vstack([read(each, None)[:, 0].reshape(len(each), -1)[:, cells] for each in pieces]).astype(float)

        data = {k: (Design.of(each, wide, rng), sample(readers[k], each.indices)) for k, each in kept.items()}
        fitted, levels = dict(zip(data, fit_levels(list(data.values())), strict=True)), np.array(list(data))
        top = fitted[levels[-1]]
        bought = tuple(Bought.of(top, family, k, runs, levels) for k in range(len(family)))
        path, lifts = levels[[*top.guides, -1]].tolist(), list[Lift]()
        pooled = [family.pooled(runs, each).of(each.label) for each in family.levels]
        coarse, read = pooled[path[0]], readers[path[0]]
        held = int(np.clip(_VALUES_HELD // (2 * np.prod(best.shape)), _FEWEST_HELD, _MOST_HELD))
        for guide, level in pairwise(path):
            rows = spanning_sample(data[level][0].inputs.numpy(), held, rng)
            fine = replace(data[level][0][rows], near=near_kernel(fitted[guide].emulator)), data[level][1][rows]
            cheap = Design.of(coarse, wide, rng)
            given = (cheap, sample(read, coarse.indices)), fine, most_runs, rng
            lifts.append(_lift(level, fitted[level].rho, pooled[level].indices, *given))
            coarse, read = _united(coarse, pooled[level]), lifts[-1].reader(readers[level], read, best.shape)
        return cls(bought, tuple(lifts))

    def reader(self, family: Family, quantities: Mapping[str, Map], stored: Mapping[str, ReadMaps]) -> ReadMaps:
        """Of the physical values of the last lift's `runs`. Cells that no real run knows are NaN in the lifted too."""
        best, readers = quantities[family.names[0]], _readers(family, quantities, stored)
        read = readers[self.bought[0].used[0]]
        for each in self.lifts:
            read = each.reader(readers[each.level], read, best.shape)
        real = family.reader([stored[name] for name in family.names])

        @cache
        def known() -> np.ndarray:
            return np.any([np.isfinite(real(each, None)[0]) for each in in_pieces(self.lifts[-1].fine, 1)], axis=0)

        def found(numbers: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
            return np.where(known() if steps is None else known()[steps], physical(read(numbers, steps), best), np.nan)

        return found


def _readers(family: Family, quantities: Mapping[str, Map], stored: Mapping[str, ReadMaps]) -> list[ReadMaps]:
    """Of each level's channels."""
    best = quantities[family.names[0]]
    return [family.reader([channels(stored[n], quantities[n], best) for n in each.names]) for each in family.levels]


def _lift(
    level: int,
    rho: float,
    real: np.ndarray,
    cheap: tuple[Design, np.ndarray],
    better: tuple[Design, np.ndarray],
    most_runs: int,
    rng: np.random.Generator,
) -> Lift:
    """From each level's design and its values (run, cell)."""
    (coarse, values), (fine, differences) = cheap, better
    at_fine = (fine.runs[:, None] == coarse.runs).astype(float)
    if (apart := ~at_fine.any(axis=1)).any():
        rows = spanning_sample(coarse.inputs.numpy(), most_runs, rng)
        at_fine[np.ix_(apart, rows)] = _kriging(coarse[rows], values[rows]).weights(fine.inputs[apart])
    delta = _kriging(fine, differences - rho * at_fine @ values)
    count = len(coarse.runs), len(fine.runs)
    local = rng.normal(0, (_LOCAL / len(fine.runs)) ** 0.5, (*count, _KNOTS, _KNOTS))
    whole = rng.normal(0, ((1 - _LOCAL) / len(fine.runs)) ** 0.5, count)
    weights = at_fine, delta.weights(coarse.inputs), delta.errors(fine.blocks), local, whole
    return Lift(level, rho, real, fine.runs, coarse.runs, *(each.astype(np.float32) for each in weights))


def _kriging(design: Design, values: np.ndarray) -> Kriging:
    """With one kernel for all the cells of `values` (run, cell) that vary."""
    anomalies = torch.from_numpy(values - values.mean(axis=0))[design.sample]
    anomalies, starts = anomalies[:, anomalies.std(dim=0) > 0], [design.near] if design.near else []
    if not anomalies.numel():
        return Kriging(Kernel(torch.ones_like(design.inputs[0]), 1.0), design.inputs)
    return Kriging(Kernel.fit(design.inputs[design.sample], anomalies, starts, near=bool(starts)), design.inputs)


def _united(first: RealRuns, second: RealRuns) -> RealRuns:
    indices, rows = np.unique(np.r_[first.indices, second.indices], return_index=True)
    theta, blocks = np.vstack([first.theta, second.theta])[rows], np.r_[first.blocks, second.blocks][rows]
    return RealRuns(indices, theta, blocks, blocks, first.read)


def _between_knots(size: int) -> np.ndarray:
    """(cell, knot): weights that change smoothly, and keep the variance of independent knots."""
    gaps = np.abs(np.linspace(0, _KNOTS - 1, size)[:, None] - np.arange(_KNOTS))
    return np.cos(np.pi / 2 * gaps.clip(max=1)).astype(np.float32)
