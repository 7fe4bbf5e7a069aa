"""Polygons cut by straight lines, compiled: their exact overlaps with a grid, and the cells round given centres.

Runs may each have their own mesh, so this is done for every run, and millions of times in each.
"""

import numpy as np
from numba import njit

compiled = njit(cache=True, nogil=True, error_model="numpy")
_NOTHING = 1e-13  # Of a grid cell's area. Rounding leaves less where an edge passes through a cell's corner.
_OPEN = 1.5  # A corner this many spacings from its centre reaches into empty space. In a lattice it is 0.7 at most.


@compiled
def _cut(polygon: np.ndarray, count: int, a: float, b: float, c: float, kept: np.ndarray) -> int:
    """Sutherland and Hodgman: writes the part of `polygon[:count]` where a x + b y <= c to `kept`, and counts it."""
    size = 0
    for now in range(count):
        before = now - 1 if now else count - 1
        start = a * polygon[before, 0] + b * polygon[before, 1] - c
        end = a * polygon[now, 0] + b * polygon[now, 1] - c
        if start * end < 0:
            for axis in range(2):
                step = polygon[now, axis] - polygon[before, axis]
                kept[size, axis] = polygon[before, axis] + step * start / (start - end)
            size += 1
        if end <= 0:
            kept[size, 0], kept[size, 1] = polygon[now, 0], polygon[now, 1]
            size += 1
    return size


@compiled
def _area_and_centre(polygon: np.ndarray, count: int) -> tuple[float, float, float]:
    area = x = y = 0.0
    for now in range(2, count):
        ax, ay = polygon[now - 1, 0] - polygon[0, 0], polygon[now - 1, 1] - polygon[0, 1]
        bx, by = polygon[now, 0] - polygon[0, 0], polygon[now, 1] - polygon[0, 1]
        twice = ax * by - bx * ay
        area, x, y = area + twice, x + twice * (ax + bx), y + twice * (ay + by)
    return abs(area) / 2, polygon[0, 0] + x / (3 * area), polygon[0, 1] + y / (3 * area)


@compiled
def _within_triangle(triangle: np.ndarray, values: np.ndarray, x: float, y: float) -> float:
    """Linear between the corners' values. The first corner is at the origin."""
    twice = triangle[1, 0] * triangle[2, 1] - triangle[2, 0] * triangle[1, 1]
    second = max((x * triangle[2, 1] - triangle[2, 0] * y) / twice, 0.0)
    third = max((triangle[1, 0] * y - x * triangle[1, 1]) / twice, 0.0)
    return max(1 - second - third, 0.0) * values[0] + second * values[1] + third * values[2]


@compiled
def _span(edges: np.ndarray, polygon: np.ndarray, count: int, axis: int, origin: float) -> tuple[int, int]:
    """The grid's cells along one axis that the polygon may touch."""
    low = high = polygon[0, axis]
    for corner in range(1, count):
        low, high = min(low, polygon[corner, axis]), max(high, polygon[corner, axis])
    return max(_below(edges, origin + low) - 1, 0), min(_below(edges, origin + high), len(edges) - 1)


@compiled
def _below(edges: np.ndarray, place: float) -> int:
    """How many of the ascending `edges` are. Numba takes seconds to compile `np.searchsorted`."""
    low, high = 0, len(edges)
    share = (place - edges[0]) / (edges[-1] - edges[0])
    if 0 < share < 1:  # Even edges need no search, whose time would grow with the grid.
        guess = int(share * (high - 1))
        if 0 < guess < high - 1 and edges[guess - 1] < place <= edges[guess + 1]:
            return guess + (edges[guess] < place)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if edges[middle] < place else (low, middle)
    return low


