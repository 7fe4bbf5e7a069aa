"""Where a map is masked, row by row as it is stored: enough to tell a file that was only partly written."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Outline:
    """Shares of a map's cells, and of its rows."""

    masked: float = 0.0
    zero: float = 0.0
    masked_tail: float = 0.0
    """The last rows that are masked throughout."""
    bare_tail: float = 0.0
    """The last rows without ice, be they masked or zero."""
    edge: float = 0.0
    """The ice in the last rows that have any, over that in the fullest row."""


class Cover:
    def __init__(self, rows: int) -> None:
        self._counts = np.zeros((3, rows), dtype=np.int64)

    def update(self, rows: Any, values: np.ndarray) -> None:
        """`values` are a piece of the map, whose first axis is the slice `rows`."""
        self._counts[0, rows] += values.shape[1]
        self._counts[1, rows] += np.count_nonzero(np.isnan(values), axis=1)
        self._counts[2, rows] += np.count_nonzero(values == 0, axis=1)

    def outline(self) -> Outline:
        cells, masked, zero = self._counts[:, self._counts[0] > 0]
        ice = cells - masked - zero
        masked_tail, bare_tail = (len(np.trim_zeros(rest, "b")) for rest in (cells - masked, ice))
        # Writing may stop within a row, so the one before it counts too.
        edge = ice[max(bare_tail - 2, 0) : bare_tail].max(initial=0) / max(ice.max(), 1)
        shares = (masked.sum() / cells.sum(), zero.sum() / cells.sum(), 1 - masked_tail / cells.size)
        return Outline(*map(float, (*shares, 1 - bare_tail / cells.size, edge)))
