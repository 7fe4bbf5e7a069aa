"""Full calibrations against observations from worlds that the ensemble gets wrong, and from the right one.

    python -m benchmarks.model_error.wrong_worlds configs/wais_wrong.toml [--develop] [--method NAME]...
        [--release FOLDER]

`--develop` takes the kinds of error that the method was developed on, and other targets from the right world.
`--release` names a checkout of 08ee703. Every result is kept, so the benchmark can be stopped, and run twice at once.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from filelock import FileLock, Timeout
from scipy.stats import qmc

from benchmarks.model_error.worlds import DEVELOPED_ON, REPORTED_ON, SEVERITIES, Worlds
from hpc_scdc.forecast.predictions import Forecast
from hpc_scdc.inference.calibration import calibrate
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.progress import silenced
from hpc_scdc.study import load_study
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.steps.observe import ensure_observations

FORECASTS = ("volume", "sea_level")
OURS = {
    "ours": {},
    "discrepancy off": {"calibration.discrepancy": False},
    "paper weights": {"calibration.discrepancy_rule": "published"},
}
GP, RELEASE = "GP with discrepancy", "08ee703"
ALARMS = {
    "model_error",
    "observations_conflict",
    "conflict_remains",
    "observation_unlike_ensemble",
    "weights_discard_map",
}


class Bench:
    def __init__(self, path, release):
        self.path, self.study, self.release = path, load_study(path), release
        for step in ("simulate", "ingest", "train"):
            run_step(self.study, step)
        self.trained, self.folder = TrainedStudy(self.study, World()), self.study.folder / "worlds"
        self.space, self.runs = self.trained.ensemble.space, self.trained.problem.runs
        self.error = self.trained.validation().disturbances["thickness"].stated.error
        self.stated = self.study.quantities["thickness"].observation.model_dump(include={"error", "correlation"})
        self.folder.mkdir(exist_ok=True)

    @cached_property
    def worlds(self):
        return Worlds(self.study)

    def target(self, kind, severity, number, count, seed):
        """Its file: the observed thickness, with the truth in its attributes."""
        path = self.folder / f"{kind}_{severity}_{seed}_{number}_of_{count}.nc"
        if not path.exists():
            key = [seed, *f"{kind} {severity}".encode()]
            theta = qmc.LatinHypercube(len(self.space), rng=np.random.default_rng(key)).random(count)[number]
            values = dict(zip(self.space.names, self.space.from_unit(theta), strict=True))
            run = self.worlds.run(kind, severity, values, rng := np.random.default_rng([*key, number]))
            seen = self.error.added_to(torch.from_numpy(run.thickness)[None], torch_generator(rng))[0].numpy()
            gap = run.thickness - (usual := self.worlds.sheet.run(values).thickness)
            truth = {"theta": theta, "gap": np.sqrt(np.square(gap[usual > 0]).mean())}
            truth |= {name: getattr(run, name)[-1] for name in FORECASTS}
            observed = self.trained.problem.quantities["thickness"].variable((), seen)
            observed.assign_attrs(truth).to_netcdf(scratch := path.with_suffix(f".{os.getpid()}"))
            scratch.rename(path)
        return path

    def by_us(self, method, target):
        own = {"calibration.name": f"{method} {target.stem}"}
        own["quantities.thickness.observation"] = self.stated | {"file": str(target.resolve()), "run": None}
        study = load_study(self.path, OURS[method] | own)
        with silenced():
            ensure_observations(study)
            trained = TrainedStudy(study, World())
            found = calibrate(trained.problem, *trained.observations(), World())
            forecasts = {name: each[:, -1] for name, each in Forecast.of(found).posterior.items()}
        return found.draws, forecasts, *verdicts(found.summary())

    def by_release(self, target):
        folder, lines = self.folder / RELEASE, release_study(self.study, self.space)
        lines += ["[projection]", 'table = "outcomes.csv"', "[calibration]", f'name = "{target.stem}"', "[observation]"]
        lines += [f'file = "{target.resolve()}"', *(f"{key} = {value}" for key, value in self.stated.items())]
        folder.mkdir(exist_ok=True)
        (study := folder / f"{target.stem}.toml").write_text("\n".join(lines))

        def run(*steps):
            for step in steps:
                command = [sys.executable, "-m", "hpc_scdc", step, str(study.resolve())]
                subprocess.run(command, cwd=self.release, check=True, capture_output=True)

        with FileLock(folder / "training.lock"):
            if not (table := folder / "outcomes.csv").exists():
                run("ingest", "train")
                ensemble = self.trained.ensemble
                ends = {name: ensemble.arrays[name].read(range(len(ensemble)))[:, -1] for name in FORECASTS}
                pd.DataFrame({"id": ensemble.ids} | ends).to_csv(table, index=False)
        run("calibrate", "project")
        own = folder / "calibrations" / target.stem
        draws = self.space.to_unit(pd.read_csv(own / "posterior.csv")[self.space.names].to_numpy())
        return draws, pd.read_csv(own / "projection.csv"), *verdicts(json.loads((own / "summary.json").read_text()))

    @cached_property
    def gp(self):
        from benchmarks.peers.gp_discrepancy import GpWithDiscrepancy

        fields = self.runs.readers["thickness"](self.runs.indices)
        noisy = self.error.added_to(torch.from_numpy(fields), torch.Generator().manual_seed(0)).numpy()
        peer = GpWithDiscrepancy(self.runs.theta, fields, noisy, self.runs.blocks, len(fields), np.isfinite(fields[0]))
        return peer, {name: peer.forecaster(self.runs.readers[name](self.runs.indices)[:, -1]) for name in FORECASTS}

    def by_gp(self, target):
        (peer, forecasters), rng = self.gp, np.random.default_rng(0)
        draws, r_hat, chance = peer.posterior(xr.load_dataset(target)["thickness"].values, rng)
        return draws, {name: each(draws, rng) for name, each in forecasters.items()}, chance > 0.5, r_hat < 1.1

    def scored(self, method, target):
        """None while another process works on it."""
        path = self.folder / f"{target.stem} {method}.json"
        try:
            with FileLock(path.with_suffix(".lock"), timeout=0):
                if not path.exists():
                    path.write_text(json.dumps(self._scored(method, target)))
        except Timeout:
            return None
        return json.loads(path.read_text())

    def _scored(self, method, target):
        ways = {GP: self.by_gp, RELEASE: self.by_release}
        draws, forecasts, alarm, converged = ways[method](target) if method in ways else self.by_us(method, target)
        truth = xr.load_dataset(target).attrs
        row = {"alarm": bool(alarm), "converged": bool(converged), "gap": float(truth["gap"])}
        row |= {"errors": ((draws.mean(axis=0) - truth["theta"]) / UNIFORM_SD).tolist()}
        row |= {"held": held(draws, truth["theta"]).tolist(), "width": float(draws.std(axis=0).mean() / UNIFORM_SD)}
        for name in FORECASTS:
            spread = self.runs.readers[name](self.runs.indices)[:, -1].std()
            row |= {
                name: bool(held(forecasts[name], truth[name])),
                f"{name} width": float(np.std(forecasts[name]) / spread),
            }
        return row


def release_study(study, space):
    """The lines of a study of the same runs' thickness, as 08ee703 reads them."""
    runs = study.simulations_folder.resolve()
    lines = ['output = "."', f'preset = "{study.preset}"', "[ensemble]", 'variable = "thickness"']
    lines += [f'files = "{runs}/runs/run_{{id}}.nc"', f'table = "{runs}/parameters.csv"', "[parameters]"]
    return lines + [f'{p.name} = {{min = {p.min}, max = {p.max}, scale = "{p.scale}"}}' for p in space.parameters]


