"""The parameters and their ranges. Users see physical units; the mathematics sees the unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import numpy as np


@dataclass(frozen=True)
class Parameter:
    """One uncertain input, on a linear or logarithmic scale from `min` to `max`."""

    name: str
    min: float
    max: float
    scale: Literal["linear", "log"] = "linear"
    units: str = ""

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        if self.scale == "log":
            return np.log(values / self.min) / np.log(self.max / self.min)
        return (values - self.min) / (self.max - self.min)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        if self.scale == "log":
            values = self.min * (self.max / self.min) ** unit
        else:
            values = self.min + unit * (self.max - self.min)
        # Rounding must not carry a draw past its bound.
        return np.clip(values, self.min, self.max)


@dataclass(frozen=True)
class ParameterSpace:
    """All that an emulator spans."""

    parameters: tuple[Parameter, ...]

    @classmethod
    def of(cls, ranges: Mapping[str, Any]) -> Self:
        """From the study's `[parameters]`."""
        return cls(tuple(Parameter(name, p.min, p.max, p.scale, p.units) for name, p in ranges.items()))

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Physical values (..., parameter) to the unit cube."""
        values = np.asarray(values, dtype=np.float64)
        return np.stack([p.to_unit(values[..., i]) for i, p in enumerate(self.parameters)], axis=-1)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The unit cube (..., parameter) to physical values."""
        unit = np.asarray(unit, dtype=np.float64)
        return np.stack([p.from_unit(unit[..., i]) for i, p in enumerate(self.parameters)], axis=-1)

    def to_json(self) -> list[dict[str, Any]]:
        return [asdict(parameter) for parameter in self.parameters]

    @classmethod
    def from_json(cls, entries: Sequence[dict[str, Any]]) -> Self:
        return cls(tuple(Parameter(**entry) for entry in entries))
