"""Where a mesh lies and how fine it is, and the one regular grid that suits several meshes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import DEGREES, METRES_PER_UNIT, Grid
from hpc_scdc.io.meshes import sphere
from hpc_scdc.io.meshes.cells import Cells, Squares

Range = tuple[float, float]
Window = tuple[Range | None, Range | None]
"""Along y and x."""

_FINER = 0.1  # The share of a mesh's cells that are finer than the grid, by default.
_MOST_MEASURED = 50_000  # Cells: enough for that quantile.
_GOOD_FIT = 0.002  # The share of the meshes' extent that whole grid cells may miss or exceed.
_SAME_REGION = 0.1  # Of the larger one's area, what two meshes of one ice sheet share at least.


@dataclass(frozen=True)
class Footprint:
    """The range of y and of x, and the size of the finer cells, all in `units`."""

    y: Range
    x: Range
    finer: float
    units: str

    @classmethod
    def of(cls, cells: Cells) -> Self:
        if isinstance(cells, Squares):
            y, x = ((each.min(), (each + cells.size).max()) for each in (cells.y, cells.x))
            return cls(y, x, float(cells.size.min()), cells.units)
        used = np.zeros(len(cells.x), bool)
        used[cells.corners] = True
        used &= np.isfinite(cells.x + cells.y)
        y, x = ((each[used].min(), each[used].max()) for each in (cells.y, cells.x))
        xs, ys = cells.outlines(slice(None, None, len(cells) // _MOST_MEASURED + 1))
        if cells.units == DEGREES:
            x = sphere.longitude_range(cells.x[used])
            polar = cells.y[cells.corners[sphere.at_a_pole(*cells.outlines(slice(None))), 0]]
            y = (-90.0 if (polar < 0).any() else y[0], 90.0 if (polar > 0).any() else y[1])
            xs = sphere.unwrapped(xs)
            xs = xs * np.cos(np.radians(ys.mean(axis=1, keepdims=True)))
        xs, ys = xs - xs[:, :1], ys - ys[:, :1]
        areas = np.abs((xs * np.roll(ys, 1, axis=1) - ys * np.roll(xs, 1, axis=1)).sum(axis=1)) / 2
        if np.mean(areas == 0) > 0.5:
            raise ValueError("most of the mesh's cells have no area, as if their corners were out of order")
        # Two triangles make up the square between neighbouring nodes.
        finer = math.sqrt(np.quantile(areas[areas > 0], _FINER) * (2 if xs.shape[1] == 3 else 1))
        return cls(y, x, finer, cells.units)

    @classmethod
    def of_grid(cls, grid: Grid) -> Self:
        y, x = ((edges[0], edges[-1]) for edges in grid.edges)
        return cls(y, x, min(grid.spacing), grid.units)

    @property
    def sides(self) -> tuple[float, float]:
        return self.y[1] - self.y[0], self.x[1] - self.x[0]

    def like(self, other: Self) -> Self | None:
        """In the units of `other`, and on a sphere in its turn of longitude. None if that cannot be."""
        if self.units == other.units == DEGREES:
            turn = 360 * round((sum(other.x) - sum(self.x)) / 720)
            return replace(self, x=(self.x[0] + turn, self.x[1] + turn))
        if self.units == other.units:
            return self
        if not {self.units, other.units} <= METRES_PER_UNIT.keys():
            return None
        factor = METRES_PER_UNIT[self.units] / METRES_PER_UNIT[other.units]
        y, x = ((low * factor, high * factor) for low, high in (self.y, self.x))
        return type(self)(y, x, self.finer * factor, other.units)

    def shared(self, other: Self) -> float:
        """The share of the larger one's area that both cover."""
        if (own := self.like(other)) is None:
            return 0.0
        common = [max(min(a[1], b[1]) - max(a[0], b[0]), 0) for a, b in ((own.y, other.y), (own.x, other.x))]
        return math.prod(common) / max(math.prod(own.sides), math.prod(other.sides))

    def describe(self) -> str:
        return f"x from {self.x[0]:.8g} to {self.x[1]:.8g}, y from {self.y[0]:.8g} to {self.y[1]:.8g} {self.units}"


def combined(footprints: Sequence[Footprint]) -> Footprint:
    """All that the meshes cover, but for any that lie apart from most. It has the commonest units."""
    some = footprints[:: len(footprints) // 15 + 1]
    typical = max(some, key=lambda one: sum(one.shared(each) + (one.units == each.units) for each in some))
    alike = [own for each in footprints if each.shared(typical) >= _SAME_REGION and (own := each.like(typical))]
    y, x = ((float(np.min(ranges)), float(np.max(ranges))) for ranges in zip(*((a.y, a.x) for a in alike), strict=True))
    sizes = sorted(each.finer for each in alike)
    return Footprint(y, x, sizes[(len(sizes) - 1) // 2], typical.units)


def default_resolution(footprint: Footprint, window: Window = (None, None), coarsen: int = 1) -> float:
    """Near the finer cells, and such that whole cells fit the extent; doubled until the model grid is not too large."""
    size, sides = footprint.finer, footprint.sides
    ranges = zip((footprint.y, footprint.x), window, strict=True)
    kept = [min(whole[1], part[1]) - max(whole[0], part[0]) if part else whole[1] - whole[0] for whole, part in ranges]
    while math.prod(max(side, 0) / (size * coarsen) for side in kept) > limits.DEFAULT_MESH_GRID_CELLS:
        size *= 2

    def misfit(step: float) -> float:
        return sum(abs(max(round(side / step), 2) * step / side - 1) for side in sides)

    fewest = max(round(min(sides) / size), 2)
    dividing = [min(sides) / count for count in range(fewest, fewest + min(fewest // 2, 50) + 1)]
    if misfit(dividing[0]) < 1e-6:
        return float(f"{dividing[0]:.12g}")
    return min([float(f"{size:.2g}"), *dividing], key=lambda step: max(misfit(step), _GOOD_FIT))


def grid_over(footprint: Footprint, resolution: float, source: object) -> Grid:
    """Square cells from the lower left corner. A last row or column that would lie mostly outside is left off."""
    counts = [math.floor(min(side / resolution, 1e18) + 0.5) for side in footprint.sides]
    if footprint.units == DEGREES:  # None may reach round the Earth, or past a pole.
        room = (90 - footprint.y[0], 360)
        counts = [min(count, math.floor(most / resolution + 1e-6)) for count, most in zip(counts, room, strict=True)]
    mend = f"ensemble.resolution = {resolution:g} is in the mesh's own units, and the mesh has {footprint.describe()}."
    if min(counts) < 2:
        raise InputError(f"{source}: its grid would be under two cells across. {mend} Lower it.")
    limits.refuse_above(limits.AXIS_LENGTH, max(counts), "cells along an axis of its grid", source, f"{mend} Raise it.")
    y, x = (
        low + resolution * (np.arange(n) + 0.5) for n, (low, _) in zip(counts, (footprint.y, footprint.x), strict=True)
    )
    return Grid(y, x, footprint.units)
