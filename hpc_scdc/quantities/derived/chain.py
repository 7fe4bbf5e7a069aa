"""From a stored map, one operation after another, to a `Derivation`."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.equivalents import equivalence
from hpc_scdc.io.grid import DEGREES, INDEX, Grid
from hpc_scdc.io.regrid.areas import cell_areas
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.quantities.derived import operations
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.derived.function import UserFunction
from hpc_scdc.quantities.derived.operations import Change, Operation, WeightedSum
from hpc_scdc.quantities.derived.regions import Regions
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series

if TYPE_CHECKING:
    import xarray as xr
    from torch import Tensor

_TOTALS = {"m": "m3", "m/year": "m3/year", "kg/m2": "kg", "kg/m2/year": "kg/year", "m w.e.": "m3 w.e.", "1": "m2"}


@dataclass(frozen=True, eq=False)
class Chain:
    """What the operations so far give. Its values are (row, *quantity.shape), and then (region) if it has `labels`."""

    source: Map
    example: Callable[[], np.ndarray]
    """One run of the source."""
    quantity: AnyQuantity
    operations: tuple[Operation, ...] = ()
    labels: tuple[str | int, ...] = ()
    numbers: tuple[int, ...] = ()
    cells: np.ndarray | None = None
    """(region, y, x): how much each cell counts."""
    cover: np.ndarray | None = None
    change: Change | None = None
    has_function: bool = False
    steps: np.ndarray | None = None
    remarks: tuple[str, ...] = ()

    def apply(self, values: Tensor) -> Tensor:
        if self.steps is not None and values.shape[1] != len(self.steps) and not isinstance(self.operations[0], Change):
            values = values[:, self.steps.tolist()]
        for operation in self.operations:
            values = operation(values)
        return values

    def derivation(self, name: str) -> Derivation:
        names = [f"{name} {label}" for label in self.labels] or [name]

        def apply(values: Tensor) -> dict[str, Tensor]:
            found = self.apply(values)
            parts = [each.contiguous() for each in found.unbind(-1)] if self.labels else [found]
            return dict(zip(names, parts, strict=True))

        cells = [] if self.has_function else [np.ones(self.source.grid.shape)] if self.cells is None else self.cells
        return Derivation(
            self.source.name,
            {each: replace(self.quantity, name=each) for each in names},
            apply,
            dict(zip(names, self.labels, strict=False)),
            dict(zip(names, cells, strict=False)),
            self.steps,
            self.change.period if self.change else None,
            dict(zip(names, self.numbers, strict=False)),
            self.cover,
            tuple(dict.fromkeys(self.remarks)),
        )

    def over_time(self, period: tuple[float, float] | None, per_year: bool, key: str) -> Chain:
        """The change or the rate."""
        old = self.quantity
        if old.time is None:
            raise InputError(f"{old.name} has no times to change over. Name another with {key}.from.")
        change = Change.over(period, old.time, key)
        units = f"{old.units}/year" if per_year and are_stated(old.units) else old.units
        if per_year:
            change = replace(change, weights=change.weights / np.ptp(change.period))
        new = _signed_map(old, units, None) if isinstance(old, Map) else Series(old.name, units)
        return replace(self._then(change, new), change=change, steps=None if self.has_function else change.steps)

    def over_space(self, operation: str, regions: Regions | None, bed: np.ndarray | None, key: str) -> Chain:
        """The integral, mean, area or sea-level equivalent: of each region, or else of the whole map."""
        old = self.quantity
        assert isinstance(old, Map)
        if operation in ("area", "sea_level") and (not old.has_zeros or self.change):
            raise InputError(f"{old.name} has a sign, so it does not show where ice is. Set {key}.from to a thickness.")
        areas, remarks = _areas(old.grid, operation)
        cells = areas * (np.ones((1, 1, 1)) if regions is None else regions.cover)
        total, units = WeightedSum(cells, operation == "mean", operation == "area"), old.units
        if bed is not None:
            total, units = self._above_flotation(cells, bed, key), "m"
        elif operation != "mean" and old.grid.units == INDEX:
            units = ""
        elif operation != "mean":
            units = "m2" if operation == "area" else _times_area(old.units)
        summed = self._then(
            total if regions else lambda values: total(values)[..., 0], Series(old.name, units, old.time)
        )
        summed = replace(summed, cells=cells, remarks=(*self.remarks, *remarks))
        if regions is None:
            return summed
        known = np.isfinite(self._example()).reshape(-1, *old.grid.shape).any(axis=0)
        for label, cover in zip(regions.labels, regions.cover, strict=True):
            if not cover[known].any() and not self.has_function:
                raise InputError(
                    f"the region {label} is empty: the runs are unknown in all of its cells. List the regions that "
                    f"are wanted in {key}.regions.only."
                )
        return replace(summed, labels=regions.labels, numbers=regions.numbers, cover=regions.cover)

    def by_function(self, path: Path, name: str, units: str | None) -> Chain:
        """Its result says what it is, and what units it has unless `units` does."""
        old, function = self.quantity, UserFunction.load(path, name, self._argument())
        result, fault = function.result, ""
        # xarray hands the argument's units on through arithmetic that changes them.
        own = str(result.attrs.get("units", ""))
        units = units or own * (own != old.units)
        time = result["time"].values if "time" in result.dims else None
        labels = tuple(map(_label, result["region"].values.tolist())) if "region" in result.dims else ()
        if time is not None:
            if "time" not in result.coords or time.dtype.kind not in "iuf" or not time.size or any(np.diff(time) <= 0):
                fault = "times that are no ascending years. Keep the `time` that it is given, or a part of it"
            else:
                time = time.astype(float)
        if "y" in result.dims:
            same = all(np.array_equal(result[axis], function.argument.coords.get(axis, ())) for axis in "yx")
            if labels or not same or time is not None:
                fault = "a map with other axes than the runs' y and x. Return one map on those, or no map"
        if len(set(labels)) < result.sizes.get("region", 0) or not result.size:
            fault = "no values, or a region twice. Give each region one label"
        if fault:
            raise InputError(f"{path}: {name} gave {fault}.")
        is_map = "y" in result.dims and isinstance(old, Map)
        new = _signed_map(old, units, time) if is_map and isinstance(old, Map) else Series(old.name, units, time)
        numbers = self.numbers if labels == self.labels else ()
        return replace(self._then(function, new), has_function=True, labels=labels, numbers=numbers)

    def in_units(self, units: str, key: str) -> Chain:
        own = self.quantity.units
        if not are_stated(own):
            raise InputError(
                f"it has no units to convert to '{units}'. State the `units` of {self.source.name}, whose grid must "
                f"have coordinates; or remove {key}.units."
            )
        if (found := equivalence(own, units)) is None:
            raise InputError(f"it is in '{own}', which cannot be converted to '{units}'. Mend {key}.units.")
        factor, constants = found
        remarks = [f"'{own}' is converted to '{units}' with {' and '.join(constants)}"] * bool(constants)
        scaled = self._then(lambda values: values * factor, replace(self.quantity, units=units))
        return replace(scaled, remarks=(*self.remarks, *remarks))

    def _then(self, operation: Operation, quantity: AnyQuantity) -> Chain:
        return replace(self, operations=(*self.operations, operation), quantity=quantity)

    def _example(self) -> np.ndarray:
        if not self.operations:
            return self.example()
        import torch

        return self.apply(torch.tensor(self.example()[None]))[0].numpy()

    def _above_flotation(self, cells: np.ndarray, bed: np.ndarray, key: str) -> WeightedSum:
        """The sea-level equivalent is sum(max(H - H_floating, 0) A) rho_ice / (rho_fresh A_ocean)."""
        if (metres := conversion_factor(self.quantity.units, "m")) is None:
            raise InputError(f"{self.quantity.name} is in '{self.quantity.units}'. Set {key}.from to an ice thickness.")
        has_ice = (self._example() > 0).reshape(-1, *bed.shape).any(axis=0)
        if lacking := np.sum(np.isnan(bed) & has_ice & cells.any(axis=0)):
            raise InputError(f"the bed is unknown under {lacking:,} cells with ice. Give a {key}.bed that covers them.")
        rise = metres * operations.ICE_DENSITY / operations.FRESH_WATER_DENSITY / operations.OCEAN_AREA
        return WeightedSum(cells * rise, floating=operations.floating_thickness(bed) / metres)

    def _argument(self) -> xr.DataArray:
        """The example as a user's function gets it."""
        import xarray as xr

        quantity, values = self.quantity, self._example().astype(float)
        if self.labels:
            parts = [quantity.variable((), each)[quantity.name] for each in np.moveaxis(values, -1, 0)]
            return xr.concat(parts, "region").assign_coords(region=list(self.labels)).transpose(..., "region")
        argument = quantity.variable((), values)[quantity.name]
        if isinstance(quantity, Map) and (areas := cell_areas(quantity.grid)) is not None:
            return argument.assign_coords(cell_area=(("y", "x"), areas, {"units": "m2"}))
        return argument