@compiled
def add_overlaps(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, x_edges: np.ndarray, y_edges: np.ndarray, sums: np.ndarray
) -> None:
    """Adds to `sums` (ny, nx, 3), each over the grid cell's area: the integral, the known area, the covered area.

    `x` and `y` are (polygon, corner). `values` are (polygon, 1), or (triangle, 3) at the corners; NaN if unknown.
    """
    corners = x.shape[1]
    # Each cut adds at most half as many corners again.
    room = (6 * corners, 2)
    whole, half, strip, piece = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    for cell in range(len(x)):
        x0, y0 = x[cell, 0], y[cell, 0]
        for corner in range(corners):
            whole[corner, 0], whole[corner, 1] = x[cell, corner] - x0, y[cell, corner] - y0
        first_row, last_row = _span(y_edges, whole, corners, 1, y0)
        for row in range(first_row, last_row):
            count = _cut(whole, corners, 0.0, -1.0, y0 - y_edges[row], half)
            count = _cut(half, count, 0.0, 1.0, y_edges[row + 1] - y0, strip)
            if count < 3:
                continue
            first, last = _span(x_edges, strip, count, 0, x0)
            for column in range(first, last):
                size = _cut(strip, count, -1.0, 0.0, x0 - x_edges[column], half)
                size = _cut(half, size, 1.0, 0.0, x_edges[column + 1] - x0, piece)
                area, at_x, at_y = _area_and_centre(piece, size)
                share = area / ((y_edges[row + 1] - y_edges[row]) * (x_edges[column + 1] - x_edges[column]))
                if share > _NOTHING:
                    linear = values.shape[1] == 3
                    value = _within_triangle(whole, values[cell], at_x, at_y) if linear else values[cell, 0]
                    sums[row, column, 2] += share
                    if not np.isnan(value):
                        sums[row, column, 0] += share * value
                        sums[row, column, 1] += share


@compiled
def _voronoi_cell(neighbours: np.ndarray, spacing: float, cell: np.ndarray, spare: np.ndarray) -> int:
    """Writes to `cell` the points nearer to the origin than to its `neighbours` (n, 2), and counts its corners.

    At the mesh's edge that has no end. There a cell reaches as far outwards as it does inwards.
    """
    reach = _OPEN * spacing
    for corner in range(4):
        cell[corner, 0] = 2 * reach if corner in (1, 2) else -2 * reach
        cell[corner, 1] = 2 * reach if corner > 1 else -2 * reach
    count = 4
    for other in range(len(neighbours)):
        count = _halve(cell, count, neighbours[other, 0], neighbours[other, 1], spare)
    far = np.empty((count, 2))
    for corner in range(count):
        is_far = cell[corner, 0] ** 2 + cell[corner, 1] ** 2 > reach**2
        far[corner, 0], far[corner, 1] = is_far * cell[corner, 0], is_far * cell[corner, 1]
    for other in range(len(neighbours)):
        a, b = -neighbours[other, 0], -neighbours[other, 1]
        for corner in range(len(far)):
            if a * far[corner, 0] + b * far[corner, 1] > (a * a + b * b) / 2:
                count = _halve(cell, count, a, b, spare)
                break
    return count


@compiled
def _halve(cell: np.ndarray, count: int, a: float, b: float, spare: np.ndarray) -> int:
    """Keeps the part that is nearer to the origin than to (a, b)."""
    count = _cut(cell, count, a, b, (a * a + b * b) / 2, spare)
    for corner in range(count):
        cell[corner, 0], cell[corner, 1] = spare[corner, 0], spare[corner, 1]
    return count


@compiled
def voronoi_cells(
    centres: np.ndarray, starts: np.ndarray, others: np.ndarray, spacings: np.ndarray, outlines: np.ndarray
) -> int:
    """Fills `outlines` (cell, corner, 2) as far as they fit, and gives the most corners that a cell has.

    The neighbours of cell n are `others[starts[n] : starts[n + 1]]`.
    """
    most = 0
    for n in range(len(centres)):
        neighbours = np.empty((starts[n + 1] - starts[n], 2))
        for other in range(len(neighbours)):
            for axis in range(2):
                neighbours[other, axis] = centres[others[starts[n] + other], axis] - centres[n, axis]
        room = (4 * len(neighbours) + 8, 2)
        cell, spare = np.empty(room), np.empty(room)
        count = _voronoi_cell(neighbours, spacings[n], cell, spare)
        most = max(most, count)
        for corner in range(outlines.shape[1]):
            for axis in range(2):
                outlines[n, corner, axis] = centres[n, axis] + cell[min(corner, count - 1), axis]
    return most
