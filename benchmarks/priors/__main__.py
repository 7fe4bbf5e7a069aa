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
from benchmarks.priors.exact import CONSTRAINTS, CORRELATIONS, ERRORS, PARAMETERS, Grid, model, physical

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


def distances(grid, seed, way, folder):
    """By case: the distance from the exact posterior with the joint prior, and without it."""
    observed = grid.observe(rng := np.random.default_rng(seed))
    keys = {f"quantities.{name}.observation.error": error for name, error in ERRORS.items()}
    calibrate = way(folder, observed, keys | {"seed": seed}, rng)
    given_loss = grid.independent * grid.likelihood("loss", observed["loss"])
    given_both = given_loss * grid.likelihood("speed", observed["speed"])
    alone = {name: calibrate(name, {"calibration.quantities": [name]}) for name in observed}
    for name, draws in alone.items():
        draws.to_csv(folder / f"{name}_draws.csv", index=False)
    cases = {
        "correlations": ("loss", {"prior.correlations": CORRELATIONS}, given_loss * grid.copula),
        "constraints": ("loss", {"prior.constraints": CONSTRAINTS}, given_loss * grid.allowed),
        "loss, then speed": ("speed", {"prior.draws": str(folder / "loss_draws.csv")}, given_both),
        "speed, then loss": ("loss", {"prior.draws": str(folder / "speed_draws.csv")}, given_both),
    }
    found = {}
    for number, (case, (name, prior, exact)) in enumerate(cases.items()):
        draws = calibrate(f"case{number}", prior | {"calibration.quantities": [name]})
        found[case] = grid.distance(draws, exact), grid.distance(alone[name], exact)
    return found | {"both at once": (grid.distance(calibrate("both", {}), given_both), np.nan)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--function", action="store_true")
    arguments, grid, rows = parser.parse_args(), Grid(), []
    for seed in arguments.seeds:
        with tempfile.TemporaryDirectory() as folder:
            found = distances(grid, seed, called if arguments.function else emulated, Path(folder))
        print(f"seed {seed}: " + "; ".join(f"{case} {each[0]:.3f}" for case, each in found.items()), flush=True)
        rows += [(case, *each) for case, each in found.items()]
    table = pd.DataFrame(rows, columns=["case", "distance", "prior ignored"])
    print(table.groupby("case", sort=False).agg(["min", "median", "max"]).round(3).to_string())


if __name__ == "__main__":
    main()