def verdicts(summary):
    return bool(ALARMS & {each["code"] for each in summary["warnings"]}), summary["converged"]


def held(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low <= truth) & (truth <= high)


def figures(rows):
    cover = np.mean(rows["held"].tolist(), axis=0)
    error = np.sqrt(np.square(rows["errors"].tolist()).mean(axis=0)).mean()
    found = {"targets": len(rows), "error": error, "cover": cover.mean(), "lowest": cover.min()}
    return pd.Series(
        found | rows.drop(columns=["held", "errors", "kind", "severity"], errors="ignore").mean().to_dict()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--develop", action="store_true")
    parser.add_argument("--method", choices=[*OURS, GP, RELEASE], action="append", help="By default, all.")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--each", type=int, default=10, help="Targets of each kind and severity.")
    parser.add_argument("--right", type=int, default=20, help="Targets from the right world.")
    parser.add_argument("--share", type=float, default=1, help="Use only the first of the targets of each case.")
    arguments = parser.parse_args()
    bench, seed = Bench(arguments.study, arguments.release), int(not arguments.develop)
    cases = [(*each, arguments.each) for each in product(REPORTED_ON if seed else DEVELOPED_ON, SEVERITIES)]
    for method in arguments.method or [*OURS, GP, *([RELEASE] if arguments.release else [])]:
        found = []
        for kind, severity, count in [*cases, ("right", "none", arguments.right)]:
            for number in range(round(arguments.share * count)):
                if row := bench.scored(method, bench.target(kind, severity, number, count, seed)):
                    found.append(row | {"kind": kind, "severity": severity})
        rows = pd.DataFrame(found)
        groups = {"all wrong": rows[rows.kind != "right"], **dict(list(rows.groupby("severity")))}
        groups |= {" ".join(key): each for key, each in rows.groupby(["kind", "severity"]) if key[0] != "right"}
        table = pd.DataFrame({name: figures(each) for name, each in groups.items() if len(each)}).T
        print(method, table.to_string(float_format="{:.3f}".format), sep="\n", flush=True)


if __name__ == "__main__":
    main()
