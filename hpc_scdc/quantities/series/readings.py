"""What is observed of a series or a scalar: from a file, from the study's numbers, or from a run."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.observed import read_observed_series
from hpc_scdc.io.series.records import Readings
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation


def observed_readings(
    quantity: Series,
    settings: SeriesObservation | ScalarObservation,
    variable: str | None,
    resolve: Callable[[str], Path],
    run: np.ndarray | None,
) -> Readings:
    """`run` holds the values of the run that stands in, if one does. `variable` is the runs'."""
    if isinstance(settings, ScalarObservation):
        return stated_number(quantity, settings, run)
    assert quantity.time is not None
    if run is not None:
        return within_period(quantity.time, run, settings)
    path = resolve(str(settings.file))
    return read_observed_series(path, settings, variable or quantity.name, quantity.units, quantity.time)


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
    values = (
        np.atleast_1d(run)
        if run is not None
        else unit_factor(quantity, settings) * np.array(settings.range or [settings.value])
    )
    return Readings(np.zeros(len(values)), values, None)


def unit_factor(quantity: Series, settings: ScalarObservation) -> float:
    """From the units of a scalar observation's numbers to the runs'."""
    if settings.units is None:
        return 1.0
    factor = conversion_factor(settings.units, quantity.units)
    if factor is None or not are_stated(quantity.units):
        theirs = f"the runs' '{quantity.units}'" if quantity.units else "the runs' units, which are not stated"
        raise InputError(
            f"observation.units = '{settings.units}' cannot be converted to {theirs}. Mend it, or set ensemble.units."
        )
    return factor
