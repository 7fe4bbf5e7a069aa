"""Posteriors for runs whose truth is known: as they are, and disturbed like a real observation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.calibration import Problem, calibrate
from hpc_scdc.inference.sampler import NOTHING_FINITE, Sampler
from hpc_scdc.inference.tempered import TemperedSampler
from hpc_scdc.inference.weights import resample
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log, silenced, track
from hpc_scdc.quantities.quantity import Disturbance, ObservationModel
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.similarity.published.similarity import PublishedSimilarity
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.study.method import ValidationSettings

CASES = ("clean", "disturbed")
TARGETS_FOR_DISCREPANCY = 8  # Only their mean weights and median misfit are used.
Posterior = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""From an observation to draws (draw, parameter), on one rank alone."""


@dataclass(frozen=True)
class Validation:
    problem: Problem
    exact: ObservationModel
    """How the clean targets are observed."""
    disturbance: Disturbance
    settings: ValidationSettings

    def target(self, case: str, run: int) -> np.ndarray:
        """A run as it is observed in one of the `CASES`."""
        values = self.problem.runs.read(np.array([run]))[0]
        return (
            values
            if case == "clean"
            else self.disturbance.apply(values, generator(self.problem.seed, Purpose.VALIDATION, 1, run))
        )

    def in_full(self, run: int) -> Arrays:
        """Draws (1, draw, parameter) for each case, by whole calibrations on this rank alone."""
        with silenced():
            return {
                case: calibrate(self.problem, self.target(case, run), *self.told(case), _alone()).draws[None]
                for case in CASES
            }

    def by_short_cut(self, runs: np.ndarray, world: World, pause: Callable[[], None]) -> Arrays:
        """Draws (run, draw, parameter) for each case, on the leader."""
        posteriors = {}
        for case in CASES:
            log(f"validate: training the network for {case} targets")
            posteriors[case] = self.short_cut(
                case, np.stack([self.target(case, run) for run in runs[:TARGETS_FOR_DISCREPANCY]]), world
            )
            pause()

        def draw(number: int) -> Arrays:
            rng = generator(self.problem.seed, Purpose.VALIDATION, 2, runs[number])
            with silenced():
                return {case: posteriors[case](self.target(case, runs[number]), rng)[None] for case in CASES}

        draws = []
        with track("validate", len(runs)) as show:
            for start in range(0, len(runs), world.size):
                draws += world.share(min(world.size, len(runs) - start), draw, start)
                show(start + 1)
                pause()
        return concatenate(draws)

    def short_cut(self, case: str, targets: np.ndarray, world: World) -> Posterior:
        """The calibration's first stage, with one network for all targets of a case.

        Its discrepancy is learned from some `targets` as they are observed: nothing else tells it of their bias.
        """
        sampler = self.problem.sampler(targets, *self.told(case), world)
        sampler.similarity.train(0, None)
        if isinstance(sampler.similarity, SiameseLikelihood):
            return self.tempered(sampler.similarity)
        return self._pooled(sampler)

    def tempered(self, likelihood: SiameseLikelihood) -> Posterior:
        """The default sampler's first stage, with a network that is already trained."""
        count = self.settings.particles
        settings = self.problem.settings.model_copy(
            update={"particles": count, "max_proposals": self.settings.proposals}
        )

        def posterior(observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            alone, seed = _alone(), int(rng.integers(2**63))
            stage = TemperedSampler(
                likelihood.observing(observed, alone), self.problem.prior, settings, seed, alone
            ).first_stage()
            return stage.particles[resample(stage.log_weights, count, rng)]

        return posterior

    def _pooled(self, sampler: Sampler[PublishedSimilarity]) -> Posterior:
        """The published first stage proposes from the prior, so that one pool of fields serves every target."""
        rho, world, size = sampler.similarity, sampler.world, sampler.settings.batch

        def encode(number: int) -> Arrays:
            theta = sampler.prior.sample(size, rng := generator(sampler.seed, Purpose.VALIDATION, 0, number))
            return {"theta": theta, "encoded": rho.encode(theta, rng).cpu().numpy()}

        pool = world.broadcast(concatenate(world.share(math.ceil(self.settings.proposals / size), encode)))

        def posterior(observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            scores = rho.compare(
                torch.as_tensor(pool["encoded"], device=rho.source.device), rho.encode_observed(observed)
            )
            if not (finite := np.isfinite(scores)).any():
                raise ScdcError(NOTHING_FINITE)
            return pool["theta"][finite][resample(scores[finite].astype(np.float64), self.settings.particles, rng)]

        return posterior

    def told(self, case: str) -> tuple[ObservationModel, bool]:
        """How the calibration takes the targets to be observed, and whether it allows for discrepancy."""
        if case == "clean":
            return self.exact, False
        return self.disturbance.stated, self.problem.settings.discrepancy is not False


def _alone() -> World:
    world = World()
    world.cores = torch.get_num_threads()
    return world
