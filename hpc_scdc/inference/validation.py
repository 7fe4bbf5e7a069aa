"""Posteriors for runs whose truth is known: as they are, and disturbed like a real observation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from hpc_scdc.inference.calibration import Problem, calibrate
from hpc_scdc.inference.shortcut import make_pools, pool_posterior
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log, silenced
from hpc_scdc.quantities.quantity import Disturbance, ObservationModel
from hpc_scdc.quantities.runs import HELD_OUT_FOLDS
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.study.method import ValidationSettings

CASES = ("clean", "disturbed")
_RUNS_FOR_MISFIT = 24  # Only their median is used.


@dataclass(frozen=True)
class Validation:
    problem: Problem
    exact: ObservationModel
    """How the clean targets are observed."""
    disturbance: Disturbance
    settings: ValidationSettings

    def target(self, case: str, run: int) -> np.ndarray:
        """A run as it is observed in one of the `CASES`."""
        values, rng = (
            self.problem.runs.read(np.array([run]))[0],
            generator(self.problem.seed, Purpose.VALIDATION, 1, run),
        )
        return values if case == "clean" else self.disturbance.apply(values, rng)

    def in_full(self, run: int) -> Arrays:
        """Draws (1, draw, parameter) for each case, by whole calibrations on this rank alone."""
        alone, draws = World(), {}
        alone.cores = torch.get_num_threads()
        for case, model in zip(CASES, (self.exact, self.disturbance.stated), strict=True):
            with silenced():
                draws[case] = calibrate(self.problem, self.target(case, run), model, self._doubts(case), alone).draws[
                    None
                ]
        return draws

    def by_short_cut(self, runs: np.ndarray, world: World, pause: Callable[[], None]) -> Arrays:
        """Draws (run, draw, parameter) for each case, on the leader."""
        problem, similarities = self.problem, []
        for case in CASES:
            log(f"validate: training the network for {case} targets")
            similarities.append(problem.similarity(self.shared_model(case), world, None))
            similarities[-1].train(0, None)
            pause()
        pools = make_pools(similarities, self.settings.proposals, problem.settings.batch, pause)

        def posteriors(number: int) -> Arrays:
            run, size = runs[number], self.settings.particles
            rng = generator(problem.seed, Purpose.VALIDATION, 2, run)
            return {
                case: pool_posterior(similarity, pool, self.target(case, run), problem.settings, size, rng)[None]
                for case, similarity, pool in zip(CASES, similarities, pools, strict=True)
            }

        return concatenate(world.share(len(runs), posteriors))

    def shared_model(self, case: str) -> ObservationModel:
        """How the short cut takes all targets of one case to be observed."""
        if not self._doubts(case) or self.problem.settings.discrepancy_rule == "published":
            return self.exact if case == "clean" else self.disturbance.stated
        # Runs of the folds that the misfit's patterns leave out, and never the test runs.
        runs = self.problem.fitted_runs
        held_out = runs.indices[runs.folds < HELD_OUT_FOLDS][:_RUNS_FOR_MISFIT]
        return self.disturbance.stated.with_misfit(np.stack([self.target(case, run) for run in held_out]))

    def _doubts(self, case: str) -> bool:
        return case == "disturbed" and self.problem.settings.discrepancy is not False
