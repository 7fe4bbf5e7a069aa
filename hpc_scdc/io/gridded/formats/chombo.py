"""Chombo's plot files, as BISICLES writes them: levels of ever finer boxes, in HDF5.

A component is given as one list of values, those of the cells that no finer level covers, on a mesh of squares.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Variable, plain_value
from hpc_scdc.io.meshes.cells import Mesh, Squares

_DATA, _OFFSETS = "data:datatype=0", "data:offsets=0"
_CF_ATTRIBUTES = {"Units": "units", "Standard name": "standard_name", "Long name": "long_name"}
_YEAR_SECONDS = 31_556_926  # The tropical year, which is BISICLES' unit of time unless another is stated.
_LARGEST_INDEX = 2**30  # Two of them make one 64-bit key.


@dataclass(frozen=True, eq=False)
class _Level:
    """`low` and `sizes` (box, 2) are along x and y, in cells of `dx`, without the `ghost` (2,) cells on each side."""

    dx: float
    low: np.ndarray
    sizes: np.ndarray
    ghost: np.ndarray
    offsets: np.ndarray
    data: Any

    @property
    def count(self) -> int:
        return int(self.sizes.prod(axis=1).sum())

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """i and j (cell,), box by box and row by row."""
        counts = self.sizes.prod(axis=1)
        within = np.arange(self.count) - np.repeat(np.cumsum(counts) - counts, counts)
        j, i = np.divmod(within, np.repeat(self.sizes[:, 0], counts))
        return i + np.repeat(self.low[:, 0], counts), j + np.repeat(self.low[:, 1], counts)

    def values(self, component: int) -> np.ndarray:
        """(cell,), in the order of `indices`."""
        values, filled = np.empty(self.count), 0
        gx, gy = self.ghost.tolist()
        for (nx, ny), offset in zip(self.sizes.tolist(), self.offsets.tolist(), strict=False):
            stored = (nx + 2 * gx) * (ny + 2 * gy)
            box = self.data[offset + component * stored : offset + (component + 1) * stored]
            values[filled : filled + nx * ny] = box.reshape(ny + 2 * gy, -1)[gy : gy + ny, gx : gx + nx].ravel()
            filled += nx * ny
        return values


def is_chombo(root: Any) -> bool:
    return "level_0/boxes" in root and "num_levels" in root.attrs


def chombo_container(path: Path, root: Any) -> Container:
    """`root` is the open file."""
    attrs = {key: plain_value(value) for key, value in root.attrs.items()}
    if _DATA not in root["level_0"] or len(root["level_0/boxes"].dtype) != 4:
        raise InputError(f"{path}: this Chombo file is a checkpoint, or not two-dimensional. Use a 2d plot file.")
    names = [str(attrs[f"component_{number}"]) for number in range(attrs["num_components"])]
    levels = list(_levels(path, root, attrs["num_levels"], len(names)))
    ratios = [_ratio(coarse, fine) for coarse, fine in pairwise(levels)]
    count = sum(level.count for level in levels) - sum(f.count // r**2 for f, r in zip(levels[1:], ratios, strict=True))
    visible = cache(partial(_visible, levels, ratios))
    origin = [float(attrs.get(f"crs_origin_{axis}", 0)) for axis in "xy"]
    unplaced = "no origin is stated, so x and y count from the corner of the model's domain"
    mesh = Mesh("cell", lambda: _squares(levels, visible(), origin), (unplaced,) * (not any(origin)))

    def load(component: int, index: Any) -> np.ndarray:
        parts = [level.values(component)[shown] for level, shown in zip(levels, visible(), strict=True)]
        return np.concatenate(parts)[index]

    variables = [
        Variable(name, ("cell",), (count,), np.dtype(float), partial(load, number), _described(root, name), mesh=mesh)
        for number, name in enumerate(names)
    ]
    if (time := attrs.get("time", root["level_0"].attrs.get("time"))) is not None:
        years = np.array(time * _years_per_unit(attrs), float)
        variables.append(Variable("time", (), (), np.dtype(float), years.__getitem__, {"units": "years"}))
    projection = {"epsg_code": f"EPSG:{attrs['crs_EPSG']}"} if attrs.get("crs_EPSG") else {}
    return Container(path, {variable.name: variable for variable in variables}, projection)


def _years_per_unit(attrs: dict[str, Any]) -> float:
    """A unit of 360 to 366 days is the model's own year, as under a climate model's calendar."""
    seconds = float(attrs.get("seconds_per_unit_time") or _YEAR_SECONDS)
    return 1.0 if 360 <= seconds / 86400 <= 366 else seconds / _YEAR_SECONDS


def _levels(path: Path, root: Any, count: int, components: int) -> Iterator[_Level]:
    room, mend = limits.BOX_CELLS, "Write fewer levels, or use BISICLES' `flatten`."
    if f"level_{count}/boxes" in root:
        raise ValueError(f"it has more levels than the {count} that it states")
    for number in range(count):
        group = root[f"level_{number}"]
        limits.refuse_above(limits.BOXES, len(group["boxes"]), "boxes on one level", path, mend)
        stored = group["boxes"][:]
        if number and not len(stored):
            return
        low, high = (np.column_stack([stored[f"{end}_{axis}"] for axis in "ij"]).astype(int) for end in ("lo", "hi"))
        sizes, dx = high + 1 - low, float(plain_value(group.attrs["dx"]))
        if not len(stored) or sizes.min() < 1 or np.abs([low, high]).max() >= _LARGEST_INDEX or not 0 < dx < np.inf:
            raise ValueError(f"level {number} has impossible boxes")
        if len(set(plain_value(group.attrs.get("vec_dx", np.array([dx, dx]))))) > 1:
            raise InputError(f"{path}: its cells are not square, which is not read. Convert it to netCDF.")
        room -= int(sizes.prod(axis=1, dtype=float).sum())
        limits.refuse_above(limits.BOX_CELLS, limits.BOX_CELLS - room, "cells or more in its levels", path, mend)
        yield _Level(dx, low, sizes, *_layout(group, sizes, components, number), group[_DATA])


def _layout(group: Any, sizes: np.ndarray, components: int, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The ghost cells that were written, and where each box starts. The boxes must fill the data exactly."""
    stated = group["data_attributes"].attrs if "data_attributes" in group else {}
    for ghost in np.array([plain_value(stated.get("outputGhost", stated.get("ghost", (0, 0)))), (0, 0)], int):
        offsets = np.append(0, np.cumsum((sizes + 2 * ghost).prod(axis=1) * components))
        agrees = _OFFSETS not in group or (
            group[_OFFSETS].shape == offsets.shape and all(group[_OFFSETS][:] == offsets)
        )
        if agrees and group[_DATA].shape == (offsets[-1],) and ghost.min() >= 0:
            return ghost, offsets
    raise ValueError(f"the values of level {number} do not fill its boxes")


