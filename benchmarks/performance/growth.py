"""Time and peak memory with ten times the runs, and time with ten times the particles.

    python -m benchmarks.performance.growth [--runs 500] [--folder DIR]

The larger ensemble is 5,000 files of 304 x 176 cells, 1.1 GB in all. Training is cut to a few steps, since
their cost does not depend on the number of runs. Each step is the real command, start-up included.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

SHAPE = (304, 176)
STUDY = """
output = "out"
ensemble = {files = "runs/run_{id}.nc", variable = "thickness", table = "parameters.csv"}
emulator = {components = 16, members = 2, member_steps = 50, patches = 48, channels = 8}
training = {steps = 10, cache_mb = 128}
dask = {workers = 1}
"""
CALIBRATION = """
emulator = {components = 8, members = 2, member_steps = 100, patches = 12, channels = 8}
training = {steps = 10}
observation = {run = 0}
calibration = {max_stages = 2, batch = 128}
siamese = {points = 64, retraining_points = 32, steps = 20, retraining_steps = 5}
"""


def write_runs(folder, theta):
    """Domes whose radius, height and tilt are the parameters."""
    folder.mkdir(parents=True)
    y, x = np.meshgrid(*(np.linspace(-1, 1, side, dtype=np.float32) for side in SHAPE), indexing="ij")
    for run, (radius, height, tilt) in enumerate(theta.tolist()):
        dome = np.sqrt((1 - (x**2 + y**2) / (0.6 + 0.4 * radius) ** 2).clip(min=0))
        with netCDF4.Dataset(folder / f"run_{run}.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
            for axis, side in zip("yx", SHAPE, strict=True):
                file.createDimension(axis, side)
                file.createVariable(axis, "f4", (axis,))[:] = 9.0 * np.arange(side)
                file[axis].units = "km"
            file.createVariable("thickness", "f4", ("y", "x")).units = "m"
            file["thickness"][:] = dome * (2000 + 1000 * height + 500 * tilt * x)


def measure(*arguments, checkout=None):
    """Wall seconds; and the processor seconds and largest resident size of the command and its workers."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "hpc_scdc", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=checkout)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"scdc {arguments[0]} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return np.array([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak])


def compare(name, small, large):
    cells = [f"{a:.0f} to {b:.0f} ({b / a:.2f}x)" for a, b in zip(small, large, strict=True)]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def more_runs(folder, runs):
    theta = np.random.default_rng(0).random((10 * runs, 3))
    write_runs(folder / "runs", theta)
    studies = []
    for count in (runs, 10 * runs):
        studies.append(folder / str(count) / "study.toml")
        (folder / str(count) / "runs").mkdir(parents=True)
        for name in (f"run_{run}.nc" for run in range(count)):
            (folder / str(count) / "runs" / name).hardlink_to(folder / "runs" / name)
        table = pd.DataFrame(theta[:count], columns=["radius", "height", "tilt"])
        table.to_csv(folder / str(count) / "parameters.csv", index_label="id")
        studies[-1].write_text(STUDY)
    for step in ("ingest", "train"):
        compare(f"{step}, {runs} to {10 * runs} runs", *(measure(step, study) for study in studies))


def more_particles(folder, particles):
    from benchmarks.problems.toys import Toy, write_study

    toy, rng = Toy(), np.random.default_rng(0)
    theta = rng.random((100, len(toy.names)))
    study = write_study(folder, toy.names, theta, toy.run(theta, rng), CALIBRATION)
    for step in ("ingest", "train"):
        measure(step, study)
    costs, rounds = [], []
    for count in (particles, 10 * particles):
        costs.append(measure("calibrate", study, "--set", f"calibration.particles={count}"))
        summary = json.loads((folder / "out/calibrations/main/summary.json").read_text())
        rounds.append(f"{summary['proposals']} proposals in {summary['seconds']['proposal rounds']:.1f} s")
    compare(f"calibrate, {particles} to {10 * particles} particles", *costs)
    print(f"\nProposing and scoring alone: {', then '.join(rounds)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=500, help="of the smaller case; 0 leaves it out")
    parser.add_argument("--particles", type=int, default=1000, help="likewise")
    parser.add_argument("--folder", type=Path, help="where the temporary files go")
    options = parser.parse_args()
    print("| Step | Wall, s | Processor, s | Peak memory, MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        if options.runs:
            more_runs(Path(folder), options.runs)
        if options.particles:
            more_particles(Path(folder, "particles"), options.particles)


if __name__ == "__main__":
    main()
