"""What more runs and one more scalar cost beside training anew, and whether the emulator is as good.

    python -m benchmarks.performance.kept_work STUDY [--additions 3] [--set KEY=VALUE]...

The study has one map, and its table a row a run in a CSV file. It is trained on its first rows, and then again after
each addition of a tenth more. Then it gains a scalar, and last it is trained anew. Seconds are of the processor, in one
process, for `train` alone. The scores are on the test runs, on the working scale, at cells that ever have ice.
"""

import argparse
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import hpc_scdc
import hpc_scdc.workflow.training
from benchmarks.scoreboard.scores import cover, crps
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.study import load_study
from hpc_scdc.study.load import parse_overrides
from hpc_scdc.workflow.pipeline import run_step, run_training
from hpc_scdc.workflow.steps import train

DRAWS = 32


def seconds(study, force=False):
    run_step(study, "ingest")
    start = time.process_time()
    run_training(study, force)
    return time.process_time() - start


def scores(study):
    ensemble, emulator = Ensemble.open(study.ensemble_store), hpc_scdc.load_emulator(study.folder)
    quantity, rng, rows = emulator.first.quantity, np.random.default_rng(0), []
    joint = emulator.joint.only([quantity.name])
    for run in train.trained_split(study).test:
        drawn = joint.sample(ensemble.space.to_unit(ensemble.parameters[[run]]), rng, DRAWS)[quantity.name]
        drawn, truth = quantity.working(drawn.cpu().numpy()), quantity.working(ensemble.first.read([run]))[0]
        icy = np.isfinite(truth) & ((truth != 0) | drawn.any(axis=0))
        drawn, truth = drawn[:, icy], truth[icy]
        rows.append({"CRPS": crps(drawn, truth).mean(), "cover": cover(drawn, truth)})
    return pd.DataFrame(rows).mean().to_dict()


def measure(file, keys, additions, folder):
    whole = load_study(file, keys)
    table = pd.read_csv(whole.resolve(whole.ensemble.table))
    keys = keys | {"output": str(folder / "out"), "ensemble.table": str(folder / "table.csv")}
    found = {}
    for left in range(additions, -1, -1):
        table.head(count := round(len(table) / 1.1**left)).to_csv(folder / "table.csv", index=False)
        found[f"{count} rows"] = {"seconds": seconds(study := load_study(file, keys))}
    found[f"{count} rows"] |= scores(study)
    ensemble = Ensemble.open(study.ensemble_store)
    totals = {run: np.nansum(ensemble.first.read([place])) for place, run in enumerate(ensemble.ids)}
    pd.Series(totals, name="total").rename_axis("id").to_csv(folder / "total.csv")
    scalar = {"quantities.total": {"kind": "scalar", "files": str(folder / "total.csv")}}
    found["and a scalar"] = {"seconds": seconds(study := load_study(file, keys | scalar))}
    found["anew"] = {"seconds": seconds(study, force=True)} | scores(study)
    return pd.DataFrame(found).T


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("--additions", type=int, default=3)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        found = measure(arguments.study, parse_overrides(arguments.set), arguments.additions, Path(folder))
    found.insert(1, "over anew", found.seconds / found.seconds["anew"])
    print(found.to_string(na_rep="", float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
