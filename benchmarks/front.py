"""What the convolutions and their retraining buy, where linear features must fail.

    python -m benchmarks.front [--targets 100] [--retrained 6] [--emulated]

Two parameters place and tilt a sharp ice front, and two set the size and the grain of random roughness. Error is
that of the posterior mean over the prior's sd.
"""

import argparse
import copy
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import gaussian_filter
from scipy.stats import qmc

import hpc_scdc
from benchmarks import lone
from benchmarks.peers import ridge
from hpc_scdc.inference.sampler import posterior_draws
from hpc_scdc.io.grid import Grid
from hpc_scdc.parallel.devices import claim
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.progress import silenced
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.study import load_study
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.workflow.problem import TrainedStudy

NAMES = ("position", "tilt", "roughness", "grain")
SHAPE, ERROR, RUNS = (24, 24), 10.0, 300
MODEL = MapObservationModel(Map("h", "m", Grid.of_shape(SHAPE)), np.ones(SHAPE, np.float32), ObservationError(ERROR))


def simulate(theta, rng):
    y, x = np.meshgrid(*(np.linspace(0, 1, side) for side in SHAPE), indexing="ij")
    position, tilt, size, grain = theta.T[:, :, None, None]
    noise = np.stack([gaussian_filter(rng.standard_normal(SHAPE), 0.4 + each, mode="wrap") for each in grain.ravel()])
    rough = 20 * 6**size * noise / noise.std(axis=(1, 2), keepdims=True)
    return np.float32((x < 0.45 + 0.4 * position + 0.5 * (tilt - 0.5) * (y - 0.5)) * (1000 + rough))


def observe(fields, rng):
    return MODEL.error.added_to(
        torch.from_numpy(fields), torch.Generator().manual_seed(int(rng.integers(2**31)))
    ).numpy()


def problem_of(theta, fields, **siamese):
    return lone.problem_of(MODEL.quantity, lone.Source(simulate, True), theta, fields, SiameseSettings(**siamese))


def untrained(problem):
    """No weight is trained by gradients; the linear path and the head's regression remain."""
    return replace(problem, siamese=problem.siamese.model_copy(update={"steps": 0, "retraining_steps": 0}))


def first_stages(problem, targets, particles=300):
    posterior = lone.short_cut(problem, MODEL, particles, targets[0])
    return np.stack([posterior(target, np.random.default_rng(number)) for number, target in enumerate(targets)])


def figures(draws, truths):
    errors = np.sqrt(np.square(draws.mean(axis=1) - truths).mean(axis=0)) / UNIFORM_SD
    inside = np.abs((draws < truths[:, None]).mean(axis=1) - 0.5) < 0.45
    return dict(zip(NAMES, errors, strict=True)) | {
        "error": errors.mean(),
        "sd": draws.std(axis=1).mean() / UNIFORM_SD,
        "90 % cover": inside.mean(),
    }


def retraining(problem, centres, rng, nearby=20):
    """A network is retrained on one target, and judged on fresh ones that are drawn from that target's posterior."""
    draws, truths = {"first stage": [], "retrained": []}, []
    for centre in centres:
        sampler = problem.sampler({lone.NAME: centre}, {lone.NAME: MODEL}, World())
        sampler.similarity.train(0, None)
        networks = {"first stage": replace(sampler, similarity=copy.deepcopy(sampler.similarity))}
        theta = posterior_draws(sampler.run(), nearby, 0)
        networks["retrained"], targets = sampler, observe(simulate(theta, rng), rng)
        for name, network in networks.items():
            posterior = lone.short_cut(problem, MODEL, 300, sampler=network)
            draws[name] += [posterior(target, rng) for target in targets]
        truths.append(theta)
    return {f"nearby targets, {name}": figures(np.stack(each), np.concatenate(truths)) for name, each in draws.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=100)
    parser.add_argument("--retrained", type=int, default=4, help="Whole calibrations, to judge the retraining.")
    parser.add_argument("--emulated", action="store_true", help="Call the simulator only for the ensemble's runs.")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    claim(World())
    rng = np.random.default_rng(arguments.seed)
    theta, truths = qmc.LatinHypercube(len(NAMES), rng=rng).random(RUNS), rng.random((arguments.targets, len(NAMES)))
    fields, targets = simulate(theta, rng), observe(simulate(truths, rng), rng)
    copies = np.stack([observe(fields, rng).reshape(RUNS, -1) for _ in range(4)])
    peer = ridge.posteriors(copies[1:], theta, np.arange(RUNS), copies[0], targets.reshape(len(targets), -1))
    rows, problem = {"ridge": figures(peer, truths)}, problem_of(theta, fields)
    with silenced(), tempfile.TemporaryDirectory() as folder:
        if arguments.emulated:
            stated = {
                "parameters": {name: {"min": 0, "max": 1} for name in NAMES},
                "holdout.test": 0,
                "dask.workers": 1,
            }
            study = hpc_scdc.create_study(
                folder, fields, pd.DataFrame(theta, columns=NAMES), overrides=stated | {"preset": "quick"}
            )
            for step in ("ingest", "train"):
                hpc_scdc.run(study, step)
            problem = replace(TrainedStudy(load_study(study), World()).problem, siamese=problem.siamese)
        rows["ours"] = figures(first_stages(problem, targets), truths)
        rows["ours, untrained"] = figures(first_stages(untrained(problem), targets), truths)
        if arguments.retrained:
            rows |= retraining(problem, targets[: arguments.retrained], rng)
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
