"""The sequential sampler: the seven steps of section 4.1, for any similarity, on any number of ranks.

Proposals come in numbered batches, and a batch's random numbers follow from its number alone. A stage is
its first N accepted proposals in that order, so the result does not depend on who scored which batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.acceptance import Acceptance, effective_size, resample, tempered_acceptance
from hpc_scdc.inference.adjustment import adjust
from hpc_scdc.inference.convergence import Population, compare
from hpc_scdc.inference.proposals import Mixture, Perturbation, Proposal
from hpc_scdc.inference.stages import Ending, SamplerState, Stage, proposal_arrays, proposal_from
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log, track
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.study.method import CalibrationSettings

_BATCHES_A_ROUND = 8
# With fewer particles than this, noise would hide any difference between two stages.
_FEWEST_TO_COMPARE = 20
Pause = Callable[[SamplerState, bool], None]
"""Called on every rank wherever the work can be saved, and after the dearest parts as a milestone."""


class Similarity(Protocol):
    """Emulates fields and compares them with the observation."""

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7, called on every rank. `particles` is None before the first stage."""

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Steps 3 and 4: log rho (proposal,), and the fields' features less the observation's."""


@dataclass
class Sampler:
    similarity: Similarity
    parameters: int
    settings: CalibrationSettings
    seed: int
    world: World
    stopwatch: Stopwatch | None = None

    def run(self, state: SamplerState | None = None, pause: Pause = lambda state, milestone: None) -> SamplerState:
        """Sample until the stages agree or a limit is reached. `state`, on the leader, resumes."""
        state, world = state or SamplerState(), self.world
        while not world.decide(lambda: state.ending):
            number = world.decide(lambda: len(state.stages))
            if world.decide(lambda: state.proposal is None):
                self._train(state, number)  # step 1, and step 7
                pause(state, True)
            self._collect(state, number, pause)  # steps 2 to 5
            if world.leads:
                self._conclude(state)  # step 6
            pause(state, True)
        return state

    def _train(self, state: SamplerState, number: int) -> None:
        if number == 0:
            self.similarity.train(0, None)
            state.proposal = Mixture.prior(self.parameters)
            return
        rng = generator(self.seed, Purpose.PROPOSAL_FIT, number)
        last = state.stages[-1] if self.world.leads else None
        drawn = {"theta": last.particles[resample(last.log_weights, len(last.particles), rng)]} if last else None
        particles = self.world.broadcast(drawn)["theta"]
        self.similarity.train(number, particles)
        if self.settings.sampler == "published":
            state.proposal = self._rescored(particles, number)
        elif last:
            # Any proposal gives right weights, so the old population needs no new scores to be of use.
            state.proposal = Mixture.fit(last.particles, last.log_weights, rng).defensive()

    def _rescored(self, particles: np.ndarray, number: int) -> Proposal | None:
        size = self.settings.batch

        def rescore(batch: int) -> Arrays:
            rng = generator(self.seed, Purpose.RESCORING, number, batch)
            return {"scores": self.similarity.score(particles[batch * size : (batch + 1) * size], rng)[0]}

        scores = concatenate(self.world.share(math.ceil(len(particles) / size), rescore)).get("scores")
        if scores is None:
            return None
        finite = np.isfinite(scores)
        if not finite.any():
            raise ScdcError("the retrained network gives no finite similarity. Lower siamese.learning_rate.")
        return Perturbation(particles[finite], scores[finite], np.array(self.settings.perturbation))

    def _collect(self, state: SamplerState, number: int, pause: Pause) -> None:
        world = self.world
        proposal = proposal_from(world.broadcast(proposal_arrays(state.proposal)))
        assert proposal is not None

        def score(batch: int) -> Arrays:
            rng = generator(self.seed, Purpose.PROPOSALS, number, batch)
            theta = proposal.draw(self.settings.batch, rng)
            uniform = rng.random(len(theta))
            log_similarity, features = self.similarity.score(theta, rng)
            return {
                "indices": batch * len(theta) + np.arange(len(theta)),
                "particles": theta,
                "uniform": uniform,
                "log_prior_ratio": proposal.log_prior_ratio(theta),
                "log_similarity": log_similarity.astype(np.float64),
                "features": features,
            }

        with track(f"stage {number}", self.settings.particles) as show:
            while True:
                start, count = world.decide(lambda: (state.batches, self._next_round(state)))
                if not count:
                    return
                with (self.stopwatch or Stopwatch()).timing("proposal rounds"):
                    batches = world.share(count, score, start)
                for batch in batches:
                    self._accept(state, batch)
                show(min(_accepted(state), self.settings.particles))
                pause(state, False)

    def _budget(self, state: SamplerState) -> int:
        """The batches that this stage may use in all."""
        spent = sum(stage.proposals for stage in state.stages)
        return math.ceil((self.settings.proposal_limit - spent) / self.settings.batch)

    def _pilot(self, state: SamplerState) -> int:
        """The batches that set the rule. No stage is over before N proposals, so none is wasted."""
        return min(math.ceil(self.settings.particles / self.settings.batch), self._budget(state))

    def _next_round(self, state: SamplerState) -> int:
        """How many batches to score next: about what is missing, so that little is thrown away."""
        accepted, ranks = _accepted(state), self.world.size
        if state.rule is None:
            wanted = float(self._pilot(state) - state.batches)
        else:
            wanted = (self.settings.particles - accepted) * state.batches / max(accepted, 1)
        turns = min(math.ceil(max(wanted, 0) / ranks), _BATCHES_A_ROUND)
        return min(turns * ranks, self._budget(state) - state.batches)

    def _accept(self, state: SamplerState, batch: Arrays) -> None:
        """Step 5, on the leader, one batch at a time and in order."""
        finite = np.isfinite(batch["log_similarity"]) & np.isfinite(batch["features"]).all(axis=1)
        state.non_finite += batch["indices"][~finite].tolist()
        state.batches += 1
        batch = _select(batch, finite)
        if state.rule is None:
            batch = state.kept = concatenate([state.kept, batch] if state.kept else [batch])
            if state.batches < self._pilot(state):
                return
            state.rule, state.kept = self._rule(batch), {}
        accepted, batch["log_weights"] = state.rule.apply(
            batch["log_similarity"], batch["log_prior_ratio"], batch["uniform"]
        )
        batch = _select(batch, accepted)
        state.kept = concatenate([state.kept, batch] if state.kept else [batch])

    def _rule(self, pilot: Arrays) -> Acceptance:
        if not len(pilot["indices"]):
            raise ScdcError(
                "no proposal gave a finite field and similarity. Check the emulator with `scdc evaluate`, "
                "or the function that is being calibrated."
            )
        if self.settings.sampler == "published":
            return Acceptance()
        return tempered_acceptance(pilot["log_similarity"], pilot["log_prior_ratio"], self.settings.acceptance)

    def _conclude(self, state: SamplerState) -> None:
        stage = self._finish(state)
        state.stages.append(stage)
        state.ending = self._ending(state)
        state.proposal, state.rule, state.batches = None, None, 0
        state.kept, state.non_finite = {}, []
        moved = "" if stage.distance is None else f", moved {stage.distance:.3f} (allowed {stage.allowed:.3f})"
        log(
            f"stage {len(state.stages) - 1}: {len(stage.particles)} of {stage.proposals} proposals accepted, "
            f"effective size {effective_size(stage.log_weights):.0f}, power {stage.power:.3g}{moved}"
        )

    def _finish(self, state: SamplerState) -> Stage:
        assert state.rule is not None
        kept = _select(state.kept, slice(self.settings.particles))
        theta, log_weights = kept["particles"], kept["log_weights"]
        full = len(theta) == self.settings.particles
        proposals = int(kept["indices"][-1]) + 1 if full else state.batches * self.settings.batch
        adjusted, leverage = theta, 0.0
        if self.settings.adjustment and len(theta) > 1:
            rng = generator(self.seed, Purpose.ADJUSTMENT, len(state.stages))
            modes = Mixture.fit(theta, log_weights, rng).modes(theta)
            adjusted, leverage = adjust(theta, kept["features"], log_weights, modes)
        distance = allowed = None
        if state.stages and full:
            last = state.stages[-1]
            before = Population(last.adjusted, last.log_weights, last.leverage)
            now = Population(adjusted, log_weights, leverage)
            distance, allowed = compare(before, now, self.settings.tolerance)
        return Stage(
            particles=theta,
            adjusted=adjusted,
            leverage=leverage,
            log_weights=log_weights,
            log_similarity=kept["log_similarity"],
            indices=kept["indices"],
            proposals=proposals,
            rejected_non_finite=sum(index < proposals for index in state.non_finite),
            power=state.rule.power,
            distance=distance,
            allowed=allowed,
        )

    def _ending(self, state: SamplerState) -> Ending | None:
        stages, settings = state.stages, self.settings
        last = stages[-1]
        if len(last.particles) < settings.particles:
            return "proposal limit"
        comparable = min(effective_size(stage.log_weights) for stage in stages[-2:]) >= _FEWEST_TO_COMPARE
        agrees = last.distance is not None and last.allowed is not None and last.distance <= last.allowed
        if comparable and agrees and len(stages) >= settings.min_stages:
            return "converged"
        if len(stages) >= settings.max_stages:
            return "stage limit"
        return "proposal limit" if self._budget(state) <= 0 else None


def final_stage(stages: list[Stage]) -> Stage:
    """The stage that stands for the posterior: the last, unless its budget cut it to under half."""
    if len(stages) > 1 and 2 * len(stages[-1].particles) < len(stages[-2].particles):
        return stages[-2]
    return stages[-1]


def posterior_draws(state: SamplerState, count: int, seed: int) -> np.ndarray:
    """Equally weighted draws (draw, parameter) in the unit cube."""
    stage = final_stage(state.stages)
    if not len(stage.particles):
        raise ScdcError(
            f"none of {stage.proposals} proposals was accepted, so there is no posterior. Use calibration.sampler = "
            '"weighted", raise observation.error, or raise calibration.max_proposals.'
        )
    return stage.adjusted[resample(stage.log_weights, count, generator(seed, Purpose.POSTERIOR))]


def _accepted(state: SamplerState) -> int:
    return len(state.kept["indices"]) if state.rule and state.kept else 0


def _select(arrays: Arrays, rows: np.ndarray | slice) -> Arrays:
    return {name: array[rows] for name, array in arrays.items()}
