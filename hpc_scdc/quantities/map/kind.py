"""The map as a `Quantity`: its grid, scale and zeros, its scores, and its form in a file."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from hpc_scdc.arrays import Arrays, nest
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.quantities.map.distribution_scores import distribution_sums, total_sums
from hpc_scdc.quantities.scores import draw_sums, field_sums
from hpc_scdc.quantities.series.kind import TIME_ATTRIBUTES

if TYPE_CHECKING:
    import xarray as xr
    from torch import Tensor

Transform = Literal["none", "log1p"]
Fields = TypeVar("Fields", np.ndarray, "Tensor")
_AXES = ("time", "y", "x", "mapping")
_USUAL_UNITS = ("m", "m/year", "m w.e.", "m w.e./year", "kg/m2/year")


def log_unit(units: str, largest: float) -> float:
    """The value that counts as 1 in log1p, for a map in `units` whose values are up to `largest` in size.

    It is a metre, a metre a year or the like. In other units it is 1, unless that would leave all values unbent.
    """
    factors = (conversion_factor(usual, units) for usual in _USUAL_UNITS if are_stated(units))
    return next(filter(None, factors), None) or (
        10.0 ** (math.floor(math.log10(largest)) - 3) if 0 < largest < 1 else 1.0
    )


def to_working(fields: Fields, transform: Transform, signed: bool = False, unit: float = 1.0) -> Fields:
    """Physical values on the scale that networks and scores work on. Zero stays zero, and a sign is kept."""
    if transform == "none":
        return fields
    fields = fields if unit == 1 else fields / unit
    if isinstance(fields, np.ndarray):
        return np.copysign(np.log1p(np.abs(fields)), fields) if signed else np.log1p(fields)
    return fields.abs().log1p().copysign(fields) if signed else fields.log1p()


@dataclass(frozen=True, eq=False)
class Map:
    name: str
    units: str
    grid: Grid
    transform: Transform = "none"
    signed: bool = False
    """Negative values are real, and 0 is not "no ice"."""
    stride: int = 1
    """Of a thinned grid: the runs' cells from one of its own to the next."""
    log_unit: float = 1.0
    """The value that counts as 1 in log1p. It is stored with the map, so that an emulator keeps its own."""
    time: np.ndarray | None = None
    """For a map in time, whose values are (..., time, y, x): ascending, in years."""
    keeps_zeros: bool = False
    """Of a signed map that is derived from one without a sign, such as a thinning rate: 0 is still "no ice"."""

    kind = "map"
    is_forecast = False
    dtype = np.dtype("<f4")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.time is None else (len(self.time), *self.grid.shape)

    @property
    def has_zeros(self) -> bool:
        """Whether 0 is "no ice"."""
        return self.keeps_zeros or not self.signed

    def at(self, steps: np.ndarray) -> Map:
        """A map in time at only these steps."""
        assert self.time is not None
        return replace(self, time=self.time[steps])

    @property
    def cell_size(self) -> tuple[float, float]:
        """(y, x) in km; or in the runs' cells, on a grid without lengths."""
        return self.grid.spacing_km or (self.stride, self.stride)

    def working(self, values: Fields) -> Fields:
        return to_working(values, self.transform, self.signed, self.log_unit)

    def physical(self, working: np.ndarray) -> np.ndarray:
        """The inverse of `working`. What lies below no ice is no ice."""
        working = working if self.signed else working.clip(min=0)
        return working if self.transform == "none" else self.log_unit * np.copysign(np.expm1(np.abs(working)), working)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The change of physical `values` for a unit on the working scale."""
        return np.ones(values.shape) if self.transform == "none" else np.abs(values) + self.log_unit

    def summarise(self, draws: Iterable[np.ndarray]) -> Arrays:
        """The draws may be of some cells only."""
        sums, count = np.zeros(()), 0
        for fields in draws:
            total = (values := fields.astype(float)).sum(axis=0)
            working = total if self.transform == "none" else self.working(fields).sum(axis=0, dtype=float)
            parts = [total, np.einsum("i...,i...->...", values, values), working, (fields > 0).sum(axis=0)]
            sums, count = sums + parts, count + len(fields)
        return {"sums": sums, "count": np.array(count)}

    def averages(self, sums: Arrays) -> Arrays:
        mean, squares, working, ice = sums["sums"] / sums["count"]
        return {"mean": mean, "sd": np.sqrt((squares - mean**2).clip(min=0)), "working": working, "ice": ice}

    def baseline(self, runs: Iterable[np.ndarray]) -> Arrays:
        total, ice, known = np.zeros((3, *self.shape))
        for fields in map(self.working, runs):
            total += np.nansum(fields, axis=0)
            ice += (fields > 0).sum(axis=0)
            known += np.isfinite(fields).sum(axis=0)
        return {"mean": total / known.clip(min=1), "ice": 2 * ice > known}

    def scores(self, draws: np.ndarray, truth: np.ndarray, nearest: np.ndarray, baseline: Arrays) -> Arrays:
        known = np.isfinite(truth)
        whole = total_sums(draws[:, known], truth[known], self.signed)
        working, truth, nearest = self.working(draws), self.working(truth), self.working(nearest)
        whole |= distribution_sums(working[:, known], truth[known], self.signed)
        mean_field = field_sums(baseline["mean"], baseline["ice"], truth, self.signed)
        sums = {
            "emulator": draw_sums(working, truth, self.signed),
            # The CRPS of a single map is its absolute error.
            "mean_field": mean_field | {"crps": mean_field["absolute"]},
            "nearest_run": draw_sums(np.where(np.isnan(nearest), baseline["mean"], nearest)[None], truth, self.signed),
        }
        mean = np.where(self.signed | (2 * (draws > 0).sum(axis=0) > len(draws)), draws.mean(axis=0), 0)
        flat = {f"{method}/{name}": np.array([value]) for method in sums for name, value in sums[method].items()}
        return flat | nest("whole", whole) | {"emulated": mean[None].astype(np.float32)}

    def dataset(self, variables: Mapping[str, tuple[tuple[str, ...], Any, str | None, str]]) -> xr.Dataset:
        """CF variables, each from its leading dimensions, values, units (None for the map's) and description."""
        described, axes = {}, ("y", "x") if self.time is None else ("time", "y", "x")
        for name, (dimensions, values, units, text) in variables.items():
            attributes = {"long_name": text, "units": self.units if units is None else units}
            described[name] = ((*dimensions, *axes), values, {k: v for k, v in attributes.items() if v})
        dataset = self.grid.dataset(described)
        return dataset if self.time is None else dataset.assign_coords(time=("time", self.time, TIME_ATTRIBUTES))

    def variable(self, leading: tuple[str, ...], values: Any, text: str = "", own_axes: bool = False) -> xr.Dataset:
        """The quantity under its name. With `own_axes` its axes carry that name too, so that files can be merged."""
        dataset = self.dataset({self.name: (leading, values, None, text)})
        if own_axes:
            dataset = dataset.rename({old: f"{self.name}_{old}" for old in _AXES if old in dataset})
            if self.grid.projection:
                dataset[self.name].attrs["grid_mapping"] = f"{self.name}_mapping"
        return dataset

    def describe(self) -> dict[str, Any]:
        thinned = {"stride": self.stride} if self.stride > 1 else {}
        return {"variable": self.name, "units": self.units, "transform": self.transform} | self._unusual() | thinned

    def to_json(self) -> dict[str, Any]:
        time = {} if self.time is None else {"time": self.time.tolist()}
        return {"variable": self.name, "units": self.units, "grid": self.grid.to_json()} | self._unusual() | time

    def _unusual(self) -> dict[str, Any]:
        return ({"signed": True} if self.signed else {}) | ({"log_unit": self.log_unit} if self.log_unit != 1 else {})
