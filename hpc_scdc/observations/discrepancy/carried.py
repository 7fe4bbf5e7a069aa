"""The simulator's own error in a forecast, which no observation shows.

The simulator is taken to be as wrong about it, against the runs' spread, as about the worst observed quantity. What the
shift has already added to the posterior is not added again.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_scdc.arrays import Arrays
from hpc_scdc.observations.measured import Models, all_finite
from hpc_scdc.quantities.runs import JointSource
from hpc_scdc.randomness import Purpose, generator

_LENDING_RUNS = 128  # They give the runs' sd to a few per cent.


def relative_errors(models: Models) -> np.ndarray:
    """(draw,): the size of the error, in the runs' sds."""
    return max((each.relative_errors for each in models.values()), key=lambda sizes: float(np.square(sizes).mean()))


@dataclass(frozen=True)
class CarriedError:
    departures: Mapping[str, np.ndarray]
    """By quantity, (run, ...): from the runs' mean."""
    sizes: np.ndarray

    @classmethod
    def of(cls, source: JointSource, design: np.ndarray, sizes: np.ndarray) -> Self:
        """`design` (run, parameter) is where the real runs are."""
        if not sizes.any():
            return cls({}, sizes)
        some = generator(0, Purpose.REFERENCE).permutation(design[np.lexsort(design.T)])[:_LENDING_RUNS]
        guesses = source.predict(some, generator(0, Purpose.REFERENCE))
        finite = {name: each.cpu().numpy()[all_finite(guesses.values(), len(some))] for name, each in guesses.items()}
        return cls({name: each - each.mean(axis=0) for name, each in finite.items()}, sizes)

    def draw(self, count: int, rng: np.random.Generator) -> Arrays:
        """(count, ...) by quantity. All take the same share of the same run, and so go together as their values do."""
        if not self.departures:
            return {}
        runs = rng.integers(len(next(iter(self.departures.values()))), size=count)
        shares = rng.choice(self.sizes, count) * rng.standard_normal(count)
        return {name: (shares * each[runs].T).T for name, each in self.departures.items()}
