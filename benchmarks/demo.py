"""How often the demo's 90 % intervals hold its truth, over many seeds.

    python -m benchmarks.demo [--seeds 20]

Each seed has its own design, waves, training and sampling, and the same truth. Only the waves are run, as the steps
after them do not change the posterior.
"""

import argparse
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd

import hpc_scdc
from hpc_scdc.study.load import load_study
from hpc_scdc.workflow.commands.demo import write_study
from hpc_scdc.workflow.pipeline import IN_A_WAVE, run_step, steps_left


def scores(seed, folder):
    study = load_study(write_study(folder), {"seed": seed, "dask.workers": 1})
    while (step := steps_left(study)[0]) in IN_A_WAVE:
        run_step(study, step)
    posterior = hpc_scdc.load_posterior(folder)
    for name, each in posterior.summary["parameters"].items():
        low, high = each["intervals"]["90"]
        yield {"seed": seed, "of": "parameters", "name": name, "cover": low <= each["truth"] <= high}
    for name, each in posterior.summary["forecasts"].items():
        (low, high), (prior_low, prior_high) = (each[case]["intervals"]["90"] for case in ("posterior", "prior"))
        row = {"cover": low <= each["truth"] <= high, "width over the prior's": (high - low) / (prior_high - prior_low)}
        yield {"seed": seed, "of": "forecasts", "name": name} | row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    rows = []
    for seed in range(parser.parse_args().seeds):
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
            rows += scores(seed, Path(folder))
        table = pd.DataFrame(rows)
        print(f"To seed {seed}:", table.groupby("of").cover.mean().round(3).to_dict(), flush=True)
    print(table.drop(columns="seed").groupby(["of", "name"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
