"""Posteriors for runs whose truth is known: as they are, and disturbed like a real observation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, concatenate
from hpc_scdc.diagnostics.forecasts import against_truth
from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.calibration import Observed, Problem, Siamese, calibrate
from hpc_scdc.inference.predictive import Predictive
from hpc_scdc.inference.sampler import NOTHING_FINITE, Sampler
from hpc_scdc.inference.tempered import TemperedSampler
from hpc_scdc.inference.weights import resample
from hpc_scdc.observations.measured import Models, measured
from hpc_scdc.observations.model import Disturbance
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log, silenced, track
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.similarity.published.similarity import PublishedSimilarity
from hpc_scdc.study.method import ValidationSettings

CASES = ("clean", "disturbed")
TARGETS_FOR_DISCREPANCY = 8  # Their misfits are pooled.
Posterior = Callable[[Observed, np.random.Generator], np.ndarray]
"""From observations to draws of all that the sampler moves, on one rank alone."""
_FORECAST_DRAWS = 200  # They place the truth to a few per cent.


@dataclass(frozen=True)
class Validation:
    """Its results hold each case's draws (run, draw, parameter), and under `case/quantity` its forecasts' checks."""

    problem: Problem
    exact: Models
    """How the clean targets are observed."""
    disturbances: Mapping[str, Disturbance]
    settings: ValidationSettings

    def told(self, case: str) -> Models:
        """How the calibration takes the targets to be observed."""
        return self.exact if case == "clean" else {name: each.stated for name, each in self.disturbances.items()}

    def target(self, case: str, run: int) -> Observed:
        """A run as it is observed in one of the `CASES`."""
        values = {name: self.problem.runs.readers[name](np.array([run]))[0] for name in self.exact}
        return self.observed(case, values, generator(self.problem.seed, Purpose.VALIDATION, 1, run))

    def observed(self, case: str, values: Arrays, rng: np.random.Generator) -> Observed:
        read = {name: measured(model, values[name][None])[0] for name, model in self.told(case).items()}
        return read if case == "clean" else {name: self.disturbances[name].apply(read[name], rng) for name in read}

    def in_full(self, run: int) -> Arrays:
        """By whole calibrations on this rank alone."""
        found, rng = Arrays(), generator(self.problem.seed, Purpose.VALIDATION, 2, run)
        for case in CASES:
            with silenced():
                done = calibrate(
                    self.problem, self.target(case, run), self.told(case), _alone(self.problem.source.device)
                )
            found |= self._checked(case, run, done.points, self.predictive(done.similarity), rng)
        return found

    def by_short_cut(self, runs: np.ndarray, world: World, pause: Callable[[], None]) -> Arrays:
        """On the leader."""
        ready = {}
        for case in CASES:
            log(f"validate: training the network for {case} targets")
            sampler = self.trained(case, [self.target(case, run) for run in runs[:TARGETS_FOR_DISCREPANCY]], world)
            ready[case] = self.short_cut(sampler), self.predictive(sampler.similarity)
            pause()

        def draw(number: int) -> Arrays:
            run, found = runs[number], Arrays()
            rng = generator(self.problem.seed, Purpose.VALIDATION, 2, run)
            with silenced():
                for case, (posterior, predictive) in ready.items():
                    found |= self._checked(case, run, posterior(self.target(case, run), rng), predictive, rng)
            return found

        draws = []
        with track("validate", len(runs)) as show:
            for found in world.in_rounds(len(runs), draw):
                draws += found
                show(len(draws))
                pause()
        return concatenate(draws)

    def trained(self, case: str, targets: Sequence[Observed], world: World) -> Sampler[Any]:
        """With one network for all targets of a case.

        Its discrepancy is learned from some `targets` as they are observed: nothing else tells it of their bias.
        """
        stacked = {name: np.stack([each[name] for each in targets]) for name in targets[0]}
        models = self.problem.allowing(stacked, self.told(case), world)
        sampler = self.problem.sampler(targets[0], models, world)
        sampler.similarity.train(0, None)
        return sampler

    def short_cut(self, sampler: Sampler[Any]) -> Posterior:
        """The calibration's first stage, with a network that is already trained."""
        if not isinstance(likelihood := sampler.similarity, SiameseLikelihood):
            return self._pooled(sampler)
        sizes = {"particles": self.settings.particles, "max_proposals": self.settings.proposals}
        settings = sampler.settings.model_copy(update=sizes)

        def posterior(observed: Observed, rng: np.random.Generator) -> np.ndarray:
            alone, seed = _alone(self.problem.source.device), int(rng.integers(2**63))
            network = likelihood.observing(observed)
            return TemperedSampler(network, network.prior, settings, seed, alone).first_draws(rng)

        return posterior

    def predictive(self, similarity: Siamese) -> Predictive:
        return Predictive.given(self.problem.source.only(self.problem.forecasts), similarity)

    def _checked(
        self, case: str, run: int, theta: np.ndarray, predictive: Predictive, rng: np.random.Generator
    ) -> Arrays:
        found = {case: self.problem.parameters(theta)[None]}
        drawn = predictive.draw(theta[:_FORECAST_DRAWS], self.target(case, run), rng) if self.problem.forecasts else {}
        for name, draws in drawn.items():
            found[f"{case}/{name}"] = against_truth(draws, self.problem.runs.readers[name](np.array([run]))[0])[None]
        return found

    def _pooled(self, sampler: Sampler[PublishedSimilarity]) -> Posterior:
        """The published first stage proposes from the prior, so that one pool of fields serves every target."""
        rho, world, size = sampler.similarity, sampler.world, sampler.settings.batch_size

        def encode(number: int) -> Arrays:
            theta = sampler.prior.sample(size, rng := generator(sampler.seed, Purpose.VALIDATION, 0, number))
            return {"theta": theta, "encoded": rho.encode(theta, rng).cpu().numpy()}

        pool = world.broadcast(world.joined(math.ceil(self.settings.proposals / size), encode))

        def posterior(observed: Observed, rng: np.random.Generator) -> np.ndarray:
            scores = rho.compare(
                torch.as_tensor(pool["encoded"], device=rho.source.device), rho.encode_observed(*observed.values())
            )
            if not (finite := np.isfinite(scores)).any():
                raise ScdcError(NOTHING_FINITE)
            return pool["theta"][finite][resample(scores[finite].astype(np.float64), self.settings.particles, rng)]

        return posterior


def _alone(device: torch.device) -> World:
    world = World()
    world.cores, world.device = torch.get_num_threads(), device
    return world
