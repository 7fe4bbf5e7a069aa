"""Posteriors under joint priors, against exact ones.

    python -m benchmarks.priors --seeds 1 2 3 4 5

For each seed one emulator is trained on 100 runs over the whole ranges, and every prior is tried on it. With
`--function`, `calibrate_function` calls the model itself.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

import hpc_scdc
from benchmarks.priors import exact
from benchmarks.priors.exact import CONSTRAINTS, CORRELATIONS, ERRORS, PARAMETERS, model, physical

RUNS = 100


def emulated(folder, observed, keys, rng):
    """A function from a calibration's name and keys to its draws."""
    table = pd.DataFrame(dict(zip("abc", physical(qmc.LatinHypercube(3, rng=rng).random(RUNS).T), strict=True)))
    outputs = {name: each.to_numpy() for name, each in model(table.a, table.b, table.c).items()}
    study = hpc_scdc.create_study(folder, outputs, table, observed, keys | {"parameters": PARAMETERS})
    for step in ("ingest", "train"):
        hpc_scdc.run(study, step)

    def calibrate(name, own):
        output = hpc_scdc.run(study, "calibrate", own | {"calibration.name": name})
        return pd.read_csv(output / "calibrations" / name / "posterior.csv")

    return calibrate


def called(folder, observed, keys, rng):
    return lambda name, own: (
        hpc_scdc.calibrate_function(lambda values, _: model(**values), PARAMETERS, observed, overrides=keys | own).draws
    )


def distances(seed, way, particles, folder):
    """By case: the distance from the exact posterior with the joint prior, and without it."""
    observed = exact.observe(rng := np.random.default_rng(seed))
    keys = {f"quantities.{name}.observation.error": error for name, error in ERRORS.items()}
    calibrate = way(folder, observed, keys | {"seed": seed}, rng)
    alone = {
        name: calibrate(name, {"calibration.quantities": [name], "calibration.particles": particles})
        for name in observed
    }
    for name, draws in alone.items():
        draws.to_csv(folder / f"{name}_draws.csv", index=False)
    loss, both = {"loss": observed["loss"]}, exact.weighted(observed)
    cases = {
        "correlations": ("loss", {"prior.correlations": CORRELATIONS}, exact.weighted(loss, [exact.copula])),
        "constraints": ("loss", {"prior.constraints": CONSTRAINTS}, exact.weighted(loss, [exact.allowed])),
        "loss, then speed": ("speed", {"prior.draws": str(folder / "loss_draws.csv")}, both),
        "speed, then loss": ("loss", {"prior.draws": str(folder / "speed_draws.csv")}, both),
    }
    found = {}
    for number, (case, (name, prior, wanted)) in enumerate(cases.items()):
        draws = calibrate(f"case{number}", prior | {"calibration.quantities": [name]})
        found[case] = exact.distance(draws, *wanted), exact.distance(alone[name], *wanted)
    return found | {"both at once": (exact.distance(calibrate("both", {}), *both), np.nan)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--function", action="store_true")
    parser.add_argument("--particles", type=int, default=1000, help="of the calibrations that give the draws")
    arguments, rows = parser.parse_args(), []
    for seed in arguments.seeds:
        with tempfile.TemporaryDirectory() as folder:
            found = distances(seed, called if arguments.function else emulated, arguments.particles, Path(folder))
        print(f"seed {seed}: " + "; ".join(f"{case} {each[0]:.3f}" for case, each in found.items()), flush=True)
        rows += [(case, *each) for case, each in found.items()]
    table = pd.DataFrame(rows, columns=["case", "distance", "prior ignored"])
    print(table.groupby("case", sort=False).agg(["min", "median", "max"]).round(3).to_string())


if __name__ == "__main__":
    main()
