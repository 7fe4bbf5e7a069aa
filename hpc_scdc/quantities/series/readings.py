"""What is observed of a series or a scalar: from a file, from the study's numbers, or from a run."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.equivalents import Conversion, convert
from hpc_scdc.io.series.observed import read_observed_series
from hpc_scdc.io.series.records import Readings
from hpc_scdc.io.units import are_stated
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation


def observed_readings(
    quantity: Series,
    settings: SeriesObservation | ScalarObservation,
    variable: str | None,
    resolve: Callable[[str], Path],
    run: np.ndarray | None,
    usual_sheet: str | None = None,
) -> Readings:
    """`run` holds the values of the run that stands in, if one does. `variable` and `usual_sheet` are the runs'."""
    if isinstance(settings, ScalarObservation):
        return stated_number(quantity, settings, run)
    assert quantity.time is not None
    if run is not None:
        return within_period(quantity.time, run, settings)
    path, error_path = resolve(str(settings.file)), resolve(settings.error_file) if settings.error_file else None
    name = variable or quantity.name
    return read_observed_series(path, settings, name, quantity.units, quantity.time, error_path, usual_sheet)


def within_period(time: np.ndarray, values: np.ndarray, settings: SeriesObservation) -> Readings:
    first, last = settings.period or (-np.inf, np.inf)
    if not (kept := (time >= first) & (time <= last) & np.isfinite(values)).any():
        raise InputError(
            f"observation.period, {first:g} to {last:g}, holds none of its times, "
            f"{time[0]:g} to {time[-1]:g}. Change it."
        )
    return Readings(time[kept], values[kept], None)


def stated_number(quantity: Series, settings: ScalarObservation, run: np.ndarray | None) -> Readings:
    """A value, or the two ends of a range, in the runs' units."""
    if run is not None:
        return Readings(np.zeros(1), np.atleast_1d(run), None)
    conversion = _conversion(quantity, settings)
    values = np.sort(conversion.factor * np.array(settings.range or [settings.value]))
    return Readings(np.zeros(len(values)), values, None, list(conversion.remarks))


def unit_factor(quantity: Series, settings: ScalarObservation) -> float:
    """From the units of a scalar observation's errors to the runs'."""
    return abs(_conversion(quantity, settings).factor)


def _conversion(quantity: Series, settings: ScalarObservation) -> Conversion:
    if settings.units is None and settings.factor is None:
        return Conversion(1.0)
    if settings.factor is None and not are_stated(quantity.units):
        raise InputError(
            f"observation.units = '{settings.units}' cannot be converted to the runs' units, which are not stated. "
            "Set ensemble.units, or observation.factor."
        )
    return convert("the observed number", (settings.units or "", quantity.units), ("", quantity.name), settings.factor)
