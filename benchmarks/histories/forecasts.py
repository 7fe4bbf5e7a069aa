"""Forecasts of fresh histories from five observed maps, and from the last of them alone.

    python -m benchmarks.histories.forecasts ice_sheet oggm [--targets 50] [--seed 1] [--error 10] [--since YEAR]

As in `scdc validate`, one network serves all targets, with their model error pooled, and each posterior is the
sampler's first stage. The forecast is the product's own. It is scored at the last time.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

import hpc_scdc
from benchmarks.histories.runs import FOLDER, histories
from benchmarks.scoreboard.scores import cover, crps
from hpc_scdc.inference.calibration import Calibration
from hpc_scdc.inference.validation import TARGETS_FOR_DISCREPANCY, Validation
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import silenced
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.study import load_study
from hpc_scdc.workflow.forecasting import map_forecasts
from hpc_scdc.workflow.naming import modes_of
from hpc_scdc.workflow.problem import TrainedStudy

RUNS, DRAWS = 200, 200


def observe(past, error, rng):
    """White noise wherever there is ice."""
    return (past + error * rng.standard_normal(past.shape) * (past > 0)).clip(min=0).assign_attrs(units="m")


def quarters(runs):
    """(region, y, x): the ice's four quarters, round its centre of mass."""
    mean = runs.mean(["run", "time"])
    north, east = (mean[axis] > (mean * mean[axis]).sum() / mean.sum() for axis in "yx")
    return (2 * north + east).transpose("y", "x").values == np.arange(4)[:, None, None]


def forecasts(folder, runs, theta, observations, error):
    """For each observation: draws of theta, and of the last map (draw, y, x) with and without its update."""
    table = pd.DataFrame(theta).add_prefix("p")
    keys = {"preset": "quick", "dask.workers": 1, "parameters": {name: {"min": 0, "max": 1} for name in table}}
    keys |= {"quantities.thk.observation.error": error, "quantities.thk.observation.correlation": 0}
    keys |= {"validation.particles": DRAWS, "validation.proposals": 3000, "holdout.test": 0}
    if not (folder / "study.toml").exists():
        hpc_scdc.create_study(folder, {"thk": runs}, table, {"thk": observations[0]}, keys)
    observations[0].to_dataset(name="thk").to_netcdf(folder / "observed_thk.nc")
    for step in ("ingest", "train"):
        hpc_scdc.run(folder / "study.toml", step)
    study, world = load_study(folder / "study.toml", keys), World()
    trained = TrainedStudy(study, world)
    part, problem = trained.emulator.parts["thk"], trained.problem
    with silenced():
        timed = (TimedObservation.of_maps(part.quantity, each.time.values, each.values) for each in observations)
        modes = [modes_of(study, trained.stated("thk"), part.quantity, part.known, each) for each in timed]
    targets = [{name: seen.values for name, seen in each.observations.items()} for each in modes]
    stacked = {name: np.stack([each[name] for each in targets[:TARGETS_FOR_DISCREPANCY]]) for name in targets[0]}
    sampler = problem.sampler(targets[0], problem.allowing(stacked, trained.observations()[1], world), world)
    sampler.similarity.train(0, None)
    posterior = Validation(problem, {}, {}, study.validation).short_cut(sampler)
    for number, (own, target) in enumerate(zip(modes, targets, strict=True)):
        with silenced():
            points = posterior(target, rng := np.random.default_rng(number))[:DRAWS]
        found = Calibration(problem, target, sampler.similarity, None, points, world, [])
        ((stream, to_reality),) = map_forecasts(
            found, {"thk": part.quantity}, trained.whole_source, [], {"thk": own}, {}
        )
        drawn = stream.source.sample(points, rng)
        plain = replace(to_reality, gains={"thk": 0 * to_reality.gains["thk"]})
        yield found.draws, *(each(drawn, rng)["thk"][:, -1].numpy() for each in (to_reality, plain))


def scores(simulator, count, seed, error, since):
    (theta, runs), (truths, fresh) = histories(simulator, RUNS, 0), histories(simulator, count, seed)
    past = runs.time.sel(time=np.linspace(since or runs.time.values[0], 0, 5), method="nearest").values
    runs, rng = runs.sel(time=np.r_[past, runs.time[runs.time > 0]]), np.random.default_rng(seed)
    observed, regions, table = [observe(each.sel(time=past), error, rng) for each in fresh], quarters(runs), {}
    for arm, years in {"five maps": past, "last map": past[-1:]}.items():
        rows, seen = [], [each.sel(time=years).drop_vars("run", errors="ignore") for each in observed]
        drawn = forecasts(FOLDER / f"{simulator}_since_{past[0]:g}", runs, theta, seen, error)
        for (draws, maps, plain), truth, last in zip(drawn, truths, fresh.values[:, -1], strict=True):
            cells, volumes = (
                (last > 0) | maps.any(axis=0),
                [np.einsum("...yx,ryx->...r", m, regions, dtype=float) for m in (maps, last)],
            )
            rows.append(
                {
                    "parameters: CRPS": crps(draws, truth).mean(),
                    "cells: CRPS": crps(maps, last).mean(),
                    "cells: CRPS without the update": crps(plain, last).mean(),
                    "volumes: CRPS": crps(*volumes).mean() / regions.sum(axis=(1, 2)).mean(),
                    "parameters: cover": cover(draws, truth),
                    "cells: cover": cover(maps[:, cells], last[cells]),
                    "cells with ice: cover": cover(maps[:, last > 0], last[last > 0]) if last.any() else np.nan,
                    "volumes: cover": cover(*volumes),
                    "Brier score of ice": np.square((maps > 0).mean(axis=0) - (last > 0)).mean(),
                }
            )
        table[arm] = pd.DataFrame(rows).mean()
    return pd.DataFrame(table).assign(ratio=lambda each: each["five maps"] / each["last map"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("simulators", nargs="+", choices=["ice_sheet", "oggm"])
    parser.add_argument("--targets", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--error", type=float, default=10, help="The noise's sd, in m.")
    parser.add_argument("--since", type=float, help="The first observed year; by default the first of the runs.")
    given = parser.parse_args()
    for name in given.simulators:
        print(
            name,
            scores(name, given.targets, given.seed, given.error, given.since).round(4).to_string(),
            sep="\n",
            flush=True,
        )
