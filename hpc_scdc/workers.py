"""All that the mathematics knows of parallel work: a `map` over numbered pieces.

Every rank runs the same serial code. Only the pieces are shared out, and every rank gets all of their results.
"""

import json
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hpc_scdc import decisions
from hpc_scdc.arrays import Arrays, as_arrays, concatenate, from_arrays

T = TypeVar("T")
# Pieces of work: large enough for matrix products to pay, and small in memory. Seeded results depend on both.
RUNS_AT_ONCE, DRAWS_AT_ONCE = 16, 32
_VALUES_AT_ONCE = 2**25
_DECISIONS = "decisions.json"


class Workers:
    """Does every piece itself. A subclass overrides `run`, to share the pieces or to keep their results."""

    device: Any = "cpu"
    """Where this rank does heavy algebra. `devices.claim` sets it."""

    def map(self, work: Callable[[int], T], count: int, kind: Any = Arrays, device: Any = "cpu") -> list[T]:
        """`work(0)` to `work(count - 1)`. Each gives a `kind` that `as_arrays` takes, and may note decisions."""

        def recorded(number: int) -> Arrays:
            with decisions.recording(aloud=False) as made:
                arrays = as_arrays(work(number))
            return arrays | {_DECISIONS: np.frombuffer(json.dumps(made).encode(), np.uint8)}

        results = self.run(recorded, count)
        for each in results:
            decisions.repeat(json.loads(each.pop(_DECISIONS).tobytes()))
        return [from_arrays(kind, each, device) for each in results]

    def once(self, work: Callable[[], T], kind: Any = Arrays, device: Any = "cpu") -> T:
        """Work that cannot be shared. One rank does it, so that ranks which round differently still agree."""
        return self.map(lambda _: work(), 1, kind, device)[0]

    def rows(self, work: Callable[[int], Arrays], count: int) -> Arrays:
        """The results of `map`, end to end."""
        return concatenate(self.map(work, count))

    def decide(self, decision: Callable[[], T]) -> T:
        """As `once`, for a result that JSON can hold."""
        return json.loads(json.dumps(decision()))

    def run(self, work: Callable[[int], Arrays], count: int) -> list[Arrays]:
        return [work(number) for number in range(count)]


ALONE = Workers()
"""For work that only this rank does."""


def at_once(most: int, shape: tuple[int, ...]) -> int:
    """How many arrays of a shape to take together: fewer than `most` only of maps with over a million cells."""
    return max(1, min(most, _VALUES_AT_ONCE // math.prod(shape)))
