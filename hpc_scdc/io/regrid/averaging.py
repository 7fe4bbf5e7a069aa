"""Area-weighted averaging of a map onto another grid, a piece at a time."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from hpc_scdc.io import limits
from hpc_scdc.io.grid import DEGREES, FLOAT32_ROUNDING, SAME_CELL, Grid
from hpc_scdc.io.regrid.crs import Transform

Reader = Callable[[slice, slice], np.ndarray]
"""Gives the values of the source's rows and columns, NaN where unknown."""

_SAMPLES = 4_000_000  # Points to reproject: their two coordinates take as much memory as one piece of a map.
_MOST_SAMPLES_A_SIDE = 16  # 256 points give the covered share of a cell in steps of 0.4 %.


class NoOverlap(ValueError):
    """The source covers no cell of the target."""


def regrid(read: Reader, source: Grid, target: Grid, min_coverage: float | None = 0.5) -> np.ndarray:
    """The mean (ny, nx) over the known part of each target cell. Both grids have the same units.

    A cell of which less than `min_coverage` is known is NaN. With None, what is unknown counts as 0.
    """
    return _mean(*_integrate(read, source, target), min_coverage)


def reproject(
    read: Reader, source: Grid, target: Grid, to_source: Transform, min_coverage: float | None = 0.5
) -> np.ndarray:
    """As `regrid`, between projections. `to_source` takes the target's (y, x) to the source's.

    Each target cell is averaged over up to 16 x 16 points. A source that is finer than those points
    is first averaged to their spacing, so that all of its cells count.
    """
    ny, nx = target.shape
    side = int(np.clip(np.sqrt(_SAMPLES / (ny * nx)), 1, _MOST_SAMPLES_A_SIDE))
    points = np.meshgrid(*(_subdivide(edges, side) for edges in target.edges), indexing="ij")
    y, x = to_source(*points)
    if source.units == DEGREES:
        x = _wrap(x, source.edges[1][0])
    patch = _patch(source, y, x)
    total, known = _integrate(read, source, patch)
    rows, columns = (np.searchsorted(e, p, side="right") - 1 for e, p in zip(patch.edges, (y, x), strict=True))
    inside = (rows >= 0) & (rows < patch.shape[0]) & (columns >= 0) & (columns < patch.shape[1])
    cells = (np.where(inside, rows, 0), np.where(inside, columns, 0))
    total, known = ((part[cells] * inside).reshape(ny, side, nx, side).mean(axis=(1, 3)) for part in (total, known))
    return _mean(total, known, min_coverage)


def _mean(total: np.ndarray, known: np.ndarray, min_coverage: float | None) -> np.ndarray:
    if min_coverage is None:
        return total
    enough = (known > 0) & (known >= min_coverage - 1e-9)  # Shares that sum to the bound may round below it.
    return np.asarray(np.divide(total, known, out=np.full(total.shape, np.nan), where=enough))


def _integrate(read: Reader, source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For each target cell, the integral of the known values and the known area, over its area."""
    down, across = _weights(source, target)
    if not down.nnz or not across.nnz:
        raise NoOverlap
    total, known = np.zeros(target.shape), np.zeros(target.shape)
    for rows, columns in _pieces(_used(down), _used(across)):
        values = read(rows, columns)
        is_known = ~np.isnan(values)
        left, right = down[:, rows].tocsr(), across[:, columns].tocsr()
        touched = _used(left.T.tocsc()), _used(right.T.tocsc())
        left, right = left[touched[0]], right[touched[1]]
        total[touched] += (right @ (left @ np.where(is_known, values, 0.0)).T).T
        known[touched] += (right @ (left @ is_known.astype(np.float64)).T).T
    return total, known


def _weights(source: Grid, target: Grid) -> tuple[sparse.csc_array, sparse.csc_array]:
    (source_y, source_x), (target_y, target_x) = source.edges, target.edges
    if source.units != DEGREES:
        return _overlaps(source_y, target_y), _overlaps(source_x, target_x)
    # On a sphere, area is even in the sine of latitude, and longitude repeats.
    sines = (np.sin(np.radians(np.clip(edges, -90, 90))) for edges in (source_y, target_y))
    source_x = source_x + 360 * np.round((target_x[0] - source_x[0]) / 360)
    west, here, east = (_overlaps(source_x + turn, target_x) for turn in (-360, 0, 360))
    return _overlaps(*sines), west + here + east


def _overlaps(source: np.ndarray, target: np.ndarray) -> sparse.csc_array:
    """From cell edges: the share of each target cell (row) that each source cell (column) covers."""
    source = _snapped(source, target)
    cuts = np.union1d(source, target)
    cuts = cuts[(cuts >= max(source[0], target[0])) & (cuts <= min(source[-1], target[-1]))]
    rows, columns = (np.searchsorted(e, cuts[:-1], side="right") - 1 for e in (target, source))
    shares = np.diff(cuts) / np.diff(target)[rows]
    return sparse.csc_array((shares, (rows, columns)), shape=(target.size - 1, source.size - 1))


def _snapped(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Join edges that differ by rounding alone, or slivers of ice would leak into empty cells."""
    above = np.clip(np.searchsorted(target, source), 1, target.size - 1)
    nearest = target[above - (source - target[above - 1] < target[above] - source)]
    tolerance = SAME_CELL / 10 * min(np.diff(source).min(), np.diff(target).min())
    tolerance = max(tolerance, min(10 * tolerance, FLOAT32_ROUNDING * np.abs(target).max()))
    return np.where(np.abs(nearest - source) <= tolerance, nearest, source)


def _used(weights: sparse.csc_array) -> slice:
    """The span of the columns that have any weight."""
    columns = np.flatnonzero(np.diff(weights.indptr))
    return slice(int(columns[0]), int(columns[-1]) + 1) if columns.size else slice(0, 0)


def _pieces(rows: slice, columns: slice) -> Iterator[tuple[slice, slice]]:
    """Square tiles, which suit files that are chunked by rows, by columns or in blocks alike."""
    side = max(int(np.sqrt(limits.PIECE_CELLS)), 1)
    for top in range(rows.start, rows.stop, side):
        for left in range(columns.start, columns.stop, side):
            yield slice(top, min(top + side, rows.stop)), slice(left, min(left + side, columns.stop))


def _subdivide(edges: np.ndarray, parts: int) -> np.ndarray:
    """Centres of `parts` equal pieces of each cell."""
    return (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(parts) + 0.5) / parts).ravel()


def _wrap(longitude: np.ndarray, west: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (longitude - west) % 360 + west


def _patch(source: Grid, y: np.ndarray, x: np.ndarray) -> Grid:
    """The part of `source` under the points (y, x), with no more cells than about twice theirs."""
    (south, north), (west, east) = (edges[[0, -1]] for edges in source.edges)
    inside = (y >= south) & (y < north) & (x >= west) & (x < east)
    if not inside.any():
        raise NoOverlap
    axes = []
    for edges, points in zip(source.edges, (y[inside], x[inside]), strict=True):
        first, last = np.searchsorted(edges, [points.min(), points.max()], side="right") - 1
        first, last = max(first - 1, 0), min(last + 1, edges.size - 2)
        count = int(min(last + 1 - first, max(np.sqrt(2 * inside.sum()), 2)))
        axes.append(_subdivide(edges[[first, last + 1]], count))
    return Grid(axes[0], axes[1], source.units)
