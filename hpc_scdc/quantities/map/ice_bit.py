"""Between physical fields and the two channels that diffuse: the value, and an analog ice bit (section 3.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.quantities.map.kind import Fields, Transform, to_working


@dataclass(frozen=True)
class Scaling:
    transform: Transform
    largest: float
    """The training runs' largest and smallest positive values, on the working scale."""
    smallest: float
    floor: float | None = None
    """For a signed map: taken off on the working scale. It lies below all runs, so that every cell counts as ice."""
    log_unit: float = 1.0
    """The map's."""

    def to_working(self, fields: Fields) -> Fields:
        """0 for no ice, and otherwise positive."""
        if self.floor is None:
            return to_working(fields, self.transform, unit=self.log_unit)
        return (to_working(fields, self.transform, True, self.log_unit) - self.floor).clip(min=self.smallest)

    def heights(self, fields: np.ndarray) -> np.ndarray:
        """The value of Y* + 1, in which no ice is still exactly 0."""
        return self.to_working(fields) * np.float32(2 / self.largest)

    def encode(self, fields: Tensor) -> Tensor:
        """Physical (run, y, x) to Y* (run, 2, y, x), both channels in [-1, 1]. Unknown cells stay NaN."""
        working = self.to_working(fields)
        bit = torch.where(fields.isnan(), fields, 2.0 * (working > 0) - 1)
        return torch.stack([working * (2 / self.largest) - 1, bit], dim=1)

    def decode(self, clean: Tensor) -> Tensor:
        """eta = Y I{Gamma >= 0} in physical units: exact zeros, and nothing negative. NaN stays NaN."""
        working = ((clean[:, 0] + 1) * (self.largest / 2)).clamp_(min=self.smallest)
        if self.floor is not None:
            working += self.floor
            return (
                working.abs().expm1_().mul_(self.log_unit).copysign_(working) if self.transform == "log1p" else working
            )
        fields = working.expm1_().mul_(self.log_unit) if self.transform == "log1p" else working
        # Arithmetic, not a mask, so that a bit that is not a number cannot pass for "no ice".
        return fields.mul_(clean[:, 1].sign().add_(1).clamp_(max=1)).add_(0 * clean[:, 1])

    def notes(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if value is not None and (name, value) != ("log_unit", 1)
        }
