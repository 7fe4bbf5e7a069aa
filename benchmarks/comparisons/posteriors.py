"""Our posteriors and each peer's, for the same fresh runs as targets, clean and disturbed.

    python -m benchmarks.comparisons.posteriors configs/wais_coarse.toml configs/wais_fresh.toml [METHOD]...

Ours are `validate`'s short cut; `full` is whole calibrations. For disturbed targets a peer learns from the runs
with the stated noise added, and is tuned on runs that have the bias too. "Our features" are the encoder's outputs
for real runs that it was not fitted to. Dear methods get only the first targets. All draws are kept in the
study's output folder, so the benchmark can be stopped and repeated.
"""

import argparse
import time
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from benchmarks.comparisons.emulators import Runs, fitted_peer
from benchmarks.peers import gp_mcmc, ridge
from hpc_scdc.arrays import nest, unnest
from hpc_scdc.diagnostics.coverage import assess
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.inference.calibration import calibrate
from hpc_scdc.inference.tempered import TemperedSampler
from hpc_scdc.inference.validation import CASES, TARGETS_FOR_DISCREPANCY
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import silenced
from hpc_scdc.storage.arrays import read_arrays, write_arrays
from hpc_scdc.study import load_study
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.problem import TrainedStudy

NOISY_COPIES = 3
PARTICLES = 400


class Case:
    def __init__(self, study, fresh, name):
        self.name, self.runs, self.cache = name, Runs(study), study.folder / "peers"
        self.validation, self.quantity = TrainedStudy(study, World()).validation(), fresh.first.quantity.name
        self.problem, self.model = self.validation.problem, self.validation.told(name)[self.quantity]
        self.observed = [
            self.validation.observed(name, {self.quantity: each}, np.random.default_rng(i))
            for i, each in enumerate(fresh.first.read(range(len(fresh))))
        ]
        self.targets = np.stack([each[self.quantity] for each in self.observed])

    @cached_property
    def sampler(self):
        path, some = self.cache / f"network_{self.name}.safetensors", self.targets[:TARGETS_FOR_DISCREPANCY]
        models = self.problem.allowing({self.quantity: some}, {self.quantity: self.model}, World())
        sampler = self.problem.sampler({self.quantity: some[0]}, models, World())
        network = sampler.similarity
        if path.exists():
            saved = read_arrays(path, "part")[0]
            network.restore(unnest("fixed", saved), unnest("saved", saved))
        else:
            network.train(0, None)
            write_arrays(path, "part", nest("fixed", network.fixed()) | nest("saved", network.save()), {})
        return sampler

    @cached_property
    def features(self):
        """The real runs' parameters, and our features of them (run, feature) and of the targets."""
        network = self.sampler.similarity
        real, targets = network.points.real, network.encode({self.quantity: torch.from_numpy(self.targets)})
        return network.points.theta[real], network.summaries(real)[:, 1], targets

    def emulated_features(self, theta, rng):
        fields = self.problem.source.sample(theta, rng)[self.quantity]
        return self.sampler.similarity.encode({self.quantity: self.model.error.added_to(fields, torch_generator(rng))})

    @cached_property
    def maps(self):
        """Flat: which cells are used, copies of the runs to learn from, the runs as targets look, and the targets."""
        runs, generator = self.runs, torch.Generator().manual_seed(0)
        fields, error = runs.ensemble.first.read(runs.seen), self.model.error
        used = (np.nanstd(fields, axis=0) > 0).ravel()
        copies = [
            error.added_to(torch.from_numpy(fields), generator) for _ in range(1 if error.exact else NOISY_COPIES)
        ]
        seen = [self.validation.target(self.name, run)[self.quantity] for run in runs.seen]
        *copies, seen, targets = (np.nan_to_num(runs.flat(maps)[:, used]) for maps in (*copies, seen, self.targets))
        return used, np.stack(copies), seen, targets


def ours(case, count):
    settings = case.validation.settings.model_copy(update={"particles": PARTICLES})
    posterior = replace(case.validation, settings=settings).short_cut(case.sampler)
    return np.stack([posterior(each, np.random.default_rng(i)) for i, each in enumerate(case.observed[:count])])


def without_emulator(case, count):
    """The guide alone."""
    settings = case.problem.settings.model_copy(update={"particles": PARTICLES})
    networks = (case.sampler.similarity.observing(each) for each in case.observed[:count])
    samplers = (TemperedSampler(each, case.problem.prior, settings, i, World()) for i, each in enumerate(networks))
    return np.stack([sampler.theta(sampler.guided(0)["points"]) for sampler in samplers])


