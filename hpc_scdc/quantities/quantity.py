"""All that the statistics know of a quantity. A new kind implements this, and an `ObservationModel`."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from hpc_scdc.arrays import Arrays


class Quantity(Protocol):
    """Anything that a run gives. Values are in physical units, NaN where unknown, with runs or draws first."""

    @property
    def name(self) -> str: ...

    @property
    def is_forecast(self) -> bool:
        """Whether it is small enough to keep for every draw of the posterior."""

    def describe(self) -> dict[str, Any]:
        """For a summary. A forecast's has the `time` that it is summed up at."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def working(self, values: np.ndarray) -> np.ndarray:
        """On the scale that networks and scores work on."""

    def physical(self, working: np.ndarray) -> np.ndarray:
        """The inverse of that, within the values that it can take."""

    def summarise(self, draws: Iterable[np.ndarray]) -> Arrays:
        """Sums over draws that come in pieces. Such sums add up, and `averages` takes their total."""

    def averages(self, sums: Arrays) -> Arrays: ...

    def scores(self, draws: np.ndarray, truth: np.ndarray, nearest: np.ndarray, baseline: Arrays) -> Arrays:
        """Of an emulator's draws, the nearest run and the runs' `baseline`, as sums that can be pooled."""

    def baseline(self, runs: Iterable[np.ndarray]) -> Arrays: ...
