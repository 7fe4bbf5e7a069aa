"""`validate`'s short cut against full calibrations, and against the published sampler on the same emulator.

    python -m benchmarks.comparisons.short_cut configs/wais_coarse.toml

Every calibration is the real step, kept under its own name, so the benchmark can be stopped and repeated.
"""

import argparse
import json

import h5py
import numpy as np

from hpc_scdc.diagnostics.coverage import assess
from hpc_scdc.errors import ScdcError
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.results.posterior import read_posterior

FULL = {"calibration.particles": 400}
# The published proposal and acceptance rule, for the four stages that the authors' code runs.
PUBLISHED_SAMPLER = {
    "calibration.particles": 100,
    "calibration.sampler": "published",
    "calibration.adjustment": False,
    "calibration.min_stages": 4,
    "calibration.max_stages": 4,
    "calibration.max_proposals": 30_000,
}
# With the published loss and network too, narrowed to train in a minute.
PUBLISHED = PUBLISHED_SAMPLER | {
    "siamese.linear_path": False,
    "siamese.channels": [16, 32, 32],
    "siamese.layers": [128, 64],
    "siamese.pooled": [1, 1],
    "siamese.points": 300,
    "siamese.draws": 5,
    "siamese.steps": 300,
    "siamese.retraining_steps": 100,
}
SAME_NETWORKS = "published sampler, same networks"
METHODS = {"full": FULL, "published": PUBLISHED, SAME_NETWORKS: PUBLISHED_SAMPLER}


def calibrate(path, method, run):
    """The draws in the unit cube, and the summary."""
    name = f"{method} {run}"
    study = load_study(path, METHODS[method] | {"observation.run": run, "calibration.name": name})
    run_step(study, "calibrate")
    draws, prior = read_posterior(study.calibration_folder)
    return prior.to_unit(draws), json.loads((study.calibration_folder / "summary.json").read_text()), prior


def figures(draws, truths):
    pooled = assess(draws, truths, np.arange(len(truths)), np.random.default_rng(0))["pooled"]
    return {
        "error": pooled["error"],
        "contraction": pooled["contraction"],
        "coverage_90": pooled["coverage"]["90"]["value"],
    }


def agreement(full, short):
    gaps = (full.mean(axis=1) - short.mean(axis=1)) / full.std(axis=1)
    return {
        "rms_gap_of_means_in_sd": float(np.sqrt(np.square(gaps).mean())),
        "rms_gap_of_means_in_prior_sd": float(np.sqrt(np.square(gaps * full.std(axis=1)).mean()) / UNIFORM_SD),
        "sd_ratio_quartiles": np.quantile(full.std(axis=1) / short.std(axis=1), [0.25, 0.5, 0.75]).tolist(),
    }


def effort(path, method, run):
    """For a sampler that may accept too little to give a posterior."""
    try:
        summary = calibrate(path, method, run)[1]
    except ScdcError as error:
        return str(error)
    return {key: summary[key] for key in ("proposals", "effective_sample_size", "stopped_because")}


def measure(path, method, targets):
    with h5py.File(load_study(path).folder / "validation.h5") as file:
        ids, truths, short = file["ids"].asstr()[:targets], file["truths"][:targets], file["clean"][:targets]
    if method == SAME_NETWORKS:
        return {run: effort(path, method, run) for run in ids}
    draws, summaries, priors = zip(*(calibrate(path, method, run) for run in ids), strict=True)
    draws, truths, short = np.stack(draws), priors[0].to_unit(truths), priors[0].to_unit(short)
    result = figures(draws, truths) | {
        "targets": len(ids),
        "short_cut_on_the_same_targets": figures(short, truths),
        "endings": [summary["stopped_because"] for summary in summaries],
        "stages": [len(summary["stages"]) for summary in summaries],
        "proposals_an_effective_particle": [s["proposals"] / s["effective_sample_size"] for s in summaries],
    }
    return result | (agreement(draws, short) if method == "full" else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--method", choices=METHODS, action="append", help="By default, all.")
    parser.add_argument("--targets", type=int, default=10)
    arguments = parser.parse_args()
    for step in ("ingest", "train", "evaluate", "validate"):
        run_step(load_study(arguments.study), step)
    results = {method: measure(arguments.study, method, arguments.targets) for method in arguments.method or METHODS}
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
