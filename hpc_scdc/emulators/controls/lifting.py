"""Choosing the guides of a map, and reading its cheap runs as lifted through them to the best level."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.controls.channels import ReadMaps, channels, physical
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.fidelities import fit_levels, usable_runs
from hpc_scdc.emulators.controls.lift import Lift
from hpc_scdc.emulators.controls.record import Bought
from hpc_scdc.emulators.processes import Design
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import JointRuns, RealRuns
from hpc_scdc.stats.folds import spanning_sample
from hpc_scdc.workers import RUNS_AT_ONCE, at_once

_CELLS = 1024  # The choice of a guide, rho and any kernel are fitted to so many.
_FEWEST_HELD, _MOST_HELD, _VALUES_HELD = 8, 64, 2**27  # Of the better runs, which are kept in memory.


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
        stored: Mapping[str, ReadMaps],
        space: ParameterSpace,
        most_runs: int,
        rng: np.random.Generator,
    ) -> Self:
        """`stored` reads the `runs`. The guides are chosen as a series' are, on a sample of cells."""
        best, readers = quantities[family.names[0]], _readers(family, quantities, stored)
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
        held = int(np.clip(_VALUES_HELD // (6 * np.prod(best.shape)), _FEWEST_HELD, _MOST_HELD))
        for level in path[1:]:
            rows = spanning_sample(data[level][0].inputs.numpy(), held, rng)
            cheap = Design.of(coarse, wide, rng), sample(read, coarse.indices)
            given = fitted[level].rho, pooled[level].indices, data[level][0][rows], cheap
            lifts.append(Lift.of(level, *given, most_runs, rng))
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


def _united(first: RealRuns, second: RealRuns) -> RealRuns:
    indices, rows = np.unique(np.r_[first.indices, second.indices], return_index=True)
    theta, blocks = np.vstack([first.theta, second.theta])[rows], np.r_[first.blocks, second.blocks][rows]
    return RealRuns(indices, theta, blocks, blocks, first.read)
