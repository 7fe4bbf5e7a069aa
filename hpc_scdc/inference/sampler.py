"""The stage loop: the seven steps of section 4.1, on any number of ranks. Two samplers fill in steps 2 to 5.

Proposals come in numbered batches, and a batch's random numbers follow from its number alone. So the result
does not depend on who scored which batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.convergence import agrees, compare, stands_alone
from hpc_scdc.inference.stages import Ending, SamplerState, Stage
from hpc_scdc.inference.weights import resample
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.progress import log
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.study.method import CalibrationSettings

Pause = Callable[[SamplerState, bool], None]
"""Called on every rank wherever the work can be saved, and after the dearest parts as a milestone."""
NOTHING_FINITE = (
    "no proposal gave a finite field and similarity. Check the emulator with `scdc evaluate`, "
    "or the function that is being calibrated."
)


class Similarity(Protocol):
    """Emulates a quantity and compares it with the observation."""

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7, called on every rank. `particles` is None before the first stage."""

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps 3 and 4: the log similarity (proposal,); NaN where the emulated values are not finite."""


S = TypeVar("S", bound=Similarity)


@dataclass
class Sampler(ABC, Generic[S]):
    similarity: S
    prior: Prior
    settings: CalibrationSettings
    seed: int
    world: World
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    def run(self, state: SamplerState | None = None, pause: Pause = lambda state, milestone: None) -> SamplerState:
        """Sample until retraining is of no use, stages agree, or a limit is reached. The leader's `state` resumes."""
        state, world = state or SamplerState(), self.world
        while not world.decide(lambda: state.ending):
            number = world.decide(lambda: len(state.stages))
            if not world.decide(lambda: state.trained):
                particles = self._last_particles(state, number)
                if particles is not None and self._is_final(state, number, particles):
                    state.ending = "converged"
                    pause(state, True)
                    break
                self.similarity.train(number, particles)  # step 1, and step 7
                self.begin(state, number, particles)
                state.trained = True
                pause(state, True)
            stage = self.collect(state, number, lambda: pause(state, False))  # steps 2 to 5
            if stage is not None:
                self._conclude(state, stage)  # step 6
            pause(state, True)
        return state

    @abstractmethod
    def begin(self, state: SamplerState, number: int, particles: np.ndarray | None) -> None:
        """On every rank: set `state.current` up for a new stage."""

    @abstractmethod
    def collect(self, state: SamplerState, number: int, pause: Callable[[], None]) -> Stage | None:
        """On every rank: propose, emulate, score and accept. The leader gets the stage."""

    @property
    @abstractmethod
    def least_proposals(self) -> int:
        """With fewer left, another stage is not begun."""

    def to_learn_at(self, particles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """On the leader: the points that the network is retrained at, given the last stage's particles."""
        return particles

    def is_settled(self, number: int, particles: np.ndarray) -> bool:
        """On every rank: whether retraining at the last stage's `particles` would not improve the network."""
        return False

    def budget(self, state: SamplerState) -> int:
        """The proposals that the stage under way may use."""
        return self.settings.proposal_limit - sum(stage.proposals for stage in state.own_stages)

    def _last_particles(self, state: SamplerState, number: int) -> np.ndarray | None:
        if not number:
            return None
        rng, last = generator(self.seed, Purpose.PROPOSAL_FIT, number), state.stages[-1] if self.world.leads else None
        theta = last.particles[resample(last.log_weights, len(last.particles), rng)] if last else None
        return self.world.broadcast(None if theta is None else {"theta": self.to_learn_at(theta, rng)})["theta"]

    def _is_final(self, state: SamplerState, number: int, particles: np.ndarray) -> bool:
        """Whether one more stage would only repeat the last."""
        least = self.settings.min_stages or 1
        ready = self.world.decide(lambda: len(state.own_stages) >= least and stands_alone(state.stages[-1]))
        return ready and self.is_settled(number, particles)

    def _conclude(self, state: SamplerState, stage: Stage) -> None:
        moved = ""
        if state.own_stages and stage.whole:
            distance, allowed = compare(state.stages[-1], stage, self.settings.tolerance)
            stage, moved = (
                replace(stage, distance=distance, allowed=allowed),
                f", moved {distance:.3f} (allowed {allowed:.3f})",
            )
        state.stages.append(stage)
        state.trained, state.current, state.ending = False, {}, self._ending(state)
        log(
            f"stage {len(state.stages) - 1}: {len(stage.particles)} particles from {stage.proposals} proposals, "
            f"effective size {stage.effective_size:.0f}{moved}"
        )

    def _ending(self, state: SamplerState) -> Ending | None:
        stages = state.own_stages
        if not stages[-1].whole:
            return "proposal limit"
        if len(stages) >= self.settings.agreeing_stages and agrees(*stages[-2:]):
            return "converged"
        if len(stages) >= self.settings.max_stages:
            return "stage limit"
        return "proposal limit" if self.budget(state) < self.least_proposals else None


def posterior_draws(state: SamplerState, count: int, seed: int) -> np.ndarray:
    """Equally weighted draws (draw, parameter) in the unit cube."""
    stage = state.final
    if not len(stage.particles):
        raise ScdcError(
            f"none of {stage.proposals} proposals was accepted, so there is no posterior. Use calibration.sampler = "
            '"weighted", raise observation.error, or raise calibration.max_proposals.'
        )
    return stage.particles[resample(stage.log_weights, count, generator(seed, Purpose.POSTERIOR))]
