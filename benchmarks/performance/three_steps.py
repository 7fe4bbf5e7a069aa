"""The processor time of ingest, train and calibrate, beside another checkout and a Gaussian process with MCMC.

    python -m benchmarks.performance.three_steps configs/pine_island_waves.toml [--beside CHECKOUT] [--peer]

Each step is a command of its own, on one thread, so Python and the libraries start three times. With `--peer`, which is
for series and scalars, the three are also called in one process, as the peer is. It is given its arrays ready made.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

from hpc_scdc.observations.measured import measured
from hpc_scdc.parallel.world import World
from hpc_scdc.study.load import load_study, parse_overrides
from hpc_scdc.workflow.problem import TrainedStudy

ROOT, STEPS = Path(__file__).parents[2], ("ingest", "train", "calibrate")
IN_ONE = f"""
import json, sys, time
import dask.array, distributed, h5py, netCDF4, pint, scipy.stats, torch, xarray, zarr
import hpc_scdc
start = time.process_time()
for step in {STEPS}:
    hpc_scdc.run(sys.argv[1], step, overrides=json.loads(sys.argv[2]))
open(sys.argv[3], "w").write(str(time.process_time() - start))
"""


def seconds(checkout, *arguments):
    """Of the processor, children included."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(checkout)}
    with subprocess.Popen([sys.executable, *map(str, arguments)], cwd=checkout, env=environment, stdout=2) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert not status, f"{arguments} failed"
    return used.ru_utime + used.ru_stime


def ours(checkout, study, sets, folder, in_one):
    sets = [f"--set={each}" for each in sets]
    row = {
        step: seconds(checkout, "-m", "hpc_scdc", step, study, *sets, f"--set=output={folder}/out") for step in STEPS
    }
    row["three commands"] = sum(row.values())
    if in_one:
        keys = parse_overrides([each.removeprefix("--set=") for each in sets]) | {"output": f"{folder}/again"}
        row["one process"] = seconds(checkout, "-c", IN_ONE, study, json.dumps(keys), folder / "seconds")
        row["after imports"] = float((folder / "seconds").read_text())
    return row


def peer(study, folder):
    """Its seconds to our effective size; and the largest Kolmogorov distance of its posterior from ours."""
    trained, path = TrainedStudy(study, World()), folder / "problem.npz"
    (observed, models), problem, arrays = trained.observations(), trained.problem, {}
    space, quantiles = problem.prior.space, (np.arange(4096) + 0.5) / 4096
    for name, model in models.items():
        runs, times = problem.runs.of(name), np.eye(len(observed[name]))
        arrays |= {f"inputs/{name}": space.inputs(runs.theta), f"runs/{name}": measured(model, runs.read(runs.indices))}
        arrays |= {f"observed/{name}": observed[name], f"noise/{name}": model.error.covariance(times)}
    for name in problem.forecasts:
        if name not in models or problem.quantities[name].shape:
            runs = problem.runs.of(name)
            arrays[f"forecast/{name}"] = runs.read(runs.indices).reshape(len(runs), -1)[:, -1]
            arrays[f"inputs/forecast/{name}"] = space.inputs(runs.theta)
    table = space.inputs(problem.prior.from_quantiles(np.tile(quantiles[:, None], len(space))))
    np.savez(path, inputs_by_quantile=table, owners=space.owners, **arrays)
    size = json.loads((study.calibration_folder / "summary.json").read_text())["effective_sample_size"]
    taken = seconds(ROOT, ROOT / "benchmarks/peers/gp_emcee.py", path, size)
    theirs = space.table(problem.prior.from_quantiles(np.load(f"{path}.draws.npy")))
    draws = pd.read_csv(study.calibration_folder / "posterior.csv")
    return taken, max(ks_2samp(draws[name], theirs[name].astype(float)).statistic for name in draws)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--peer", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    study, rows = options.study.resolve(), {}
    for name, checkout in {"this": ROOT, "other": options.beside}.items():
        with tempfile.TemporaryDirectory() as scratch:
            if checkout:
                rows[name] = ours(checkout.resolve(), study, options.set, Path(scratch), options.peer)
            if options.peer and name == "this":
                keys = parse_overrides(options.set) | {"output": f"{scratch}/out"}
                taken, distance = peer(load_study(study, keys), Path(scratch))
    table = pd.DataFrame(rows)
    if options.beside:
        table["other over this"] = table["other"] / table["this"]
    print(f"\nProcessor seconds for {study.name}\n{table.round(2).to_string()}")
    if options.peer:
        print(f"The peer takes {taken:.1f} s. Its posterior is {distance:.2f} from ours (largest Kolmogorov distance).")


if __name__ == "__main__":
    main()
