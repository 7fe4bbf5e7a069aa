"""A rectilinear grid of cell centres."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

METRES_PER_UNIT = {"m": 1.0, "km": 1000.0}
INDEX = "index"
DEGREES = "degrees"
SAME_CELL = 0.01
"""Centres closer than this share of a cell are equal: single-precision axes are no better."""
FLOAT32_ROUNDING = 2e-7  # Relative: three roundings to single precision, of 6e-8 each.

_MAPPING = "mapping"


@dataclass(frozen=True, eq=False)
class Grid:
    """Ascending cell centres `y` (ny,) and `x` (nx,).

    `units` is "m", "km", "degrees", "index" where the files have no coordinates, or "" where they
    have coordinates in unstated units. `projection` holds CF grid-mapping attributes, or nothing.
    """

    y: np.ndarray
    x: np.ndarray
    units: str = INDEX
    projection: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("y", "x"):
            centres = np.asarray(getattr(self, name), dtype=np.float64)
            if centres.ndim != 1 or not centres.size or not np.all(np.diff(centres) > 0):
                raise ValueError(f"{name} must be a non-empty ascending vector")
            object.__setattr__(self, name, centres)

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> Grid:
        """A grid of (ny, nx) cells without coordinates."""
        return cls(np.arange(shape[0]), np.arange(shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def spacing(self) -> tuple[float, float]:
        """Mean (dy, dx) in the grid's units. An axis of one cell takes the other's spacing."""
        dy, dx = (float(np.ptp(axis)) / max(axis.size - 1, 1) for axis in (self.y, self.x))
        return dy or dx or 1.0, dx or dy or 1.0

    @property
    def spacing_km(self) -> tuple[float, float] | None:
        """Mean (dy, dx) in km, or None if the coordinates are not lengths."""
        if self.units not in METRES_PER_UNIT:
            return None
        dy, dx = (step * METRES_PER_UNIT[self.units] / 1000 for step in self.spacing)
        return dy, dx

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Cell edges, (ny + 1,) and (nx + 1,)."""
        dy, dx = self.spacing
        return _edges(self.y, dy), _edges(self.x, dx)

    def in_units(self, units: str) -> Grid:
        """The same grid in "m" or "km"; unchanged unless both units are lengths."""
        if units == self.units or not {units, self.units} <= METRES_PER_UNIT.keys():
            return self
        old, new = METRES_PER_UNIT[self.units], METRES_PER_UNIT[units]
        return Grid(self.y * old / new, self.x * old / new, units, self.projection)

    def same_cells(self, other: Grid) -> bool:
        """Whether both have the same centres, in whatever units of length."""
        other = other.in_units(self.units)
        return self.shape == other.shape and all(
            np.abs(mine - theirs).max() <= SAME_CELL * step
            for mine, theirs, step in zip((self.y, self.x), (other.y, other.x), self.spacing, strict=True)
        )

    def describe(self) -> str:
        """Size and extent, for a message."""
        size = f"{self.shape[0]} x {self.shape[1]} cells (y, x)"
        if self.units == INDEX:
            return f"{size} without coordinates"
        dy, dx = self.spacing
        units = self.units or "(no units)"
        return (
            f"{size} of {dy:.6g} x {dx:.6g} {units}, x from {self.x[0]:.8g} to {self.x[-1]:.8g}, "
            f"y from {self.y[0]:.8g} to {self.y[-1]:.8g}"
        )

    def axis_attributes(self, axis: str) -> dict[str, str]:
        """CF attributes of the axis "y" or "x"."""
        attributes = {"axis": axis.upper()}
        if self.units in METRES_PER_UNIT:
            attributes |= {"units": self.units, "standard_name": f"projection_{axis}_coordinate"}
        elif self.units == DEGREES:
            attributes["units"] = "degrees_north" if axis == "y" else "degrees_east"
        elif self.units == INDEX:
            attributes["long_name"] = "cell index"
        return attributes

    def dataset(self, variables: dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]) -> xr.Dataset:
        """A CF dataset from name: (dimensions, values, attributes). Maps end in ("y", "x")."""
        import xarray as xr

        dataset = xr.Dataset(
            {name: (dims, values, dict(attrs)) for name, (dims, values, attrs) in variables.items()},
            coords={axis: (axis, getattr(self, axis), self.axis_attributes(axis)) for axis in "yx"},
            attrs={"Conventions": "CF-1.8"},
        )
        for axis in "yx":
            dataset[axis].encoding["_FillValue"] = None
        if self.projection:
            for variable in dataset.data_vars.values():
                if variable.dims[-2:] == ("y", "x"):
                    variable.attrs["grid_mapping"] = _MAPPING
            dataset[_MAPPING] = ((), np.int32(0), self.projection)
        return dataset

    def to_json(self) -> dict[str, Any]:
        return {"y": self.y.tolist(), "x": self.x.tolist(), "units": self.units, "projection": self.projection}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Grid:
        return cls(record["y"], record["x"], record["units"], record["projection"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.to_json() == other.to_json()


GLOBE = Grid(np.array([-90, 90]), np.array([-180, 180]), DEGREES)


def _edges(centres: np.ndarray, step: float) -> np.ndarray:
    even = centres[0] + step * (np.arange(centres.size + 1) - 0.5)
    # An axis that is even but for rounding gets exactly even edges.
    if np.abs(even[:-1] + step / 2 - centres).max() <= SAME_CELL * step:
        return even
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
