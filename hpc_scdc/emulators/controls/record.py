"""What a quantity's lesser levels bought, for the log and for `emulator.json`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpc_scdc.decisions import decided
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.fidelities import Fitted
from hpc_scdc.quantities.runs import JointRuns


@dataclass(frozen=True, eq=False)
class Bought:
    """Under one scenario."""

    runs: np.ndarray
    """(level,): how many may be learned from."""
    used: np.ndarray
    """The levels that guide the best, the cheapest first."""
    errors: np.ndarray
    """The mean absolute error on the best level's runs left out, on the working scale: with a guide, and without.
    Last is the part that the guide's own error has in it."""

    @classmethod
    def of(cls, best: Fitted, family: Family, scenario: int, runs: JointRuns, levels: np.ndarray) -> Self:
        """`levels` are the places in the `family` of those that were fitted."""
        own = family.places(best.emulator.residual_runs)[1] == scenario
        counts = np.array([runs.present[each.names[scenario]].sum() for each in family.levels])
        errors = np.array([best.best_guided[own].mean(), best.alone[own].mean(), best.lent_error])
        return cls(counts, levels[list(best.guides)], errors)

    def told(self, family: Family, name: str) -> dict[str, Any]:
        """Log it, and give its entry under `fidelities`. It is of the part with this `name`."""
        labels, (guided, alone, lent) = [each.label for each in family.levels], self.errors.tolist()
        used = [labels[k] for k in self.used]
        choice = f"the runs of {' and '.join(used)} guide it" if used else "the lesser levels are set aside"
        evidence = f"the error on its {self.runs[-1]} runs, each left out, is {guided:.3g} with them and {alone:.3g}"
        decided(f"{name}, fidelities", choice, f"{evidence} without")
        errors = {"error_with": guided, "error_without": alone, "error_of_guide": lent}
        runs = dict(zip(labels, self.runs.tolist(), strict=True))
        return {"best": labels[-1], "runs": runs, "used": used} | errors
