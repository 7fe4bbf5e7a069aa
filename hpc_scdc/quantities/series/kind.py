"""The series and the scalar as a `Quantity`: their times, their scores, and their form in a file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_scdc.arrays import Arrays
from hpc_scdc.quantities.scores import draw_sums

if TYPE_CHECKING:
    import xarray as xr

TIME_ATTRIBUTES = {"units": "years", "long_name": "time"}


@dataclass(frozen=True, eq=False)
class Series:
    """Values are (..., time), or (...) for a scalar. Double precision, as a change may be tiny beside its level."""

    name: str
    units: str
    time: np.ndarray | None = None
    """Ascending, in years; None for a scalar."""

    is_forecast = True
    dtype = np.dtype("<f8")

    @property
    def kind(self) -> str:
        return "scalar" if self.time is None else "series"

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.time is None else self.time.shape

    def working(self, values: np.ndarray) -> np.ndarray:
        return values

    def summarise(self, draws: Iterable[np.ndarray]) -> Arrays:
        values = np.concatenate(list(draws))
        return {"sum": np.asarray(values.sum(axis=0)), "count": np.array(len(values))}

    def averages(self, sums: Arrays) -> Arrays:
        return {"mean": np.asarray(sums["sum"] / sums["count"])}

    def baseline(self, runs: Iterable[np.ndarray]) -> Arrays:
        return self.averages(self.summarise(runs))

    def scores(self, draws: np.ndarray, truth: np.ndarray, nearest: np.ndarray, baseline: Arrays) -> Arrays:
        guesses = {"emulator": draws, "mean_field": baseline["mean"][None], "nearest_run": np.asarray(nearest)[None]}
        sums = {
            f"{method}/{name}": np.array([value])
            for method, each in guesses.items()
            for name, value in draw_sums(each.reshape(len(each), -1), truth.reshape(-1), signed=True).items()
        }
        return sums | {"emulated": draws.mean(axis=0)[None], "spread": draws.std(axis=0)[None]}

    def variable(self, leading: tuple[str, ...], values: Any, text: str = "", own_axes: bool = False) -> xr.Dataset:
        """The quantity under its name. With `own_axes` its axis carries that name too, so that files can be merged."""
        import xarray as xr

        attributes = {key: value for key, value in (("long_name", text), ("units", self.units)) if value}
        axes = [] if self.time is None else [f"{self.name}_time" if own_axes else "time"]
        coordinates = {axis: (axis, self.time, TIME_ATTRIBUTES) for axis in axes}
        return xr.Dataset({self.name: ((*leading, *axes), values, attributes)}, coordinates, {"Conventions": "CF-1.8"})

    def in_words(self) -> str:
        span = (
            "one number" if self.time is None else f"{len(self.time)} times from {self.time[0]:g} to {self.time[-1]:g}"
        )
        return f"{span}, in {self.units}" if self.units else span

    def describe(self) -> dict[str, Any]:
        return {"variable": self.name, "units": self.units, "time": None if self.time is None else float(self.time[-1])}

    def to_json(self) -> dict[str, Any]:
        return self.describe() | {"time": None if self.time is None else self.time.tolist()}


def predictions_dataset(quantities: Iterable[Series], prior: Arrays, posterior: Arrays) -> xr.Dataset:
    """Draws (draw, ...) by name. All series share one axis, and are NaN at the times that are not their own."""
    import xarray as xr

    parts = []
    for each in quantities:
        parts.append(each.variable(("draw",), posterior[each.name], f"{each.name} given the observations"))
        before = each.variable(("draw",), prior[each.name], f"{each.name} under the prior")
        parts.append(before.rename({each.name: f"{each.name}_prior"}))
    merged = xr.merge(parts, compat="override", join="outer")
    merged.attrs = {"Conventions": "CF-1.8"}
    return merged.assign_coords(draw=np.arange(merged.sizes["draw"]))
