"""The forecast of a map and of all that is derived from it. They come from the same draws, and so agree draw for draw.

The draws are streamed, and only sums and the derived series are kept. The draws for the quantiles wait in a
table, which may lie on disk.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, concatenate, in_pieces, nest, unnest
from hpc_scdc.parallel.world import World
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointSource, Values
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.workers import DRAWS_AT_ONCE, at_once

QUANTILES = (0.05, 0.17, 0.5, 0.83, 0.95)
"""The median, and the ends of the IPCC's "likely" and "very likely" ranges."""
_DRAWS_IN_A_PIECE = 200  # The first piece gives the quantiles: the ends of a 90 % interval to 1.5 points.
_SHOWN = 4  # Whole draws that are kept, to be looked at.
_CELLS_AT_ONCE = 2**16
_IN_MEMORY = partial(np.empty, dtype=np.float32)

ToReality = Callable[[Values, np.random.Generator], Values]
"""From the simulator's maps (draw, ...) on the CPU to reality's."""


@dataclass(frozen=True)
class Drawn:
    """Whole on the leader alone. Each is by name."""

    simulator: Arrays = field(default_factory=dict)
    """(draw, ...) of the derived series and scalars, like the next."""
    reality: Arrays = field(default_factory=dict)
    simulator_maps: dict[str, Arrays] = field(default_factory=dict)
    """Each map's `averages`, like the next. Those of reality have its "quantiles" and some "draws" too."""
    reality_maps: dict[str, Arrays] = field(default_factory=dict)


@dataclass(frozen=True)
class MapForecast:
    maps: Mapping[str, Quantity]
    """One map, under each scenario."""
    source: JointSource
    """Of those, on their whole grid."""
    derivations: Sequence[Derivation]
    seed: int
    table: Callable[[tuple[int, int]], Any] = _IN_MEMORY
    """Makes an array of a shape, in single precision."""

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {**self.maps, **{name: own for each in self.derivations for name, own in each.quantities.items()}}

    def draw(self, points: np.ndarray, to_reality: ToReality | None, world: World) -> Drawn:
        """Called on every rank, with a draw for each of the `points`. Without `to_reality` there is none."""
        pieces, quantities, drawn = in_pieces(points, _DRAWS_IN_A_PIECE), self.quantities, Drawn()
        maps = {name: each for name, each in quantities.items() if not each.is_forecast}
        keeping = maps if to_reality and world.leads else {}  # The first piece is the leader's.
        kept = {name: self.table((len(pieces[0]), math.prod(each.shape))) for name, each in keeping.items()}

        def summed(piece: int) -> Arrays:
            sums, series, row = Arrays(), [], 0
            for cases in self._batches(pieces[piece], piece, to_reality):
                series.append(Arrays())
                for (case, values), (number, name) in product(cases.items(), enumerate(quantities)):
                    if name in maps:
                        _add(sums, nest(f"{case}/{number}", _sums(case, maps[name], values[name])))
                    else:
                        series[-1][f"series/{case}/{number}"] = values[name]
                rows = slice(row, row := row + len(cases["simulator"][next(iter(maps))]))
                for name, table in kept.items() if not piece else ():
                    table[rows] = cases["reality"][name].reshape(-1, table.shape[1])
            return sums | concatenate(series)

        totals, series = Arrays(), []
        for found in chain.from_iterable(world.in_rounds(len(pieces), summed)):
            series.append(unnest("series", found))
            _add(totals, {key: found.pop(key) for key in list(found) if not key.startswith("series/")})
        joined = concatenate(series)
        cases = {"simulator": (drawn.simulator, drawn.simulator_maps), "reality": (drawn.reality, drawn.reality_maps)}
        for (case, (own, averages)), (number, name) in product(cases.items(), enumerate(quantities)):
            if (key := f"{case}/{number}") in joined:
                own[name] = joined[key]
            elif sums := unnest(key, totals):
                averages[name] = {"mean": sums["total"] / len(points)} if "total" in sums else maps[name].averages(sums)
        for name, table in kept.items():
            drawn.reality_maps[name] |= {k: v.reshape(-1, *maps[name].shape) for k, v in _quantiles(table).items()}
        return drawn

    def _batches(self, points: np.ndarray, piece: int, to_reality: ToReality | None) -> Iterator[dict[str, Arrays]]:
        """By case, every quantity's values for a few draws."""
        # A batch is copied several times on its way to reality.
        size = at_once(_DRAWS_IN_A_PIECE, (4 * len(self.maps), *next(iter(self.maps.values())).shape))
        for batch, rows in enumerate(in_pieces(points, size)):
            rng = generator(self.seed, Purpose.PREDICTION, 6, piece, batch)
            drawn = [self.source.sample(theta, rng) for theta in in_pieces(rows, DRAWS_AT_ONCE)]
            cases = {"simulator": {name: torch.cat([each.pop(name).cpu() for each in drawn]) for name in self.maps}}
            if to_reality:
                cases["reality"] = to_reality(cases["simulator"], rng)
            yield {case: self._with_derived(maps) for case, maps in cases.items()}

    def _with_derived(self, maps: Values) -> Arrays:
        derived = {name: own for each in self.derivations for name, own in each.apply(maps[each.source]).items()}
        return {name: each.numpy() for name, each in (maps | derived).items()}


def _sums(case: str, quantity: Quantity, values: np.ndarray) -> Arrays:
    """Of the simulator's history only the mean is kept, as each sum is as large as two draws."""
    if case == "simulator" and len(quantity.shape) > 2:
        return {"total": values.sum(axis=0, dtype=float)}
    return quantity.summarise([values])


def _add(totals: Arrays, more: Arrays) -> None:
    for key, each in more.items():
        totals[key] = np.add(totals[key], each, out=totals[key]) if key in totals else np.asarray(each)


def _quantiles(table: Any) -> Arrays:
    """The "quantiles" (quantile, cell) and the first "draws" of a `table` (draw, cell), a few cells at a time."""
    count, cells = table.shape
    # Order statistics keep the zeros exact. The k-th of n has k / (n + 1) of the distribution below it.
    ranks = (np.array(QUANTILES) * (count + 1)).round().astype(int).clip(1, count) - 1
    bands = (np.sort(table[:, start : start + _CELLS_AT_ONCE].T)[:, ranks] for start in range(0, cells, _CELLS_AT_ONCE))
    return {"quantiles": np.concatenate(list(bands)).T, "draws": np.array(table[:_SHOWN])}