def _ratio(coarse: _Level, fine: _Level) -> int:
    ratio = round(coarse.dx / fine.dx)
    if ratio < 2 or abs(ratio * fine.dx / coarse.dx - 1) > 1e-6:
        raise ValueError(f"cells of {fine.dx:g} do not divide those of {coarse.dx:g}")
    return ratio


def _visible(levels: list[_Level], ratios: list[int]) -> list[np.ndarray]:
    """For each level, (cell,): whether no finer cell lies on it."""

    def keys(level: _Level, ratio: int = 1) -> np.ndarray:
        i, j = level.indices()
        return np.asarray(j // ratio * 2 * _LARGEST_INDEX + i // ratio)

    visible = []
    for coarse, fine, ratio in zip(levels, levels[1:], ratios, strict=False):
        parents, own = np.sort(keys(fine, ratio)), keys(coarse)
        children = np.searchsorted(parents, own, side="right") - np.searchsorted(parents, own)
        if children.sum() != parents.size or (children % ratio**2).any():
            raise ValueError(f"the boxes with cells of {fine.dx:g} are not nested in whole cells of the level below")
        visible.append(children == 0)
    return [*visible, np.ones(levels[-1].count, bool)]


def _squares(levels: list[_Level], visible: list[np.ndarray], origin: list[float]) -> Squares:
    parts = [
        [start + level.dx * index[shown] for start, index in zip(origin, level.indices(), strict=True)]
        + [np.full(shown.sum(), level.dx)]
        for level, shown in zip(levels, visible, strict=True)
    ]
    x, y, size = map(np.concatenate, zip(*parts, strict=True))
    return Squares(x, y, size, "m")


def _described(root: Any, name: str) -> dict[str, Any]:
    """A CF plot file has a group of attributes for each component."""
    parents = [root, *(root[level] for level in root if re.fullmatch(r"level_\d+", level))]
    stated: Any = next((each[f"{name}_attribute"].attrs for each in parents if f"{name}_attribute" in each), {})
    return {cf: plain_value(stated[key]) for key, cf in _CF_ATTRIBUTES.items() if key in stated}
