"""Full calibrations against observations from worlds that the ensemble gets wrong, and from the right one.

    python -m benchmarks.model_error.wrong_worlds configs/wais_wrong.toml [--develop] [--beside CHECKOUT]...

`--develop` takes the kinds of error that the method was developed on, and other targets from the right world.
Every calibration is kept, so the benchmark can be stopped. The CRPS is in units of the prior's or the runs' sd.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.stats import qmc

import hpc_scdc
from benchmarks.model_error.worlds import DEVELOPED_ON, REPORTED_ON, SEVERITIES, Worlds
from benchmarks.scoreboard.scores import against_truth
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.study import load_study
from hpc_scdc.tensors import torch_generator

ROOT = Path(__file__).parents[2]
FORECASTS, OBSERVATION = ("volume", "sea_level"), "quantities.thickness.observation"
ALARMS = {"model_error", "observations_conflict", "conflict_remains", "observation_unlike_ensemble"}


def by_checkout(checkout, steps, jobs):
    """Run each (study, step, keys), dealt round some processes of one thread."""

    def work(own):
        command = [sys.executable, "-m", "benchmarks.model_error.worker", str(checkout)]
        lines, threads = "\n".join(json.dumps(each, default=str) for each in own), {"OMP_NUM_THREADS": "1"}
        subprocess.run(command, input=lines, text=True, cwd=ROOT, check=True, env=os.environ | threads)

    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(work, [steps[job::jobs] for job in range(min(jobs, len(steps)))]))


class Bench:
    def __init__(self, path, jobs):
        self.study, self.jobs = load_study(path), jobs
        made = [hpc_scdc.run(path, step) for step in ("simulate", "ingest")][-1] / "simulations"
        self.folder, self.space = self.study.folder.resolve() / "worlds", Ensemble.open(self.study.ensemble_store).space
        table = pd.read_csv(made / "parameters.csv", index_col="id")
        self.runs = xr.concat([xr.load_dataset(made / "runs" / f"run_{run}.nc") for run in table.index], "run")
        self.runs.thickness.attrs.pop("grid_mapping", None)
        self.ends = {name: self.runs[name].values[:, -1] for name in FORECASTS}
        self.theta = self.space.to_unit(table[self.space.names].to_numpy())
        self.stated = self.study.quantities["thickness"].observation.model_dump(include={"error", "correlation"})
        cells = self.stated["correlation"] * 1000 / abs(float(self.runs.x[1] - self.runs.x[0]))
        self.error = ObservationError(self.stated["error"], lengths=(cells, cells))
        self.folder.mkdir(exist_ok=True)

    @cached_property
    def worlds(self):
        variance = self.runs.thickness.var("run").values
        return Worlds(self.study, float(np.sqrt(variance[variance > 0].mean())))

    def target(self, kind, severity, number, count, seed):
        """Its file: the observed thickness, with the truth in its attributes."""
        path = self.folder / f"{kind}_{severity}_{seed}_{number}_of_{count}.nc"
        if not path.exists():
            key = [seed, *f"{kind} {severity}".encode()]
            theta = qmc.LatinHypercube(len(self.space), rng=np.random.default_rng(key)).random(count)[number]
            values = dict(zip(self.space.names, self.space.from_unit(theta), strict=True))
            run = self.worlds.run(kind, severity, values, rng := np.random.default_rng([*key, number]))
            seen = self.error.added_to(torch.from_numpy(run.thickness)[None], torch_generator(rng))[0].numpy()
            truth = {"kind": kind, "theta": theta} | {name: getattr(run, name)[-1] for name in FORECASTS}
            observed = self.runs.thickness.isel(run=0, drop=True).copy(data=seen).to_dataset().assign_attrs(truth)
            observed.to_netcdf(scratch := path.with_suffix(".part"))
            scratch.rename(path)
        return path

    def by_us(self, checkout, targets, label="", keys=lambda target: {}):
        """Each target's draws, forecasts and summary."""
        if not (study := self.folder / checkout.name / "study.toml").exists():
            outputs = {"thickness": self.runs.thickness} | {name: self.ends[name] for name in FORECASTS}
            settings = {"parameters": {name: {"min": 0, "max": 1} for name in self.space.names}, "dask.workers": 1}
            settings |= {"output": ".", "preset": self.study.preset, "holdout.test": 0}
            hpc_scdc.create_study(
                study.parent, outputs, pd.DataFrame(self.theta, columns=self.space.names), None, settings
            )
        by_checkout(checkout, [(study, step) for step in ("ingest", "train")], 1)
        folders = {target: study.parent / "calibrations" / (target.stem + label) for target in targets}
        steps = [
            (
                study,
                "calibrate",
                {"calibration.name": own.name, OBSERVATION: self.stated | {"file": target}} | keys(target),
            )
            for target, own in folders.items()
            if not (own / "summary.json").exists()
        ]
        by_checkout(checkout, steps, self.jobs)
        found = {target: hpc_scdc.load_posterior(own) for target, own in folders.items()}
        return {
            target: (each.draws.to_numpy(), {n: each.predictions[n].values for n in FORECASTS}, each.summary)
            for target, each in found.items()
        }

    def by_prior(self, targets):
        draws = np.random.default_rng(0).random((4000, len(self.space)))
        return dict.fromkeys(targets, (draws, self.ends, {}))

    def by_gp(self, targets):
        from benchmarks.peers.gp_discrepancy import GpWithDiscrepancy

        fields, rng, found = self.runs.thickness.values, np.random.default_rng(0), {}
        noisy = self.error.added_to(torch.from_numpy(fields), torch_generator(rng)).numpy()
        peer = GpWithDiscrepancy(self.theta, fields, noisy, np.arange(len(fields)), len(fields), np.isfinite(fields[0]))
        forecasters = {name: peer.forecaster(self.ends[name]) for name in FORECASTS}
        for target in targets:
            draws, r_hat, _ = peer.posterior(xr.load_dataset(target)["thickness"].values, rng)
            found[target] = (
                draws,
                {name: each(draws, rng) for name, each in forecasters.items()},
                {"converged": r_hat < 1.1},
            )
        return found

    def scored(self, found):
        """A row for each target."""
        rows, spreads = [], [self.ends[name].std() for name in FORECASTS]
        for target, (draws, forecasts, summary) in found.items():
            truth = xr.load_dataset(target).attrs
            given = np.column_stack(list(forecasts.values())), np.array([truth[name] for name in FORECASTS]), spreads
            row = {"kind": truth["kind"], **against_truth(draws, truth["theta"], UNIFORM_SD)}
            row |= against_truth(*given, "forecasts' ") | {"converged": summary.get("converged", True)}
            rows.append(row | {"warned": any(each["code"] in ALARMS for each in summary.get("warnings", ()))})
        return pd.DataFrame(rows)

    def show(self, method, found):
        rows = self.scored(found).set_index("kind").astype(float)
        table, wrong = rows.groupby("kind").mean(), rows[rows.index != "right"]
        if len(wrong):
            table.loc[f"all {len(wrong)} wrong"], table.loc["its standard error"] = wrong.mean(), wrong.sem()
        print(f"\n{method}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)

    def show_stated(self, found):
        """Calibrate again with the model error that the summary gave, and compare the widths of the intervals."""
        stated = self.by_us(
            ROOT,
            list(found),
            " stated",
            lambda target: {f"{OBSERVATION}.model_error": found[target][2]["observation"]["model_error"]},
        )
        ratios = np.array([widths(*stated[each][:2]) / widths(*found[each][:2]) for each in found])
        print(
            f"\nStated over inferred: {ratios.size} intervals of {len(found)} targets, from {ratios.min():.2f} to "
            f"{ratios.max():.2f}, with {(abs(ratios - 1) <= 0.2).mean():.0%} of them within 20 %"
        )


def widths(draws, forecasts):
    return np.ptp(np.quantile(np.column_stack([draws, *forecasts.values()]), [0.05, 0.95], axis=0), axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    parser.add_argument("--develop", action="store_true")
    parser.add_argument("--beside", type=Path, action="append", default=[], help="Another checkout.")
    parser.add_argument("--each", type=int, default=6, help="Targets of each kind and severity.")
    parser.add_argument("--right", type=int, default=20, help="Targets from the right world.")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    bench, seed, count = Bench(arguments.study, arguments.jobs), int(not arguments.develop), arguments.each
    cases = list(product(REPORTED_ON if seed else DEVELOPED_ON, SEVERITIES))
    wrong = [bench.target(*case, number, count, seed) for number in range(count) for case in cases]
    right = [bench.target("right", "none", number, arguments.right, seed) for number in range(arguments.right)]
    bench.show("The prior", bench.by_prior(wrong + right))
    bench.show("This checkout", ours := bench.by_us(ROOT, wrong + right))
    bench.show("With discrepancy off", bench.by_us(ROOT, right, " off", lambda _: {"calibration.discrepancy": False}))
    bench.show_stated(first := {each: ours[each] for each in wrong[: len(cases)]})
    for checkout in arguments.beside:
        bench.show(checkout, bench.by_us(checkout.resolve(), wrong))
    # The peer's chains take minutes a target, so it gets the first of each kind and severity.
    bench.show("This checkout, on the peer's targets", first)
    bench.show("A Gaussian process with a discrepancy term", bench.by_gp(first))


if __name__ == "__main__":
    main()
