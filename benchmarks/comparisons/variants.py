"""The emulator against PCA+GP, on ensembles unlike the usual.

    python -m benchmarks.comparisons.variants configs/wais.toml "100 runs" "no zeros"

Each variant is a study of its own, made from the first ingested runs on a coarser grid. Many of its runs
are test runs, since a few tipping points rule the mask error of a few dozen. By default all variants are run.
"""

import argparse
import json

import numpy as np
import pandas as pd

import hpc_scdc
from benchmarks.comparisons.emulators import compare
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.study import load_study
from hpc_scdc.study.load import parse_overrides

RUNS = 400
SEEN = {"100 runs": 90}
USUALLY_SEEN = 225
"""Runs to learn from, of which a ninth are for validation."""
SIDE = 44
"""Cells along the longer side, at least."""


def mostly_zeros(fields):
    """The top 5 % of the anomalies, with the thinnest third of the runs wholly empty."""
    totals = fields.sum(axis=(1, 2), keepdims=True)
    anomalies = (fields - fields.mean(axis=0)) * np.clip((totals - np.quantile(totals, 1 / 3)) / totals.std(), 0, 1)
    return (anomalies - np.quantile(anomalies, 0.95)).clip(min=0)


ENSEMBLES = {
    "100 runs": lambda fields: fields,
    "mostly zeros": mostly_zeros,
    "no zeros": lambda fields: fields + fields.mean(),
    "centimetres": lambda fields: fields * 100,
    "kilometres": lambda fields: fields / 1000,
}


def coarse(fields):
    size = max(max(fields.shape[1:]) // SIDE, 1)
    rows, columns = (side // size for side in fields.shape[1:])
    return fields[:, : rows * size, : columns * size].reshape(-1, rows, size, columns, size).mean(axis=(2, 4))


def measure(source, variant, overrides):
    ensemble = Ensemble.open(source.ensemble_store)
    fields = ENSEMBLES[variant](coarse(ensemble.first.read(range(min(RUNS, len(ensemble))))))
    theta = pd.DataFrame(ensemble.space.to_unit(ensemble.parameters[: len(fields)]), columns=ensemble.space.names)
    settings = {"holdout.block": source.holdout.block, "ensemble.transform": source.ensemble.transform}
    seen = SEEN.get(variant, USUALLY_SEEN) / len(fields)
    settings |= {"holdout.validation": seen / 9, "holdout.test": 1 - seen} | overrides
    study = hpc_scdc.create_study(source.folder / "variants" / variant, fields, theta, overrides=settings)
    for step in ("ingest", "train", "evaluate"):
        folder = hpc_scdc.run(study, step)
    result, scores = (
        compare(load_study(study)),
        json.loads((folder / "evaluation.json").read_text())["emulator"],
    )
    spread = {key: scores[key] for key in ("crps", "spread_over_error")}
    return result["ours"] | spread | {key: result[key] for key in ("mae_ratio", "mask_ratio")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("variant", nargs="*", default=list(ENSEMBLES))
    parser.add_argument("--set", action="append", default=[], help="A setting for every variant.")
    arguments = parser.parse_args()
    if unknown := set(arguments.variant) - set(ENSEMBLES):
        parser.error(f"no variant {min(unknown)!r}; choose from {', '.join(ENSEMBLES)}")
    source, overrides = load_study(arguments.study), parse_overrides(arguments.set)
    rows = {variant: measure(source, variant, overrides) for variant in arguments.variant}
    print(pd.DataFrame(rows.values(), rows.keys()).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
