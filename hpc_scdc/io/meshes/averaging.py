"""The mean of a mesh's values over each cell of a grid, from the exact areas that they share."""

from collections.abc import Iterator

import numpy as np

from hpc_scdc.io.grid import DEGREES, FLOAT32_ROUNDING, SAME_CELL
from hpc_scdc.io.meshes import sphere
from hpc_scdc.io.meshes.cells import Cells, Polygons

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]
"""x and y (polygon, corner); and values (polygon, 1), or (triangle, 3) at the corners."""

_CORNERS_AT_ONCE = 500_000
_MOST_COVER = 1.01  # Of a grid cell. Cells that tile the plane give 1, but for rounding.
_MOST_COVER_ON_A_SPHERE = 1.5  # Large cells near a pole are only roughly polygons on the map.


class Overlapping(ValueError):
    """The mesh covers some place twice."""


def average(cells: Cells, values: np.ndarray, edges: tuple[np.ndarray, np.ndarray], min_coverage: float) -> np.ndarray:
    """The mean (ny, nx) over the known part of each grid cell; NaN where that is less than `min_coverage` of it.

    `edges` are the grid's along y and x, in the mesh's units. Values on nodes are linear between them.
    """
    from hpc_scdc.io.meshes.clipping import add_overlaps

    y_edges, x_edges = (np.ascontiguousarray(each, float) for each in edges)
    spherical = cells.units == DEGREES
    sums = np.zeros((y_edges.size - 1, x_edges.size - 1, 3))
    for x, y, given in _on_sphere(cells, values) if spherical else _batches(cells, values):
        rows = sphere.sine(y_edges) if spherical else y_edges
        y, given = _snapped(y, rows), np.ascontiguousarray(given)
        for turn in (-360, 0, 360) if spherical else (0,):
            add_overlaps(_snapped(x + turn, x_edges), y, given, x_edges, rows, sums)
    total, known, covered = np.moveaxis(sums, -1, 0)
    if covered.max() > (_MOST_COVER_ON_A_SPHERE if spherical else _MOST_COVER):
        raise Overlapping
    enough = (known > 0) & (known >= min_coverage - 1e-9)
    return np.asarray(np.divide(total, known, out=np.full(total.shape, np.nan), where=enough))


def _batches(cells: Cells, values: np.ndarray, growth: int = 1) -> Iterator[Batch]:
    step = max(_CORNERS_AT_ONCE // (growth * cells.outlines(slice(1))[0].size), 1)
    for part in (slice(start, start + step) for start in range(0, len(cells), step)):
        x, y = cells.outlines(part)
        placed = np.isfinite(x + y).all(axis=1)  # A projection has no place for the far side of the Earth.
        if isinstance(cells, Polygons) and cells.on_nodes:
            corners = cells.corners[part][placed]
            yield from _triangles(x[placed], y[placed], values[corners], corners, cells.units == DEGREES)
        else:
            yield x[placed], y[placed], values[part, None][placed]


def _triangles(x: np.ndarray, y: np.ndarray, values: np.ndarray, nodes: np.ndarray, spherical: bool) -> Iterator[Batch]:
    """A polygon is a fan round the mean of its corners, which gives a bilinear element's integral on a rectangle."""
    if nodes.shape[1] == 3:
        yield x, y, values
        return
    real = nodes != np.roll(nodes, -1, axis=1)
    weights = real / np.maximum(real.sum(axis=1, keepdims=True), 1)
    if spherical:
        middle = sphere.degrees((sphere.directions(x, y) * weights[..., None]).sum(axis=1))
    else:
        middle = (x * weights).sum(axis=1), (y * weights).sum(axis=1)
    x, y, values = (
        np.stack([np.broadcast_to(centre[:, None], each.shape), each, np.roll(each, -1, axis=1)], axis=-1)[real]
        for each, centre in zip((x, y, values), (*middle, (values * weights).sum(axis=1)), strict=True)
    )
    yield x, y, values


def _on_sphere(cells: Cells, values: np.ndarray) -> Iterator[Batch]:
    parts = sphere.parts_of_a_side(*cells.outlines(slice(None, None, len(cells) // 10_000 + 1)))
    for lon, lat, given in _batches(cells, values, 4 * parts):
        if given.shape[1] == 1:
            yield *sphere.flattened(lon, lat, parts), given
            continue
        polar = sphere.at_a_pole(lon, lat)
        yield sphere.unwrapped(lon[~polar]), sphere.sine(lat[~polar]), given[~polar]
        if polar.any():
            yield *sphere.flattened(lon[polar], lat[polar], 1), given[polar].mean(axis=1, keepdims=True)


def _snapped(places: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Move corners onto the edges that they miss by rounding alone, or slivers of ice would leak into empty cells."""
    single = np.array_equal(places, places.astype(np.float32))
    rounding = (FLOAT32_ROUNDING if single else 1e-12) * np.abs(edges).max()
    nearest = edges[np.rint(np.interp(places, edges, np.arange(edges.size))).astype(int)]
    near = np.abs(nearest - places) <= min(rounding, SAME_CELL * np.diff(edges).min())
    return np.ascontiguousarray(np.where(near, nearest, places))
