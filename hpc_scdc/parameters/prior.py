"""What is believed of the parameters before the observation. Only a calibration depends on it."""

from dataclasses import dataclass

import numpy as np

from hpc_scdc.parameters.space import ParameterSpace

UNIFORM_SD = 12**-0.5


@dataclass(frozen=True)
class Prior:
    """p(theta): independent, and uniform on each parameter's own scale."""

    space: ParameterSpace

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, parameter) in the unit cube."""
        return rng.random((count, len(self.space)))
