"""The geometry of a mesh, whatever file it came from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Outlines = tuple[np.ndarray, np.ndarray]
"""x and y (cell, corner). A cell with fewer corners than others repeats its last."""


@dataclass(frozen=True, eq=False)
class Polygons:
    """Nodes at `x` and `y` (node,), and the nodes round each cell (cell, corner), counted from 0.

    With no corners, the nodes are the cells' centres, and the outlines are still to be found. `units` are as a
    `Grid`'s.
    """

    x: np.ndarray
    y: np.ndarray
    corners: np.ndarray
    units: str
    on_nodes: bool = False
    """Values belong to the nodes and not to the cells."""

    @classmethod
    def of_outlines(cls, x: np.ndarray, y: np.ndarray, units: str) -> "Polygons":
        return cls(x.ravel(), y.ravel(), np.arange(x.size).reshape(x.shape), units)

    @classmethod
    def of_centres(cls, x: np.ndarray, y: np.ndarray, units: str) -> "Polygons":
        return cls(x, y, np.empty((len(x), 0), int), units)

    def __len__(self) -> int:
        return len(self.corners)

    def outlines(self, part: slice) -> Outlines:
        return self.x[self.corners[part]], self.y[self.corners[part]]


@dataclass(frozen=True, eq=False)
class Squares:
    """Cells with their lower left corners at `x` and `y`, and sides of `size`; each is (cell,)."""

    x: np.ndarray
    y: np.ndarray
    size: np.ndarray
    units: str

    def __len__(self) -> int:
        return len(self.x)

    def outlines(self, part: slice) -> Outlines:
        size = self.size[part, None]
        return self.x[part, None] + size * [0, 1, 1, 0], self.y[part, None] + size * [0, 0, 1, 1]


Cells = Polygons | Squares


@dataclass(frozen=True, eq=False)
class Mesh:
    """What a variable lies on along its dimension `dim`. The geometry is read only when it is needed."""

    dim: str
    read: Callable[[], Cells]
    remarks: tuple[str, ...] = ()
