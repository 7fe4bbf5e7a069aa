"""The parameters and their ranges. Users see physical units and labels; the mathematics sees the unit cube.

A choice is one column. Label k of K is k among physical values, and (k + 0.5) / K in the unit cube.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from hpc_scdc.parameters.labels import Label

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Parameter:
    """One uncertain input, on a linear or logarithmic scale from `min` to `max`, or one of some `choices`."""

    name: str
    min: float
    max: float
    scale: Literal["linear", "log"] = "linear"
    units: str = ""
    choices: tuple[Label, ...] = ()
    """Unordered labels; none if it is continuous."""

    @classmethod
    def choice(cls, name: str, labels: Sequence[Label], units: str = "") -> Self:
        return cls(name, 0.0, len(labels) - 1.0, "linear", units, tuple(labels))

    @property
    def width(self) -> int:
        """Its columns in `ParameterSpace.inputs`."""
        return len(self.choices) if len(self.choices) > 2 else 1

    def indices(self, unit: np.ndarray) -> np.ndarray:
        """Which label each value of the unit interval stands for."""
        return np.clip(np.floor(unit * len(self.choices)), 0, len(self.choices) - 1).astype(np.intp)

    def shares(self, unit: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """(label,): how much of the draws `unit` each label has."""
        counts = np.bincount(self.indices(unit), weights, len(self.choices))
        return counts / counts.sum()

    def shown(self, unit: np.ndarray) -> list[Any]:
        """As users see them: labels, or numbers in physical units."""
        return [self.choices[k] for k in self.indices(unit)] if self.choices else self.from_unit(unit).tolist()

    def inputs(self, unit: np.ndarray) -> np.ndarray:
        """(..., width)."""
        if not self.choices:
            return unit[..., None]
        return np.eye(len(self.choices), dtype=unit.dtype)[self.indices(unit)][..., -self.width :]

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        if self.choices:
            return (values + 0.5) / len(self.choices)
        if self.scale == "log":
            return np.log(values / self.min) / np.log(self.max / self.min)
        return (values - self.min) / (self.max - self.min)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        if self.choices:
            return self.indices(unit).astype(np.float64)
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
        return cls(
            tuple(
                Parameter.choice(name, p.choices, p.units)
                if p.choices
                else Parameter(name, p.min, p.max, p.scale, p.units)
                for name, p in ranges.items()
            )
        )

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def choices(self) -> dict[str, tuple[Label, ...]]:
        """The labels of each parameter that is a choice."""
        return {parameter.name: parameter.choices for parameter in self.parameters if parameter.choices}

    @property
    def has_choices(self) -> bool:
        return any(parameter.choices for parameter in self.parameters)

    @property
    def owners(self) -> np.ndarray:
        """(width,): the parameter of each column of `inputs`."""
        return np.repeat(np.arange(len(self)), [parameter.width for parameter in self.parameters])

    def inputs(self, theta: np.ndarray) -> np.ndarray:
        """(..., width) in [0, 1], for any network or distance: each choice is one-hot, so no order is implied."""
        if not self.has_choices:
            return theta
        return np.concatenate([p.inputs(theta[..., i]) for i, p in enumerate(self.parameters)], axis=-1)

    def table(self, theta: np.ndarray) -> "pd.DataFrame":
        """The unit cube (row, parameter) as users see it: physical units, and labels."""
        return self.labelled(self.from_unit(theta))

    def labelled(self, values: np.ndarray) -> "pd.DataFrame":
        """Physical values (row, parameter), with each label in place of its index."""
        import pandas as pd

        def column(labels: tuple[Label, ...], numbers: np.ndarray) -> pd.Series:
            # Among other kinds of label, pandas would make 1.0 of 1.
            mixed = len({type(label) for label in labels}) > 1
            return pd.Series([labels[int(k)] for k in numbers] if labels else numbers, dtype=object if mixed else None)

        return pd.DataFrame({p.name: column(p.choices, values[:, i]) for i, p in enumerate(self.parameters)})

    def attributes(self) -> dict[str, str]:
        """For a file that holds labels as their indices: what those stand for."""
        return {"choices": json.dumps(self.choices)} if self.choices else {}

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Physical values (..., parameter) to the unit cube."""
        values = np.asarray(values, dtype=np.float64)
        return np.stack([p.to_unit(values[..., i]) for i, p in enumerate(self.parameters)], axis=-1)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The unit cube (..., parameter) to physical values."""
        unit = np.asarray(unit, dtype=np.float64)
        return np.stack([p.from_unit(unit[..., i]) for i, p in enumerate(self.parameters)], axis=-1)

    def to_json(self) -> list[dict[str, Any]]:
        # Digests are taken of this, so a continuous parameter has only the keys that it was released with.
        return [{key: value for key, value in asdict(p).items() if value != ()} for p in self.parameters]

    @classmethod
    def from_json(cls, entries: Sequence[dict[str, Any]]) -> Self:
        return cls(tuple(replace(Parameter(**entry), choices=tuple(entry.get("choices", ()))) for entry in entries))
