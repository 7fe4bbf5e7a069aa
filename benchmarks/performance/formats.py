"""Processor time and memory of reading one map in each model's format, at a usual size and at ten times that.

    python -m benchmarks.performance.formats

Each file holds a dome, and is read onto a grid as fine as its cells, in a process of its own. Time is the least of
three readings, and memory the peak above that of having read a tiny file.
"""

import math
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.io.meshes import voronoi
from tests.io import writers

STEP, HEIGHT = 1000.0, 3000.0
USUAL_CELLS = {
    "mpas": 400_000,
    "mpas centres": 100_000,
    "ugrid nodes": 200_000,
    "ufemism": 100_000,
    "cf cells": 400_000,
    "chombo": 1_000_000,
    "matlab": 500_000,
    "esri": 500_000,
}


def dome(x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
    return HEIGHT * (1 - ((x - width / 2) ** 2 + (y - width / 2) ** 2) / (0.4 * width) ** 2).clip(min=0)


def write(name: str, path: Path, side: int) -> Path:
    width = side * STEP
    if name == "ugrid nodes":
        x, y, corners = writers.triangles(0, side**2, width, width)
        return writers.ugrid(path.with_suffix(".nc"), x, y, corners, dome(x, y, width), "node")
    centres = (np.arange(side) + 0.5) * STEP
    values = dome(centres, centres[:, None], width)
    if name != "chombo":
        return writers.as_format(name, path, values, STEP, 1e5, 1e5)
    levels = []
    for ratio, rows in ((4, side), (2, side // 16 * 12), (1, side // 2)):  # Ever finer towards one side.
        patch = values[:rows].reshape(rows // ratio, ratio, side // ratio, ratio).mean(axis=(1, 3))
        levels.append((STEP * ratio, writers.tiles(0, 0, patch, 32)))
    return writers.chombo(path.with_suffix(".hdf5"), levels)


def peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(name: str, tiny: Path, path: Path) -> tuple[float, int, float]:
    """Seconds, bytes, and the volume in m3."""
    keys = {} if name in ("matlab", "esri") else {"resolution": STEP}
    writers.read(tiny, **keys)
    before, seconds, peaks = peak(), [], []
    for _ in range(3):
        voronoi._outlines.cache_clear()
        start = time.process_time()
        volume = np.nansum(writers.read(path, **keys)[0]) * STEP**2
        seconds.append(time.process_time() - start)
        peaks.append(peak() - before)
    return min(seconds), peaks[0], float(volume)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    print("| Format | Cells | Seconds | MB | Ten times: time | memory | Error of the volume |\n" + "|---" * 7 + "|")
    for name in sys.argv[1:] or USUAL_CELLS:
        sides = [8 * round(math.sqrt(factor * USUAL_CELLS[name]) / 8) for factor in (1, 10)]
        with tempfile.TemporaryDirectory() as folder:
            tiny, *paths = (apart(write, name, Path(folder) / f"side{side}", side) for side in (16, *sides))
            (seconds, memory, _), (more_seconds, more_memory, volume) = (apart(measure, name, tiny, p) for p in paths)
        scale = 10 * (sides[0] / sides[1]) ** 2  # The sides are rounded.
        error = volume / (math.pi / 2 * (0.4 * sides[1] * STEP) ** 2 * HEIGHT) - 1
        print(
            f"| {name} | {sides[0] ** 2:,} | {seconds:.2f} | {memory / 1e6:.0f} | {scale * more_seconds / seconds:.1f} "
            f"| {scale * more_memory / memory:.1f} | {error:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
