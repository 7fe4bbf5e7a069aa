"""Time and peak memory of putting a continent at 500 m (13,334 x 13,334 cells) on a 20 km grid.

    python benchmarks/performance/large_observation.py [--reproject]

The file is made in a temporary folder, as Bedmap3 comes: 16-bit, compressed, y descending. It holds a
dome of known volume.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.map.placing import place_observation
from hpc_scdc.study.observation import ObservationSettings

CELLS, SPACING, RADIUS, HEIGHT, BAND = 13_334, 500.0, 2_500e3, 4_000.0, 1_000
MODEL_CELLS, MODEL_SPACING = 330, 20e3


def centres(count: int, spacing: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * spacing


def write_continent(path: Path) -> None:
    x = centres(CELLS, SPACING)
    with netCDF4.Dataset(path, "w") as file:
        file.proj = "EPSG:3031"
        for name, values in (("y", x[::-1]), ("x", x)):
            file.createDimension(name, CELLS)
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].units = "m"
        thickness = file.createVariable(
            "ice_thickness",
            "i2",
            ("y", "x"),
            zlib=True,
            complevel=1,
            fill_value=-9999,
            chunksizes=(BAND, BAND),
        )
        for top in range(0, CELLS, BAND):
            dome = HEIGHT * (1 - (x**2 + x[::-1][top : top + BAND, None] ** 2) / RADIUS**2)
            thickness[top : top + BAND] = np.where(dome > 0, dome.round(), -9999).astype("i2")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reproject", action="store_true", help="turn the model's projection by 30 degrees")
    turn = 30 if parser.parse_args().reproject else 0
    axis = centres(MODEL_CELLS, MODEL_SPACING)
    grid = Grid(axis, axis, "m", {"proj_params": f"+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0={turn} +datum=WGS84"})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "continent.nc"
        # In a process of its own, so that the peak below is that of reading.
        writer = multiprocessing.Process(target=write_continent, args=(path,))
        writer.start()
        writer.join()
        wall, processor = time.perf_counter(), time.process_time()
        target = Destination(grid, "ice_thickness", "m", {}, lambda: np.zeros(grid.shape))
        observation, _ = place_observation(path, ObservationSettings(file=path.name, missing="zero"), target)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    volume = np.nansum(observation.values, dtype=float) * MODEL_SPACING**2
    print(f"{wall:.1f} s ({processor:.1f} s of processor time), peak memory {peak / 1e6:.0f} MB")
    print(f"relative error of the volume: {volume / (np.pi / 2 * RADIUS**2 * HEIGHT) - 1:.1e}")


if __name__ == "__main__":
    main()
