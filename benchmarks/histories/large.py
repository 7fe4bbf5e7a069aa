"""Memory and time for 300 runs at 254 x 254, with 5 steps and with 50: `python -m benchmarks.histories.large`.

Each step of the study is a process of its own, on one thread. The preset is `quick`. It writes about 4 GB.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

from benchmarks.problems import melting

RUNS, SIDE = 300, 254
STUDY = f"""
output = "out"
preset = "quick"
dask.workers = 1
ensemble.table = "parameters.csv"

[quantities]
thk = {{ files = "run_{{id}}.nc", times = "all", observation = {{ file = "observed.nc", error = {melting.ERROR} }} }}
volume = {{ from = "thk", operation = "integral" }}
"""


def write(folder, steps):
    rng, years = np.random.default_rng(0), np.linspace(2000, 2100, steps)
    theta = qmc.LatinHypercube(len(melting.NAMES), rng=rng).random(RUNS)
    pd.DataFrame(theta, columns=melting.NAMES).to_csv(folder / "parameters.csv", index_label="id")
    for run, row in enumerate(theta):
        melting.labelled(melting.thickness(row[None], years, SIDE)[0], years).to_netcdf(folder / f"run_{run}.nc")
    observed = melting.observe(np.full(len(melting.NAMES), 0.4), rng, SIDE)
    melting.labelled(observed, melting.OBSERVED_YEARS).to_netcdf(folder / "observed.nc")
    (folder / "study.toml").write_text(STUDY)


def measure(step, folder):
    """Processor seconds, and the peak memory in GB of the largest process, children included."""
    command = [sys.executable, "-m", "hpc_scdc", step, str(folder / "study.toml")]
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=sys.stderr) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert not status, f"{step} failed"
    return {"seconds": used.ru_utime + used.ru_stime, "GB": used.ru_maxrss * 1024 / 1e9}


if __name__ == "__main__":
    rows = {}
    for steps in map(int, sys.argv[1:] or (5, 50)):
        with tempfile.TemporaryDirectory() as name:
            write(Path(name), steps)
            for step in ("ingest", "train", "calibrate"):
                rows[steps, step] = measure(step, Path(name))
                print(steps, step, rows[steps, step], flush=True)
    print(pd.DataFrame(rows).T.unstack(0).round(2).to_string())
