"""Calibrations against a real map: on all of it, or on each half to predict the other.

    python -m benchmarks.model_error.real_maps configs/wais_observed.toml [--method NAME]... [--release FOLDER]
    python -m benchmarks.model_error.real_maps configs/greenland.toml --halves

Every method's draws are turned into maps by our emulator. Halves are scored on the cells where the runs differ.
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.model_error.wrong_worlds import GP, RELEASE, held
from hpc_scdc.arrays import in_pieces
from hpc_scdc.observations.preprocessor import as_observed
from hpc_scdc.observations.regions import halves
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import silenced
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.results.posterior import read_posterior
from hpc_scdc.workflow.steps.observe import ensure_observations

OURS = {"ours": {}, "paper weights": {"calibration.discrepancy_rule": "published"}}
DRAWS = 256


class RealMap:
    def __init__(self, path, release):
        self.path, self.study, self.release = Path(path).resolve(), load_study(path), release
        run_step(self.study, "train")
        ensure_observations(self.study)
        trained = TrainedStudy(self.study, World())
        self.problem, (observed, models) = trained.problem, trained.observations()
        ((self.name, self.observed),), (self.model,) = observed.items(), models.values()
        self.quantity, self.runs = self.model.quantity, self.problem.runs.of(self.name)
        self.fields = self.runs.read(self.runs.indices)

    def draws(self, method, label, observed):
        """In the unit cube."""
        if method == GP:
            return self.by_gp(observed)
        keys = {"calibration.name": f"{method} {label}"}
        if label != "whole":
            if not (file := self.study.folder.resolve() / f"{label}.nc").exists():
                self.quantity.variable((), observed).to_netcdf(file)
            keys |= {"observation.file": str(file), "observation.variable": self.name}
        study = load_study(self.path, keys | OURS.get(method, {}))
        if method == RELEASE:
            command = [sys.executable, "-m", "hpc_scdc", "calibrate", str(self.path)]
            subprocess.run([*command, *(f"--set={k}={v}" for k, v in keys.items())], cwd=self.release, check=True)
        else:
            run_step(study, "calibrate")
        draws, space = read_posterior(study.calibration_folder)
        return space.to_unit(draws)

    def by_gp(self, observed):
        from benchmarks.peers.gp_discrepancy import GpWithDiscrepancy

        noisy = self.model.error.added_to(torch.from_numpy(self.fields), torch.Generator().manual_seed(0)).numpy()
        maps, runs = map(self.quantity.working, (self.fields, noisy)), self.runs
        peer = GpWithDiscrepancy(runs.theta, *maps, runs.blocks, len(runs), np.isfinite(observed))
        draws, r_hat, _ = peer.posterior(self.quantity.working(observed), np.random.default_rng(0))
        print(f"R-hat {r_hat:.2f}")
        return draws

    def emulated(self, draws):
        rng = np.random.default_rng(0)
        pieces = in_pieces(rng.choice(draws, DRAWS), 32)
        return torch.cat([self.problem.source.sample(each, rng)[self.name] for each in pieces])

    def whole(self, draws):
        averages = self.quantity.averages(self.quantity.summarise([self.emulated(draws).numpy()]))
        scores = self.model.fit_scores(self.observed, averages)["unweighted"]
        each = ((self.emulated(draws).numpy() > 0) == (self.observed > 0))[:, np.isfinite(self.observed)].mean()
        return f"error {scores['mae']:.4g}; margin right {scores['binary_accuracy']:.1%}, in single draws {each:.1%}"

    def misfit(self, seen):
        """Inferred from one half, and carried to the other: nothing is known of where it is large there."""
        allowed = self.problem.allowing({self.name: seen[None]}, {self.name: self.model}, World())[self.name]
        maps = self.quantity.working(self.fields)
        return replace(allowed.misfit, departures=maps - maps.mean(axis=0), envelope=np.ones(seen.shape, np.float32))

    def left_out(self, draws, cells, misfit=None):
        fields, truth = self.emulated(draws), self.quantity.working(self.observed).ravel()[cells]
        error = np.abs(self.quantity.working(fields).mean(dim=0).numpy().ravel()[cells] - truth).mean()
        noisy = as_observed(fields, self.quantity, self.model.error, misfit, torch.Generator().manual_seed(0))
        return f"error {error:.3f}, covered {held(noisy.flatten(1).numpy()[:, cells], truth).mean():.1%}"

    def by_halves(self, method, prior):
        cells = np.flatnonzero(np.isfinite(self.observed) & (self.fields.std(axis=0) > 0))
        parts, intervals = halves(cells, self.quantity.grid), []
        for number, (own, other) in enumerate([parts, parts[::-1]]):
            seen = np.full_like(self.observed, np.nan)
            seen.flat[own] = self.observed.flat[own]
            with silenced():
                draws = self.draws(method, f"half{number}", seen)
            intervals.append(np.quantile(draws, [0.05, 0.95], axis=0))
            misfit = self.misfit(seen) if method == "ours" else None
            print(
                f"{method}, half {number}: {self.left_out(draws, other, misfit)}; prior {self.left_out(prior, other)}"
            )
        low, high = np.moveaxis(intervals, 1, 0)
        overlap = low.max(axis=0) <= high.min(axis=0)
        print(f"{method}: {overlap.sum()} of {len(overlap)} intervals overlap; mean width {(high - low).mean():.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--halves", action="store_true")
    parser.add_argument("--method", choices=[*OURS, GP, RELEASE], action="append", help="By default, all.")
    parser.add_argument("--release", type=Path, help="A checkout of 08ee703.")
    arguments = parser.parse_args()
    real = RealMap(arguments.study, arguments.release)
    prior = real.problem.prior.sample(4000, np.random.default_rng(0))
    print(f"prior: {real.whole(prior)}")
    for method in arguments.method or [*OURS, GP, *([RELEASE] if arguments.release else [])]:
        if arguments.halves:
            real.by_halves(method, prior)
        else:
            print(f"{method}: {real.whole(real.draws(method, 'whole', real.observed))}", flush=True)


if __name__ == "__main__":
    main()
