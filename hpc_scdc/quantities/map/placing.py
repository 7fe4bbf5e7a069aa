"""Bring an observed map onto the model grid, in the ensemble's units."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.equivalents import convert, equivalence
from hpc_scdc.io.gridded.containers import Container
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.series.points import holds_points, read_points
from hpc_scdc.io.series.records import Readings
from hpc_scdc.io.uncertainty import bare_error_remarks, error_labels
from hpc_scdc.io.units import are_stated
from hpc_scdc.quantities.map.laying import Destination, lay, refuse_conflict, wholly_unknown
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.points import gridded_points
from hpc_scdc.study.observation import ObservationSettings

OF_POINTS = ("x_column", "y_column", "time_column")


def place_observation(
    path: Path, settings: ObservationSettings, target: Destination, resolve: Callable[[str], Path] = Path
) -> tuple[Observation, list[str]]:
    """The observation in the file `path`, and remarks on what was done to it. `resolve` finds its `error_file`."""
    remarks: list[str] = []
    error_path = resolve(settings.error_file) if settings.error_file else None
    if holds_points(path, settings):
        readings = placed_points(path, settings, target, error_path)
        observation = gridded_points(readings, target.grid)
        cells = np.isfinite(observation.values).sum()
        return observation, [*readings.remarks, f"{len(readings.values):,} points lie in {cells:,} cells"]
    refuse_keys(path, settings, (*OF_POINTS, "period"))
    with open_container(path) as container:
        field, factor = observed_field(container, settings, target, remarks)
        values = lay(field, target, settings.min_coverage, remarks, factor)
        if np.isnan(values).all():
            raise wholly_unknown(field)
        if not settings.error_variable:
            return Observation(values), remarks
        with open_container(error_path) if error_path else nullcontext(container) as of_errors:
            error, factor = error_field(of_errors, settings, field, target, abs(factor), remarks)
            error_map = lay(error, target, 0.0, None, factor)
    return Observation(values, filled(error_map, values, remarks, error)), remarks


def refuse_keys(path: Path, settings: ObservationSettings, of_points: tuple[str, ...]) -> None:
    if stated := [key for key in of_points if getattr(settings, key) is not None]:
        raise InputError(f"{path} holds a map, and observation.{stated[0]} is for points. Remove it.")


def observed_field(
    container: Container, settings: ObservationSettings, target: Destination, remarks: list[str], timed: bool = False
) -> tuple[StoredMap, float]:
    """The observed variable, and the factor to the runs' units."""
    field = _field(container, settings, settings.variable or target.variable, target.signed)
    field.settle_projection(container)
    refuse_conflict(field, target, remarks, timed)
    names = f"{field.variable.name} {field.variable.text('long_name')}".strip(), target.variable
    conversion = convert(field.source, (field.units, target.units), names, settings.factor)
    if conversion.factor < 0 and not target.signed:
        raise InputError(f"{field.path}: it would be negative in the runs' units. Mend observation.factor.")
    remarks += [*conversion.remarks, *bare_error_remarks(settings.error, conversion.factor, field.units, target.units)]
    return field, conversion.factor


def error_field(
    container: Container,
    settings: ObservationSettings,
    of: StoredMap,
    target: Destination,
    factor: float,
    remarks: list[str],
) -> tuple[StoredMap, float]:
    """The errors, and what makes them one standard deviation in the runs' units, as `factor` does for the map `of`."""
    name = str(settings.error_variable)
    variable = container.find(name, "observation.error")
    if container.path == of.path and variable.name == of.variable.name:
        raise InputError(f"{of.path}: it has no map '{name}'. Set observation.error to a number.")
    error = _field(container, settings.model_copy(update={"missing": "unknown"}), name)
    own = error.grid.projection if settings.error_file and not error.grid.same_cells(of.grid) else {}
    error.grid = replace(error.grid, projection=own or of.grid.projection)
    labels = error_labels(name, error.units, variable.text("long_name"), of.variable.name, settings.error_sigmas)
    remarks += labels.remarks
    if (found := equivalence(labels.units, of.units if are_stated(of.units) else target.units)) is None:
        raise InputError(
            f"{error.source} is in '{error.units}', which cannot be converted to the values' '{of.units}'. Choose "
            "another observation.error, or set observation.units."
        )
    return error, factor * abs(found[0]) / labels.sigmas


def placed_points(
    path: Path, settings: ObservationSettings, target: Destination, error_path: Path | None, timed: bool = False
) -> Readings:
    readings = read_points(path, settings, target.variable, target.units, target.grid, error_path, timed)
    if not target.signed and (below := readings.values < 0).any():
        if not settings.clip_negative:
            raise InputError(
                f"{path}: {below.sum():,} points are below 0, down to {readings.values.min():g}. If that is real, set "
                "ensemble.signed = true; if it marks gaps, set observation.fill_value; or set "
                "observation.clip_negative."
            )
        readings = replace(readings, values=readings.values.clip(min=0))
    return readings


def _field(container: Container, settings: ObservationSettings, variable: str, signed: bool = False) -> StoredMap:
    return StoredMap(container, settings.model_copy(update={"variable": variable}), "observation", signed=signed)


def filled(error: np.ndarray, values: np.ndarray, remarks: list[str], field: StoredMap) -> np.ndarray:
    """An observed cell without an error gets the map's largest, so that it cannot weigh too much."""
    if np.isnan(error).all():
        raise wholly_unknown(field)
    gaps = np.isnan(error) & ~np.isnan(values)
    if gaps.any():
        remarks.append(f"{gaps.sum():,} observed cells have no error, and get the largest, {np.nanmax(error):.4g}")
    return np.where(gaps, np.nanmax(error), error)
