"""What the sampler knows: finished stages, and the progress of the one under way. All plain arrays."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hpc_scdc.inference.acceptance import Acceptance, effective_size
from hpc_scdc.inference.proposals import Mixture, Perturbation, Proposal
from hpc_scdc.storage.arrays import Arrays, nest, unnest

Ending = Literal["converged", "stage limit", "proposal limit"]


@dataclass(frozen=True)
class Stage:
    """One population. Particles are (particle, parameter) in the unit cube."""

    particles: np.ndarray
    adjusted: np.ndarray
    """The particles after regression adjustment; the same as `particles` without it."""
    leverage: float
    log_weights: np.ndarray
    log_similarity: np.ndarray
    indices: np.ndarray
    """Each particle's number among the stage's proposals."""
    proposals: int
    rejected_non_finite: int
    power: float
    distance: float | None
    """From the stage before, and how much of it the convergence test allows."""
    allowed: float | None

    def counts(self) -> dict[str, Any]:
        return {
            "accepted": len(self.particles),
            "proposals": self.proposals,
            "non_finite": self.rejected_non_finite,
            "effective_sample_size": effective_size(self.log_weights),
            "power": self.power,
            "distance": self.distance,
            "allowed": self.allowed,
        }


@dataclass
class SamplerState:
    """Everything needed to go on, on any number of ranks. Only the leader's copy is whole."""

    proposal: Proposal | None = None
    """None while the network has still to be trained for the next stage."""
    rule: Acceptance | None = None
    batches: int = 0
    """How many of this stage's batches are scored."""
    kept: Arrays = field(default_factory=dict)
    """This stage's proposals: all of them until there is a rule, then the accepted ones."""
    non_finite: list[int] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)
    ending: Ending | None = None

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays = nest("kept", self.kept) | proposal_arrays(self.proposal)
        stages = []
        for number, stage in enumerate(self.stages):
            arrays |= nest(f"stage{number}", {k: v for k, v in vars(stage).items() if isinstance(v, np.ndarray)})
            stages.append({k: v for k, v in vars(stage).items() if not isinstance(v, np.ndarray)})
        rule = vars(self.rule) if self.rule else None
        notes = {"rule": rule, "batches": self.batches, "non_finite": self.non_finite, "ending": self.ending}
        return arrays, notes | {"stages": stages}

    @classmethod
    def restore(cls, arrays: Arrays, notes: dict[str, Any]) -> "SamplerState":
        stages = [Stage(**unnest(f"stage{i}", arrays), **rest) for i, rest in enumerate(notes["stages"])]  # type: ignore[arg-type]
        rule = Acceptance(**notes["rule"]) if notes["rule"] else None
        kept = unnest("kept", arrays)
        return cls(proposal_from(arrays), rule, notes["batches"], kept, notes["non_finite"], stages, notes["ending"])


def proposal_arrays(proposal: Proposal | None) -> Arrays:
    return nest(type(proposal).__name__, vars(proposal)) if proposal else {}


def proposal_from(arrays: Arrays) -> Proposal | None:
    for kind in (Mixture, Perturbation):
        if own := unnest(kind.__name__, arrays):
            return kind(**own)
    return None
