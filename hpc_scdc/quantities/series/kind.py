"""The series and the scalar as a `Quantity`: their times, their scores, and their form in a file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hpc_scdc.arrays import Arrays
from hpc_scdc.quantities.members import REGION, Labels, Member, along_labels
from hpc_scdc.quantities.scores import draw_sums
from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.quantities import TabledQuantity

if TYPE_CHECKING:
    import xarray as xr

TIME_ATTRIBUTES = {"units": "years", "long_name": "time"}
UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Series:
    """Values are (..., time), or (...) for a scalar. Double precision, as a change may be tiny beside its level."""

    name: str
    units: str
    time: np.ndarray | None = None
    """Ascending, in years; None for a scalar."""
    transform: Literal["none", "log"] = "none"
    bounds: tuple[float, float] = UNBOUNDED
    thresholds: tuple[float, ...] = ()
    """The values whose chance of being exceeded is reported."""

    is_forecast = True
    dtype = np.dtype("<f8")

    @property
    def kind(self) -> str:
        return "scalar" if self.time is None else "series"

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.time is None else self.time.shape

    def as_stated(self, keys: TabledQuantity | DerivedQuantity) -> Series:
        """With those of the study's keys that an ensemble does not store."""
        return replace(self, transform=keys.transform, bounds=keys.bounds or UNBOUNDED, thresholds=keys.thresholds)

    def working(self, values: np.ndarray) -> np.ndarray:
        return values if self.transform == "none" else np.log(values)

    def physical(self, working: np.ndarray) -> np.ndarray:
        """The inverse of `working`, within the bounds."""
        return np.asarray((working if self.transform == "none" else np.exp(working)).clip(*self.bounds))

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The change of physical `values` for a unit on the working scale."""
        return np.ones(values.shape) if self.transform == "none" else values

    def fault(self, values: np.ndarray) -> str:
        """Why some of a simulator's `values` cannot be, with the mend; or nothing."""
        if self.transform == "log" and (values <= 0).any():
            return f"{np.nanmin(values):g}, which has no logarithm. Remove quantities.{self.name}.transform."
        if (beyond := values[(values < self.bounds[0]) | (values > self.bounds[1])]).size:
            return f"{beyond[0]:g}, which lies outside its bounds. Widen quantities.{self.name}.bounds."
        return ""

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
        last = None if self.time is None else float(self.time[-1])
        return {"variable": self.name, "units": self.units, "time": last}

    def to_json(self) -> dict[str, Any]:
        return self.describe() | {"time": None if self.time is None else self.time.tolist()}


_CASES = {
    "posterior": ("", "given the observations"),
    "simulator": ("_simulator", "as the simulator would give it, at the same draws"),
    "prior": ("_prior", "under the prior"),
}


def predictions_dataset(
    quantities: Sequence[Series], cases: Mapping[str, Arrays], members: Mapping[str, Member] | None = None
) -> xr.Dataset:
    """Each case's draws (control ..., draw, region, time) by name, with the axes that the quantity's `members` have.

    All series share one axis of time, and one of regions, and are NaN where it is not their own.
    """
    import xarray as xr

    groups: dict[str, list[tuple[Labels, Series]]] = {}
    for each in quantities:
        member = (members or {}).get(each.name, Member(each.name))
        groups.setdefault(member.name, []).append((member.labels, each))
    parts = []
    for (case, (suffix, text)), (name, group) in product(_CASES.items(), groups.items()):
        named = [
            (labels, q.variable(("draw",), cases[case][q.name], f"{name} {text}").rename({q.name: name + suffix}))
            for labels, q in group
        ]
        parts.append(along_labels(named).transpose(..., "draw", REGION, "time", missing_dims="ignore"))
    if len({each[REGION].dtype.kind for each in parts if REGION in each.dims}) > 1:
        parts = [
            each.assign_coords({REGION: each[REGION].astype(str)}) if REGION in each.dims else each for each in parts
        ]
    merged = xr.merge(parts, compat="override", join="outer")
    merged.attrs = {"Conventions": "CF-1.8"}
    return merged.assign_coords(draw=np.arange(merged.sizes["draw"]))
