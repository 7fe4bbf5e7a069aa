"""What observed series and observed points share: their values and errors in the runs' units."""

from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.equivalents import convert, equivalence
from hpc_scdc.io.flags import FLAGS
from hpc_scdc.io.series.records import Column, Readings, Request
from hpc_scdc.io.series.single import refuse_fill_values
from hpc_scdc.io.tables.headers import split_title
from hpc_scdc.io.uncertainty import bare_error_remarks, error_labels
from hpc_scdc.io.units import are_stated
from hpc_scdc.study.observation import FileObserving

_NEARLY_A_YEAR = 0.9


def to_readings(
    path: Path,
    places: np.ndarray,
    rows: np.ndarray,
    columns: tuple[Column, Column | None],
    units: str,
    settings: FileObserving,
    request: Request,
) -> Readings:
    """The `rows` (reading,) of the file's values and errors, which lie at `places`, in the runs' `units`."""
    values, errors = columns
    own, source = request.units or values.units, f"{path}: '{values.name}'"
    refuse_fill_values(values.values[rows], source, request)
    names = f"{values.name} {values.description}".strip(), request.hint
    conversion = convert(source, (own, units), names, settings.factor, getattr(settings, "cumulative", None))
    bare = [] if conversion.per_year else bare_error_remarks(settings.error, conversion.factor, own, units)
    for remark in (*conversion.remarks, *bare):
        request.remark(remark)
    observed, sd = values.values[rows] * conversion.factor, None
    if errors is not None:
        sd = abs(conversion.factor) * _sd(
            path, rows, values, errors, own if are_stated(own) else units, settings, request
        )
    if not conversion.per_year:
        return Readings(places, observed, sd, request.remarks)
    if sd is not None and np.median(np.diff(places)) < _NEARLY_A_YEAR and getattr(settings, "correlation", 0) is None:
        request.remark(
            "Caution: the rates' errors are taken to be independent, and so largely cancel within a year. If each "
            "holds for a whole year, set observation.correlation = 0.5"
        )
    if isinstance(settings.error, float) and settings.error:
        request.remark(
            f"Caution: observation.error = {settings.error:g} is that of each step's change, in the runs' units "
            f"({units}), and not that of a rate ({own})"
        )
    total = np.append(0, np.cumsum(_over_steps(places, observed)))
    # As a cumulative column has them: the root of a running sum of squares.
    sd = None if sd is None else np.sqrt(np.append(0, np.cumsum(_over_steps(places, sd) ** 2)))
    return Readings(places, total, sd, request.remarks)


def _over_steps(years: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """(step,): what the rates come to between each reading and the next, by the trapezoid rule."""
    return np.asarray(np.diff(years) * (rates[1:] + rates[:-1]) / 2)


def _sd(
    path: Path, rows: np.ndarray, values: Column, errors: Column, units: str, settings: FileObserving, request: Request
) -> np.ndarray:
    """One standard deviation of each of the `rows`, in the values' `units`."""
    source = f"{settings.error_file or path}: '{errors.name}'"
    if errors.name == values.name and not settings.error_file:
        raise InputError(f"{source} holds the values themselves. Set observation.error to their errors.")
    of = split_title(values.name)[0]
    labels = error_labels(errors.name, errors.units, errors.description, of, settings.error_sigmas)
    sd = _usable_errors(source, errors.values[rows], request) / labels.sigmas
    for remark in labels.remarks:
        request.remark(remark)
    # A label that observation.units overrules for the values is as wrong for their errors.
    if labels.units in ("", values.units):
        return sd
    if labels.units in ("%", "percent"):
        request.remark(f"'{errors.name}' is read as a percentage of each value")
        return np.asarray(sd * np.abs(values.values[rows]) / 100)
    if (found := equivalence(labels.units, units)) is None:
        raise InputError(
            f"{source} is in '{labels.units}', which cannot be converted to '{units}'. Choose another "
            "observation.error, or mend its units in the file."
        )
    return sd * abs(found[0])


def _usable_errors(source: str, sd: np.ndarray, request: Request) -> np.ndarray:
    known = np.isfinite(sd)
    if not known.any():
        raise InputError(f"{source} is empty wherever there is a value. Set observation.error to a number.")
    refuse_fill_values(sd, source, request)
    if (lowest := sd[known].min()) < 0:
        # A table of sea level that was made from one of mass, times a negative factor, has such errors throughout.
        if sd[known].max() > 0 or lowest in FLAGS:
            raise InputError(
                f"{source} is negative in {np.sum(sd < 0):,} of {sd.size:,} readings, down to {lowest:.7g}, but an "
                "error is a standard deviation. Mend them; or, if that marks a gap, set observation.fill_value."
            )
        request.remark("the errors are negative throughout, so their sizes are used")
        sd = np.abs(sd)
    largest = sd[known].max()
    if not known.all():
        request.remark(f"{np.sum(~known):,} readings have no error, and get the largest, {largest:.4g}")
    return np.where(known, sd, largest)
