"""From the simulator's values to a forecast of reality, eta + delta.

An observed quantity's delta is conditioned on what the simulator misses of its observation. Any other quantity gets the
relative term alone, since a fixed error of one quantity says nothing of another. A simulator is as wrong under one
scenario as under the next, so they share the residuals of the one that is observed, and the draws of u and v.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_scdc.arrays import Arrays, concatenate, in_pieces
from hpc_scdc.inference.calibration import Calibration
from hpc_scdc.observations.discrepancy.process import relative_error
from hpc_scdc.observations.measured import all_finite
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.workers import ALONE, DRAWS_AT_ONCE, Workers

_RUNS, _MAPS = 128, 128  # They give the runs' sd to a few per cent, and the ends of a 90 % interval to a tenth.


@dataclass(frozen=True)
class Reality:
    found: Calibration
    departures: Arrays
    """By quantity, (run, ...): of the same runs from their mean, on the working scale."""

    @classmethod
    def of(cls, found: Calibration, names: Sequence[str]) -> Self:
        problem, design, rng = found.problem, found.problem.spread_runs.theta, generator(0, Purpose.REFERENCE)
        source, parts = problem.source.only(names), []
        for theta in in_pieces(rng.permutation(design[np.lexsort(design.T)])[:_RUNS], DRAWS_AT_ONCE):
            values = source.predict(theta, rng)
            parts.append(
                {name: each.cpu().numpy()[all_finite(values.values(), len(theta))] for name, each in values.items()}
            )
        working = {name: problem.quantities[name].working(each) for name, each in concatenate(parts).items()}
        return cls(found, {name: each - each.mean(axis=0) for name, each in working.items()})

    def working(self, name: str, simulated: Arrays, expected: bool = False, workers: Workers = ALONE) -> np.ndarray:
        """(draw, ...) on the working scale, from the simulator's physical values; with delta's mean if `expected`."""
        found, departures, seed = self.found, self.departures[name], self.found.problem.seed
        working = found.problem.quantities[name].working
        if (seen := found.observed_as(name)) in simulated:
            rng = None if expected else generator(seed, Purpose.MISFIT, list(found.observed).index(seen), 1)
            real = found.seen(seen)[0].reality(simulated[seen], departures, found.observed[seen], rng, workers)
            return real if seen == name else np.asarray(real - working(simulated[seen]) + working(simulated[name]))
        rng = generator(seed, Purpose.PREDICTION, 4)
        errors = relative_error(departures, found.relative_sizes, len(simulated[name]), rng)
        return np.asarray(working(simulated[name]) + (0 if expected else errors))

    def draw(self, name: str, simulated: Arrays) -> np.ndarray:
        """The same in physical units."""
        return self.found.problem.quantities[name].physical(self.working(name, simulated))

    def maps(self, name: str) -> Arrays:
        """Called on every rank. (draw, y, x): the simulator's at some posterior draws; the observed scenario's too."""
        found, pieces = self.found, in_pieces(self.found.points[:_MAPS], DRAWS_AT_ONCE)
        source = found.problem.source.only(dict.fromkeys([name, found.observed_as(name) or name]))

        def draw(piece: int) -> Arrays:
            values = source.sample(pieces[piece], generator(found.problem.seed, Purpose.PREDICTION, 5, piece))
            return {name: each.cpu().numpy() for name, each in values.items()}

        return found.world.rows(draw, len(pieces))

    def map_quantiles(self, name: str, shares: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Called on every rank. On the working scale: the simulator's mean (y, x), and reality's (share, y, x)."""
        mean = self.found.problem.quantities[name].working((simulated := self.maps(name))[name]).mean(axis=0)
        return mean, np.quantile(self.working(name, simulated, workers=self.found.world), shares, axis=0)
