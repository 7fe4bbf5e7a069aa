"""Posteriors from an observed map of thickness: from fine runs, and from a few with many coarse ones.

    python -m benchmarks.levels.two_grids ice_sheet|oggm [--seed 7] [--targets 24] [--runs 150] [--few 15]

The targets are fresh fine runs with white noise. As in `scdc validate`, one network serves all of them, and each
posterior is the sampler's first stage. A run's cost is its measured processor time.
"""

import argparse
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import hpc_scdc
from benchmarks.histories.runs import SIMULATORS
from benchmarks.scoreboard.scores import against_truth, mean_of
from hpc_scdc.inference.validation import TARGETS_FOR_DISCREPANCY, Validation
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import silenced
from hpc_scdc.simulators.icesheet import geometry, model
from hpc_scdc.study import load_study
from hpc_scdc.study.simulator import SimulatorSettings
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.steps.observe import ensure_observations

FOLDER, ERROR = Path(__file__).parents[2] / "out" / "two_grids", 20.0
STUDY = """
output = "out"
preset = "quick"
dask.workers = 1
ensemble.table = "table.csv"
holdout.test = 0
validation = {{ particles = 300, proposals = 3000 }}
parameters = {{ {parameters} }}
{controls}
[quantities.thk]
files = "../runs/{{id}}.nc"
observation = {{ file = "observed.nc", error = {error}, correlation = 0, model_error = 0 }}
"""


@cache
def _sheet(mesh):
    """On a smaller grid a run costs much the same at any mesh."""
    settings, bed = SimulatorSettings(), geometry.synthetic_geometry(96, 64).coarsened(mesh)
    return model.prepare(bed, bed.box(settings.region_x, settings.region_y))


def ice_sheet(values, mesh):
    axes = {axis: (axis, getattr(_sheet(mesh).geometry, axis), {"units": "m"}) for axis in "yx"}
    return xr.DataArray(_sheet(mesh).run(values).thickness, axes, ("y", "x"), attrs={"units": "m"})


def oggm(values, mesh):
    from configs.oggm_ice_cap import simulate

    return simulate(**values, cells=80 // mesh + 1).thickness


MODELS = {"ice_sheet": (ice_sheet, 2), "oggm": (oggm, 4)}
"""Each with its coarse mesh."""


def simulated(folder, simulator, name, theta, mesh):
    """The rows of the table for these runs, which are made once and kept, with their seconds."""
    run, space = MODELS[simulator][0], ParameterSpace.of(SIMULATORS[simulator][1])
    rows = pd.DataFrame(theta, [f"{name}{k}" for k in range(len(theta))], space.names).assign(mesh=mesh, seconds=0.0)
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    every = space.table(theta).to_dict("records")
    run(every[0], mesh)  # Imports and compiling are no part of a run.
    for row, values in zip(rows.index, every, strict=True):
        if not (path := folder / "runs" / f"{row}.nc").exists():
            start, thickness = time.process_time(), run(values, mesh)
            thickness.to_dataset(name="thk").assign_attrs(seconds=time.process_time() - start).to_netcdf(path)
        rows.loc[row, "seconds"] = xr.load_dataset(path).seconds
    return rows


def scores(folder, rows, truths, maps, rng):
    folder.mkdir(exist_ok=True)
    rows.to_csv(folder / "table.csv", index_label="id")
    observed = [(each + ERROR * rng.standard_normal(each.shape) * (each > 0)).clip(min=0) for each in maps]
    observed[0].assign_attrs(units="m").to_netcdf(folder / "observed.nc")
    meshes = sorted(set(rows.mesh))
    text = STUDY.format(
        parameters=", ".join(f"{name} = {{ min = 0, max = 1 }}" for name in rows.columns[:-2]),
        controls=f"controls.mesh = {{ choices = {meshes}, best = 1 }}" * (len(meshes) > 1),
        error=ERROR,
    )
    (folder / "study.toml").write_text(text)
    for step in ("ingest", "train"):
        hpc_scdc.run(folder / "study.toml", step)
    study, world = load_study(folder / "study.toml"), World()
    ensure_observations(study)
    trained = TrainedStudy(study, world)
    problem, models = trained.problem, trained.observations()[1]
    (name,), targets = models, np.stack(observed).astype(np.float32)
    allowed = problem.allowing({name: targets[:TARGETS_FOR_DISCREPANCY]}, models, world)
    (sampler := problem.sampler({name: targets[0]}, allowed, world)).similarity.train(0, None)
    posterior, found = Validation(problem, {}, {}, study.validation).short_cut(sampler), []
    for target, truth, exact in zip(targets, truths, maps, strict=True):
        with silenced():
            draws = problem.parameters(posterior({name: target}, rng))
        drawn = problem.source.sample(truth[None], rng, 40)[name].numpy()
        icy = drawn.any(axis=0) | (exact.values > 0)
        found.append(against_truth(draws, truth, 1) | against_truth(drawn[:, icy], exact.values[icy], 1, "map: "))
    return mean_of(found) | {"CRPS: error": np.std([each["CRPS"] for each in found]) / len(found) ** 0.5}


def main(simulator, seed, targets, runs, few, arms):
    folder, mesh, size = FOLDER / f"{simulator}_{seed}", MODELS[simulator][1], len(SIMULATORS[simulator][1])
    made = partial(simulated, folder, simulator)

    def design(count):
        return qmc.LatinHypercube(size, rng=np.random.default_rng([seed, count])).random(count)

    truths = np.random.default_rng([seed, 0]).random((targets, size))
    maps = [xr.load_dataset(folder / "runs" / f"{run}.nc").thk for run in made("t", truths, 1).index]
    many, third, some = (made(f"f{n}_", design(n), 1) for n in (runs, runs // 3, few))
    coarse = made(f"c{mesh}_{few}_", np.vstack([design(few), design(2 * runs)]), mesh)
    coarse = coarse[some.seconds.sum() + coarse.seconds.cumsum() <= many.seconds.sum() / 3]
    tables = {"many": many, "both": pd.concat([some, coarse]), "few": some, "third": third}
    found = {}
    for arm in arms:
        rows = tables[arm]
        found[arm] = {"fine": sum(rows.mesh == 1), "coarse": sum(rows.mesh > 1), "seconds": rows.seconds.sum()}
        found[arm] |= scores(folder / arm, rows, truths, maps, np.random.default_rng(seed))
    print(pd.DataFrame(found).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulator", choices=MODELS)
    for option, default in {"seed": 7, "targets": 24, "runs": 150, "few": 15}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    parser.add_argument("--arms", nargs="+", default=["many", "both", "few", "third"])
    main(**vars(parser.parse_args()))
