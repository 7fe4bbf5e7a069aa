"""Whether all quantities together beat each alone, and whether forecasts cover, on fresh runs as targets.

    python -m benchmarks.together configs/icesheet_quantities.toml [--targets 100] [--seed 1] [--only NAME]...

Posteriors are `validate`'s short cut. Parameters' errors are over the prior's sd, and forecasts' over the runs' sd.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from hpc_scdc.diagnostics.coverage import assess
from hpc_scdc.diagnostics.forecasts import against_truth, assess_forecast
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.inference.validation import CASES, TARGETS_FOR_DISCREPANCY
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import silenced
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.problem import TrainedStudy

PARTICLES = 250


def fresh_runs(path, study, count, seed):
    own = {
        "seed": seed,
        "simulator.runs": count,
        "output": f"{study.folder}_fresh{seed}",
        "dask": study.dask.model_dump(exclude_defaults=True),
    }
    other = load_study(path, own)
    for step in ("simulate", "ingest"):
        run_step(other, step)
    return Ensemble.open(other.ensemble_store)


def measure(validation, case, names, fresh):
    values = [{name: each.read([run])[0] for name, each in fresh.arrays.items()} for run in range(len(fresh))]
    # Each quantity has the same errors whichever others it is used with.
    targets = [validation.observed(case, each, np.random.default_rng(run)) for run, each in enumerate(values)]
    targets, problem = [{name: each[name] for name in names} for each in targets], validation.problem
    kept = {part: {name: getattr(validation, part)[name] for name in names} for part in ("exact", "disturbances")}
    validation = replace(validation, **kept, settings=validation.settings.model_copy(update={"particles": PARTICLES}))
    sampler = validation.trained(case, targets[:TARGETS_FOR_DISCREPANCY], World())
    posterior, predictive, rng = (
        validation.short_cut(sampler),
        validation.predictive(sampler.similarity),
        np.random.default_rng(0),
    )
    draws = np.stack([posterior(each, rng) for each in targets])
    found = assess(draws, fresh.space.to_unit(fresh.parameters), np.arange(len(fresh)), rng)["pooled"]
    row = {"error": found["error"], "cover": found["coverage"]["90"]["value"]}
    forecasts = [predictive.draw(theta, each, rng) for theta, each in zip(draws, targets, strict=True)]
    for name in problem.forecasts:
        checks = np.stack(
            [against_truth(each[name], truth[name]) for each, truth in zip(forecasts, values, strict=True)]
        )
        runs = problem.runs.of(name)
        judged = assess_forecast(
            checks, np.atleast_1d(runs.read(runs.indices).std(axis=0)), np.ones(len(fresh)), len(fresh), 1
        )
        row |= {f"{name} error": judged["error"], f"{name} cover": judged["coverage"]["90"]}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--targets", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="Of the targets' design.")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--only", nargs="+", help='Quantities to try alone, or "all"; by default each and all.')
    arguments = parser.parse_args()
    study, rows = load_study(arguments.study), {}
    for step in ("simulate", "ingest", "train"):
        run_step(study, step)
    fresh = fresh_runs(arguments.study, study, arguments.targets, arguments.seed)
    validation = TrainedStudy(study, World()).validation()
    for case in arguments.cases:
        for name in arguments.only or [*validation.exact, "all"]:
            with silenced():
                rows[case, name] = measure(validation, case, list(validation.exact) if name == "all" else [name], fresh)
    print(pd.DataFrame(rows.values(), rows.keys()).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
