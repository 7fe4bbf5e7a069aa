"""A simulator on MPI ranks, each of which makes some rows of a dome: `mpi_simulator.py SNOW MELT SLIP OUTPUT`."""

import json
import sys
from pathlib import Path

import netCDF4
import numpy as np
from mpi4py import MPI

SHAPE, YEARS = (16, 12), np.arange(2000.0, 2031)


def main():
    (snow, melt, slip), world = map(float, sys.argv[1:4]), MPI.COMM_WORLD
    axes = {"y": np.linspace(-1, 1, SHAPE[0]), "x": np.linspace(-1, 1, SHAPE[1])}
    y, x = np.array_split(axes["y"], world.size)[world.rank][:, None], axes["x"]
    dome = (1500 + 1000 * snow) * np.sqrt((1 - (x**2 + y**2) / (1.2 - 0.4 * melt)).clip(0))
    parts = world.gather((dome, melt * (x + 1) - slip * (y + 1)))
    if not parts:
        return
    thickness, thinning = map(np.concatenate, zip(*parts, strict=True))
    with netCDF4.Dataset(sys.argv[4], "w") as file:
        file.ranks = world.size

        def write(name, dimensions, values, units):
            file.createVariable(name, "f8", dimensions).units = units
            file[name][...] = values

        for name, values, units in (("y", 100 * axes["y"], "km"), ("x", 100 * x, "km"), ("time", YEARS, "years")):
            file.createDimension(name, len(values))
            write(name, (name,), values, units)
        write("thickness", ("y", "x"), thickness, "m")
        write("thinning", ("y", "x"), thinning, "m/yr")
        write("mass", ("time",), thickness.mean() - (melt + 2 * slip) * (YEARS - YEARS[0]), "Gt")
    Path("outcomes.json").write_text(json.dumps({"summit": thickness.max()}))


if __name__ == "__main__":
    main()