def full(case, count):
    told = case.validation.told(case.name)
    return np.stack([calibrate(case.problem, each, told, World()).draws for each in case.observed[:count]])


def by_ridge(case, count):
    runs, (_, copies, seen, targets) = case.runs, case.maps
    return ridge.posteriors(copies, runs.theta[runs.seen], runs.split.blocks[runs.seen], seen, targets[:count])


def by_gp_mcmc(case, count):
    runs, (used, _, seen, targets) = case.runs, case.maps
    given = (len(runs.split.train), runs.split.blocks[runs.seen], used, seen, targets[:count])
    return gp_mcmc.posteriors(fitted_peer(runs)[0], *given, np.random.default_rng(0))


def by_sbi_on_our_features(case, count):
    from benchmarks.peers import npe

    theta, real, targets = case.features
    return npe.posteriors(theta, real, targets[:count])


def by_sbi_with_its_embedding(case, count):
    from benchmarks.peers import npe

    # One noisy copy: with more, sbi's own split would stop its training on runs that it has seen.
    runs, (_, copies, _, targets) = case.runs, case.maps
    return npe.on_fields(runs.theta[runs.seen], copies[0], targets[:count])


def by_abc_on_real_runs(case, count):
    """No emulator and no sampler: regression adjustment of the runs themselves."""
    from benchmarks.peers import abc_smc

    theta, real, targets = case.features
    return abc_smc.on_table(theta, real, targets[:count])


def by_pyabc(case, count, fields=2500):
    from benchmarks.peers import abc_smc

    (theta, _, targets), rng = case.features, np.random.default_rng(0)
    given = (lambda point: case.emulated_features(point[None], rng)[0], theta.shape[1], rng, fields)
    return np.stack([abc_smc.posterior(each, *given) for each in targets[:count]])


METHODS = {
    "ours": (ours, None),
    "without-emulator": (without_emulator, None),
    "ridge": (by_ridge, None),
    "abc-on-runs": (by_abc_on_real_runs, None),
    "sbi-features": (by_sbi_on_our_features, None),
    "sbi-embedding": (by_sbi_with_its_embedding, None),
    "gp-mcmc": (by_gp_mcmc, 12),
    "pyabc": (by_pyabc, 6),
    "full": (full, 2),
}


def draws_of(case, method):
    path, (draw, count) = case.cache / f"{method}_{case.name}.npz", METHODS[method]
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        start = time.process_time()
        with silenced():
            np.savez(path, draws=draw(case, count), seconds=time.process_time() - start)
    return np.load(path)


def figures(draws, ours, truths):
    """The pooled figures, and our error over theirs with a 90 % interval from resampling the targets."""
    rng, count = np.random.default_rng(0), len(draws)
    found = assess(draws, truths[:count], np.arange(count), rng)
    weights = np.vstack([np.ones(count), rng.multinomial(count, np.full(count, 1 / count), 2000)])
    mine, theirs = (
        np.sqrt(weights @ np.square(d[:count].mean(axis=1) - truths[:count])).mean(axis=1) for d in (ours, draws)
    )
    low, high = np.quantile(mine / theirs, [0.05, 0.95])
    return {
        "targets": count,
        "error": found["pooled"]["error"],
        "contraction": found["pooled"]["contraction"],
        "90 % cover": found["pooled"]["coverage"]["90"]["value"],
        "lowest": min(each["coverage"]["90"]["value"] for each in found["parameters"]),
        "ours over this": f"{mine[0] / theirs[0]:.2f} ({low:.2f} to {high:.2f})",
    }


def fresh_runs(path):
    for step in ("simulate", "ingest"):
        run_step(study := load_study(path), step)
    return Ensemble.open(study.ensemble_store)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="One with a trained emulator.")
    parser.add_argument("fresh", help="One whose runs are the targets.")
    parser.add_argument("method", nargs="*", default=list(METHODS))
    arguments = parser.parse_args()
    study, fresh, rows = load_study(arguments.study), fresh_runs(arguments.fresh), {}
    for case in (Case(study, fresh, name) for name in CASES):
        own, truths = draws_of(case, "ours")["draws"], case.problem.prior.space.to_unit(fresh.parameters)
        for method in arguments.method:
            found = draws_of(case, method)
            rows[case.name, method] = figures(found["draws"], own, truths) | {"seconds": float(found["seconds"])}
    print(pd.DataFrame(rows.values(), rows.keys()).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
