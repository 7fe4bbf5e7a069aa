"""What a function gives and what is observed of it, as the quantities and models that a study's files would give."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpc_scdc.api.calls import LONE_MAP
from hpc_scdc.api.inputs import as_numbers, scalar_keys, times_of
from hpc_scdc.diagnostics.warnings import Keys
from hpc_scdc.errors import InputError
from hpc_scdc.inference.calibration import Observed
from hpc_scdc.io.grid import METRES_PER_UNIT, Grid
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.measured import Models
from hpc_scdc.observations.model import ObservationModel
from hpc_scdc.observations.modes import Modes
from hpc_scdc.observations.series import SeriesObservationModel
from hpc_scdc.progress import log
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map, log_unit
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.quantities.members import Member
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import stated_number, within_period
from hpc_scdc.study import Study
from hpc_scdc.study.load import key_parts
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.study.quantities import MapQuantity, Stated
from hpc_scdc.workflow.deriving import derivation, lineage
from hpc_scdc.workflow.naming import Entries, groups_of, members_of, modes_of

IN_MEMORY = {"file": "the observation"}
_KINDS = ({"kind": "scalar"}, {"kind": "series"}, {"kind": "map"}, {"kind": "map", "times": "all"})


def derived_names(overrides: Mapping[str, Any]) -> set[str]:
    """The quantities that `overrides` derive from others."""
    paths = [(*key_parts(key), *(each if isinstance(each, dict) else ())) for key, each in overrides.items()]
    return {path[1] for path in paths if path[0] == "quantities" and "from" in path[2:]}


def entries(samples: Mapping[str, Any], observed: Mapping[str, Any]) -> dict[str, Any]:
    """The study's `[quantities]`, from one call's values."""
    found: dict[str, Any] = {name: {} for name in observed if name not in samples}
    for name, sample in samples.items():
        if np.ndim(sample) >= len(_KINDS):
            raise InputError(f"the function gave {name} of shape {np.shape(sample)}. Give a number, a series or a map.")
        found[name] = dict(_KINDS[np.ndim(sample)])
    for name, given in observed.items():
        number = np.ndim(samples[name]) == 0 if name in samples else isinstance(given, tuple) or not np.ndim(given)
        found[name]["observation"] = scalar_keys(name, given) if number else dict(IN_MEMORY)
    return {"quantities": found}


def lone_entry(samples: Mapping[str, Any]) -> dict[str, Any]:
    return {"observation": dict(IN_MEMORY)} | (
        {"ensemble": {"times": "all"}} if np.ndim(samples[LONE_MAP]) == 3 else {}
    )


def history_times(maps: Any, name: str) -> np.ndarray:
    """(time,), of maps (time, y, x): a DataArray's first coordinate, or else 0, 1, 2."""
    return times_of(maps[:, 0, 0] if isinstance(maps, xr.DataArray) else np.empty(len(maps)), name)


@dataclass(frozen=True)
class InMemory:
    study: Study
    samples: Mapping[str, Any]
    """What one call gave, by name."""
    given: Mapping[str, Any]
    """The observations."""

    @cached_property
    def derived_from(self) -> set[str]:
        return {lineage(self.study, each)[0].name for each in self.study.derived_quantities}

    @cached_property
    def called(self) -> dict[str, AnyQuantity]:
        """What is taken of each call. A map that is neither observed nor derived from would only cost time."""
        observed = {*map(_name, self.study.observed), *self.derived_from}
        every = {
            _name(each): _quantity(self.study, each, self.samples[_name(each)]) for each in self.study.stated_quantities
        }
        return {name: each for name, each in every.items() if each.is_forecast or name in observed}

    @cached_property
    def known(self) -> dict[str, np.ndarray]:
        """For each single map that serves only to be compared, where it is observed."""
        maps = [name for name, each in self.called.items() if len(each.shape) == 2 and name not in self.derived_from]
        return {name: np.isfinite(as_numbers(self.given[name], "observation")) for name in maps}

    @cached_property
    def modes(self) -> dict[str, Modes]:
        found = {}
        for stated in (each for each in self.study.observed if each.in_time):
            history, given = self.called[name := _name(stated)], self.given[name]
            assert isinstance(history, Map) and history.time is not None
            with stated.named():
                _refuse_file_keys(stated)
                if (maps := as_numbers(given, "observation")).ndim != 3:
                    raise InputError(f"`observation` has shape {maps.shape}. Give it as (time, y, x).")
                times = history_times(given, "`observation`") if isinstance(given, xr.DataArray) else history.time
                seen = TimedObservation.of_maps(history, times, maps)
            found[name] = modes_of(self.study, stated, history, np.ones(history.shape, bool), seen)
        return found

    @cached_property
    def derivations(self) -> list[Derivation]:
        return [*self._stated_derivations, *(each.derivation for each in self.modes.values())]

    @property
    def derived(self) -> dict[str, Derivation]:
        return {name: each for each in self.derivations for name in each.quantities}

    @property
    def quantities(self) -> dict[str, AnyQuantity]:
        return self.called | {name: each.quantities[name] for name, each in self.derived.items()}

    @property
    def keys(self) -> Keys:
        own = {_name(each): each.observation_key for each in self.study.observed}
        return Keys(own | {name: own[whole] for name, whole in self.groups.items()}, "raise `runs`")

    @property
    def members(self) -> dict[str, Member]:
        entries: Entries = {_name(each): (each, None) for each in self.study.stated_quantities}
        for stated, own in zip(self.study.derived_quantities, self._stated_derivations, strict=True):
            entries = {**entries, **{name: (stated, own.regions.get(name)) for name in own.quantities}}
        return {name: each for name, each in members_of(entries, self.modes).items() if each != Member(name)}

    @property
    def groups(self) -> dict[str, str]:
        return groups_of({}, self.modes)

    def observations(self) -> tuple[Observed, Models]:
        observed: dict[str, np.ndarray] = {}
        models: dict[str, ObservationModel] = {}
        for stated in self.study.observed:
            if modes := self.modes.get(name := _name(stated)):
                models |= modes.models(self.study.infers_error(stated))
                observed |= {mode: seen.values for mode, seen in modes.observations.items()}
                continue
            with stated.named():
                _refuse_file_keys(stated)
                self._refuse_counting_twice(stated)
                models[name], observed[name] = _observed(
                    self.study, stated, self.quantities[name], self.given.get(name)
                )
        return observed, models

    def _refuse_counting_twice(self, stated: Stated) -> None:
        *sources, _ = lineage(self.study, stated)
        if sources and stated.name not in self.derived:
            raise InputError("calibrate_function cannot observe `regions`. Let the function give each region's value.")
        if (seen := [each.name for each in sources if each in self.study.observed]) and not getattr(
            stated.settings, "independent", False
        ):
            raise InputError(
                f"it is derived from {seen[0]}, which is observed too, and so would count twice. Leave it out of "
                f"`observation`; or, if another instrument measured it, set quantities.{stated.name}.independent."
            )

    @cached_property
    def _stated_derivations(self) -> list[Derivation]:
        def example(name: str) -> np.ndarray:
            return as_numbers(self.samples[name], name)

        found = [derivation(self.study, each, self.called, example) for each in self.study.derived_quantities]
        for remark in dict.fromkeys(remark for each in found for remark in each.remarks):
            log(remark)
        return found


