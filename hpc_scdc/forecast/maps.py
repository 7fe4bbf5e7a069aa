"""The forecast of a map and of all that is derived from it. They come from the same draws, and so agree draw for draw.

The draws are streamed, and only sums and the derived series are kept. Quantiles take a few steps of time at once.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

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
_VALUES_FOR_QUANTILES = 2**27  # Half a GB.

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

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {**self.maps, **{name: own for each in self.derivations for name, own in each.quantities.items()}}

    def draw(self, points: np.ndarray, to_reality: ToReality | None, world: World) -> Drawn:
        """Called on every rank, with a draw for each of the `points`. Without `to_reality` there is none."""
        pieces, quantities = in_pieces(points, _DRAWS_IN_A_PIECE), self.quantities
        maps = [name for name, each in quantities.items() if not each.is_forecast]

        def summed(piece: int) -> Arrays:
            sums, series = Arrays(), []
            for cases in self._batches(pieces[piece], piece, to_reality):
                series.append(Arrays())
                for (case, values), (number, name) in ((c, n) for c in cases.items() for n in enumerate(quantities)):
                    if name not in maps:
                        series[-1][f"series/{case}/{number}"] = values[name]
                        continue
                    for key, each in nest(f"{case}/{number}", quantities[name].summarise([values[name]])).items():
                        sums[key] = np.asarray(sums.get(key, 0) + each)
            return sums | concatenate(series)

        totals, series = Arrays(), []
        for found in chain.from_iterable(world.in_rounds(len(pieces), summed)):
            series.append(unnest("series", found))
            totals = {key: totals.get(key, 0) + each for key, each in found.items() if not key.startswith("series/")}
        drawn, joined = Drawn(), concatenate(series)
        for number, name in enumerate(quantities):
            for case, own, averages in (
                ("simulator", drawn.simulator, drawn.simulator_maps),
                ("reality", drawn.reality, drawn.reality_maps),
            ):
                if (key := f"{case}/{number}") in joined:
                    own[name] = joined[key]
                elif sums := unnest(key, totals):
                    averages[name] = quantities[name].averages(sums)
        if to_reality:
            for name, each in self._quantiles(pieces[0], to_reality, maps, world).items():
                drawn.reality_maps[name] |= each
        return drawn

    def _quantiles(
        self, points: np.ndarray, to_reality: ToReality, names: list[str], world: World
    ) -> dict[str, Arrays]:
        """The first piece is drawn again for each part of the cells that memory holds."""
        shapes = [self.quantities[name].shape for name in names]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        parts = np.linspace(0, ends[-1], 2 + ends[-1] * len(points) // _VALUES_FOR_QUANTILES).astype(int)

        def of_part(part: int) -> Arrays:
            held, start = np.empty((parts[part + 1] - parts[part], len(points)), np.float32), 0
            for cases in self._batches(points, 0, to_reality):
                flat = np.hstack([(own := cases["reality"][name]).reshape(len(own), -1) for name in names])
                held[:, start : (start := start + len(flat))] = flat[:, parts[part] : parts[part + 1]].T
            draws = held[:, :_SHOWN].copy()
            held.sort(axis=1)
            # Order statistics keep the zeros exact. The k-th of n has k / (n + 1) of the distribution below it.
            ranks = (np.array(QUANTILES) * (len(points) + 1)).round().astype(int).clip(1, len(points)) - 1
            return {"quantiles": held[:, ranks], "draws": draws}

        found = world.joined(len(parts) - 1, of_part)
        return {
            name: {key: each[start:end].T.reshape(-1, *shape) for key, each in found.items()}
            for name, shape, start, end in zip(names, shapes, ends, ends[1:], strict=False)
            if found
        }

    def _batches(self, points: np.ndarray, piece: int, to_reality: ToReality | None) -> Iterator[dict[str, Arrays]]:
        """By case, every quantity's values for a few draws."""
        size = at_once(_DRAWS_IN_A_PIECE, (2 * len(self.maps), *next(iter(self.maps.values())).shape))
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
