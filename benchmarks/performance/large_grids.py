"""Processor time and peak memory of the real commands with default settings, on large grids and on many runs.

    python -m benchmarks.performance.large_grids [ROWSxCOLUMNSxRUNS]... [--folder DIR]

The runs are those of configs/wais.toml, stretched to the grid, with a rough bed's imprint in each cell. Past their
number they are repeated at parameters that differ a little. The observation is another run, given as a file.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.performance.growth import measure
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.study import load_study

STEPS = ("ingest", "train", "evaluate", "calibrate", "report")
CASES = ("254x254x300", "761x761x300", "1681x2881x100", "176x112x500", "176x112x5000")
STUDY = """output = "out"
ensemble = {files = "runs/run_{id}.npy", table = "parameters.csv"}
observation = {file = "observed.npy"}
dask = {workers = 1}
"""


def write(folder, source, shape, count):
    (folder / "runs").mkdir(parents=True)
    rng, places = np.random.default_rng(0), 1 + np.arange(count) % (len(source) - 1)
    bed = 30 * rng.standard_normal(shape, np.float32)
    for name, place in [("observed", 0), *((f"runs/run_{run}", place) for run, place in enumerate(places))]:
        field = torch.from_numpy(source.first.read([place]))[None]
        ice, stretched = (
            torch.nn.functional.interpolate(each, shape, mode="bilinear")[0, 0].numpy()
            for each in (field.sign(), field)
        )
        np.save(folder / name, np.where(ice > 0.5, np.maximum(stretched + bed, 1), 0))
    theta = source.space.to_unit(source.parameters)[places]
    theta = (theta + 0.02 * rng.standard_normal(theta.shape) * (np.arange(count) >= len(source) - 1)[:, None]).clip(
        0, 1
    )
    np.savetxt(
        folder / "parameters.csv",
        np.c_[:count, theta],
        "%.8g",
        ",",
        header=",".join(["id", *source.space.names]),
        comments="",
    )
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def estimates(study):
    command = [sys.executable, "-m", "hpc_scdc", "check", study]
    return dict(re.findall(r"(\w+): roughly (.*)", subprocess.run(command, capture_output=True, text=True).stdout))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--folder", type=Path, help="Where the temporary files go.")
    options = parser.parse_args()
    source = Ensemble.open(load_study(Path(__file__).parents[2] / "configs/wais.toml").ensemble_store)
    for case in options.cases:
        *shape, count = map(int, case.split("x"))
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            study = write(Path(folder), source, shape, count)
            expected = estimates(study)
            for step in STEPS:
                print("{} {}: {:.0f} s, {:.0f} MB".format(case, step, *measure(step, study)[1:]), end="")
                print(f"; `check` said {expected[step]}" if step in expected else "", flush=True)


if __name__ == "__main__":
    main()