def _name(stated: Stated) -> str:
    return LONE_MAP if stated.shorthand else stated.name


def _quantity(study: Study, stated: Stated, sample: Any) -> AnyQuantity:
    name, settings = _name(stated), stated.settings
    if not isinstance(settings, MapQuantity):
        times = times_of(sample, name) if settings.kind == "series" else None
        return Series(name, settings.units or "", times).as_stated(settings)
    if len(shape := np.shape(sample)) != 2 + stated.in_time:
        raise InputError(f"`observation` has shape {shape}. Give one map, (y, x).")
    keys, grid, time = study.map_keys(stated), Grid.of_shape(shape[-2:]), None
    units = settings.units or (getattr(sample, "attrs", {}).get("units", "") if stated.in_time else "")
    if stated.in_time:
        time, axes = history_times(sample, name), [sample[each] for each in getattr(sample, "dims", ())[1:]]
        if axes and all(each.attrs.get("units") in METRES_PER_UNIT for each in axes):
            if not all((np.diff(each) > 0).all() for each in axes) or axes[0].units != axes[1].units:
                raise InputError(f"the function gave {name} on y and x that do not rise, in one unit. Sort them.")
            grid = Grid(axes[0].values, axes[1].values, axes[0].units)
    unit = log_unit(units, float(np.nan_to_num(np.abs(np.asarray(sample, float))).max()))
    return Map(name, units, grid, keys.transform, keys.signed, log_unit=unit, time=time)


def _refuse_file_keys(stated: Stated) -> None:
    settings = stated.observation
    if settings is None or settings.error_variable or settings.run is not None:
        raise InputError('calibrate_function: give observation.error as a number, or a share such as "5%".')
    if settings.factor is not None and not isinstance(settings, ScalarObservation):
        raise InputError("calibrate_function: observation.factor is for files. Multiply the observation yourself.")


def _observed(study: Study, stated: Stated, quantity: AnyQuantity, given: Any) -> tuple[ObservationModel, np.ndarray]:
    settings, infers = stated.observation, study.infers_error(stated)
    if isinstance(quantity, Map):
        values = as_numbers(given, "observation")
        if values.shape != quantity.shape:
            raise InputError(f"`observation` has shape {values.shape}. Give it as the function does, {quantity.shape}.")
        usable = np.isfinite(values).any() if quantity.signed else (values > 0).any() and not (values < 0).any()
        if np.isinf(values).any() or not usable:
            raise InputError("`observation` must have values above 0, and none that is negative or infinite.")
        return MapObservationModel.of(quantity, np.isfinite(values), study.map_error(stated), infers, None), values
    if isinstance(settings, ScalarObservation):
        return SeriesObservationModel.of(quantity, stated_number(quantity, settings, None), settings, infers)
    assert isinstance(settings, SeriesObservation) and quantity.time is not None
    values, own = as_numbers(given, "observation", np.float64), quantity.time
    times = times_of(given, "`observation`") if isinstance(given, pd.Series) or hasattr(given, "coords") else own
    if values.shape != times.shape:
        raise InputError(
            f"`observation` has shape {values.shape}, and the function's series {own.shape}. Mark the times that "
            "are not observed with NaN, or give a pandas Series with its times."
        )
    if not (inside := (times >= own[0]) & (times <= own[-1])).all():
        raise InputError(
            f"`observation` has the time {times[~inside][0]:g}, beyond the function's "
            f"{own[0]:g} to {own[-1]:g}. Leave it out."
        )
    return SeriesObservationModel.of(quantity, within_period(times, values, settings), settings, infers)