def _signed_map(old: Map, units: str, time: np.ndarray | None) -> Map:
    return Map(old.name, units, old.grid, signed=True, stride=old.stride, time=time, keeps_zeros=old.has_zeros)


def _label(given: object) -> str | int:
    return given if isinstance(given, int) else re.sub(r"[^\w .+-]", "_", str(given)).strip(" .")


def _areas(grid: Grid, operation: str) -> tuple[np.ndarray, list[str]]:
    """The cells' areas (y, x), and what was assumed for them."""
    if (areas := cell_areas(grid)) is not None:
        flat = grid.units != DEGREES and not grid.projection
        return areas, ["the runs state no projection, so a cell's area is its width times its height"] * flat
    if operation == "mean":
        return np.outer(*map(np.diff, grid.edges)), []
    if grid.units == INDEX and operation != "sea_level":
        return np.ones(grid.shape), ["the runs have no coordinates, so each cell's area is taken to be 1"]
    mend = "Give the run files x and y" if grid.units == INDEX else "Set the map's `coordinate_units`"
    raise InputError(f"the runs' grid has {grid.describe()}, so its cells have no areas. {mend}.")


def _times_area(units: str) -> str:
    if not are_stated(units):
        return ""
    return next((total for own, total in _TOTALS.items() if conversion_factor(units, own) == 1), f"m2 {units}")
