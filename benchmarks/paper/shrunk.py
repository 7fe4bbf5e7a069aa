"""The paper's three experiments, through the jobs: by a shrunk `paper` preset, by `default`, and by PCA+GP with MCMC.

    scdc simulate configs/wais.toml
    python -m benchmarks.paper.shrunk [--method NAME]... [--section 5.2]...

Finished steps are not done again. The peer needs `default` to have run.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import xarray as xr

from benchmarks.comparisons.emulators import Runs, compare
from benchmarks.paper.amundsen import by_gp_mcmc, parameter_scores
from hpc_scdc import load_posterior
from hpc_scdc.study import load_study

ROOT, PEER = Path(__file__).parents[2], "PCA+GP"
# Widths and updates, and the counts of draws and stages. Levels, attention, losses and DDIM steps are the preset's.
SHRUNK = {
    "preset": "paper",
    "holdout.validation": 0,
    "emulator.channels": 8,
    "emulator.groups": 2,
    "emulator.embedding": 32,
    "training.steps": 4000,
    "training.micro_batch": 64,
    "evaluation.draws": 64,
    "siamese.channels": [8, 16, 32, 32, 32, 32],
    "siamese.layers": [256, 128, 64],
    "siamese.steps": 2000,
    "siamese.retraining_steps": 1000,
    "calibration.max_stages": 2,
}
OBSERVED = {
    "observation.run": None,
    "observation.file": "../../shared/data/wais/bedmachine_10km.nc",
    "calibration.name": "observed",
    "calibration.particles": 250,
}
# The job, its study, its keys, and the calibration that it makes.
SECTIONS = {
    "5.2": ("wais", "wais_small", {}, "main"),
    "5.3": ("wais_observed", "wais_small", OBSERVED, "observed"),
    "5.1": ("amundsen", "amundsen", {"ensemble.coarsen": 5, "calibration.particles": 250}, "synthetic"),
}


def finished_study(section, method):
    job, name, keys, calibration = SECTIONS[section]
    path, preset = ROOT / "configs" / f"{name}.toml", "paper" if method == "paper" else "default"
    keys = keys | {"output": f"../out/paper/{name}_{preset}"} | (SHRUNK if method == "paper" else {})
    if method != PEER:
        program = f"import json, sys, {job}; {job}.main(sys.argv[1], json.loads(sys.argv[2]))"
        subprocess.run([sys.executable, "-c", program, path, json.dumps(keys)], cwd=ROOT / "jobs", check=True)
    if (target := load_study(path, keys).folder / "target.nc").exists():
        keys |= {"observation.file": None, "observation.run": xr.load_dataset(target).attrs["run"]}
    return load_study(path, keys | {"calibration.name": calibration})


def row(section, method):
    runs = Runs(study := finished_study(section, method))
    posterior, space = load_posterior(study.calibration_folder), runs.ensemble.space
    summary = posterior.summary
    if method == PEER:
        target = xr.load_dataset(study.calibration_folder / "observation.nc")["thickness"].values.ravel()
        draws, fit = by_gp_mcmc(runs, target, summary["observation"])
        scores = compare(study)["pca_gp"]
        found = {f"emulator's {key}": scores[key] for key in ("mae", "mask_error")} | fit
    else:
        draws, scores = space.to_unit(posterior.draws), json.loads((study.folder / "evaluation.json").read_text())
        found = {"emulator's mae": scores["emulator"]["mae"], "nearest run's mae": scores["nearest_run"]["mae"]}
        found |= {"emulator's mask_error": 1 - scores["emulator"]["binary_accuracy"]}
        found |= summary["fit"]["posterior"]["unweighted"] | {"seconds": summary["seconds"]["total"]}
        found |= {"proposals": summary["proposals"], "ended by": summary["stopped_because"]}
    if study.observed_run is None:
        return found
    return found | parameter_scores(draws, runs.theta[runs.ensemble.index(study.observed_run)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=(methods := ["paper", "default", PEER]), action="append")
    parser.add_argument("--section", choices=SECTIONS, action="append")
    arguments = parser.parse_args()
    for section in arguments.section or SECTIONS:
        table = pd.DataFrame({method: row(section, method) for method in arguments.method or methods})
        print(f"\nSection {section}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
