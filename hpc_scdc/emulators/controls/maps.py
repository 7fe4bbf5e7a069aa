"""From one emulator of a map under all scenarios to one for each. They share its patterns and its networks."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator


@dataclass(frozen=True, eq=False)
class Section:
    """One scenario of a pooled fit."""

    pooled: MapEmulator | RefinedEmulator
    inputs: np.ndarray
    """(scenario, input): what each adds to the parameters' inputs."""
    scenario: int

    def emulator(self) -> MapEmulator | RefinedEmulator:
        """It takes the parameters alone, and has the residuals of its own runs."""
        if isinstance(self.pooled, RefinedEmulator):
            return replace(self.pooled, thinned=self._of(self.pooled.thinned))
        return self._of(self.pooled)

    def _of(self, pooled: MapEmulator) -> MapEmulator:
        if model := pooled.low_rank:
            own, count = model.runs % len(self.inputs) == self.scenario, len(self.inputs)
            lent = own[model.residual_rows]
            model = replace(
                model,
                runs=model.runs[own] // count,
                held_out=model.held_out[own],
                residual_rows=own.cumsum(0)[model.residual_rows[lent]] - 1,
                residuals=model.residuals[lent],
                folds=None,
            )
        section = replace(pooled, low_rank=model, fixed=self.inputs[self.scenario])
        section.denoiser = pooled.denoiser
        return section
