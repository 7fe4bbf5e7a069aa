"""What a sampler knows: finished stages, and the progress of the one under way. All plain arrays."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from hpc_scdc.arrays import Arrays, nest, unnest

Ending = Literal["converged", "stage limit", "proposal limit"]


@dataclass(frozen=True)
class Stage:
    """One population, under one state of the Siamese network."""

    particles: np.ndarray
    """(particle, parameter) in the unit cube."""
    log_weights: np.ndarray
    log_similarity: np.ndarray
    indices: np.ndarray
    """Each particle's number among the stage's proposals."""
    proposals: int
    rejected_non_finite: int
    effective_size: float
    acceptance: float
    whole: bool
    """False if the budget cut it short."""
    power: float = 1.0
    """Of the likelihood, as far as tempering got. The weights make up the rest."""
    missed: float = 0.0
    """The posterior's share that seems to lie where no particle is."""
    distance: float | None = None
    """From the stage before, and how much of it the convergence test allows."""
    allowed: float | None = None

    def counts(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name) for name in ("proposals", "acceptance", "power", "missed", "distance", "allowed")
        }
        sizes = {"accepted": len(self.particles), "effective_sample_size": self.effective_size}
        return sizes | own | {"non_finite": self.rejected_non_finite}


@dataclass
class SamplerState:
    """Everything needed to go on, on any number of ranks. Only the leader's copy is whole."""

    stages: list[Stage] = field(default_factory=list)
    trained: bool = False
    """Whether the network is ready for the stage under way."""
    current: Arrays = field(default_factory=dict)
    """That stage's progress, as its sampler keeps it."""
    ending: Ending | None = None
    inherited: int = 0
    """How many of `stages` another method made. They say where to train, and count towards no limit."""

    @property
    def own_stages(self) -> list[Stage]:
        return self.stages[self.inherited :]

    @property
    def final(self) -> Stage:
        """The stage that stands for the posterior: the last, unless its budget left it under half as good."""
        *earlier, last = self.own_stages
        return (
            earlier[-1] if earlier and not last.whole and 2 * last.effective_size < earlier[-1].effective_size else last
        )

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays, stages = nest("current", self.current), []
        for number, stage in enumerate(self.stages):
            arrays |= nest(f"stage{number}", {k: v for k, v in vars(stage).items() if isinstance(v, np.ndarray)})
            stages.append({k: v for k, v in vars(stage).items() if not isinstance(v, np.ndarray)})
        return arrays, {"stages": stages, "trained": self.trained, "ending": self.ending, "inherited": self.inherited}

    @classmethod
    def restore(cls, arrays: Arrays, notes: dict[str, Any]) -> Self:
        stages = [Stage(**unnest(f"stage{i}", arrays), **rest) for i, rest in enumerate(notes["stages"])]  # type: ignore[arg-type]
        return cls(stages, notes["trained"], unnest("current", arrays), notes["ending"], notes["inherited"])
