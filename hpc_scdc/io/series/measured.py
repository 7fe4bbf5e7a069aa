"""What observed series and observed points share: their values and errors in the runs' units."""

from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.flags import FLAGS
from hpc_scdc.io.series.records import Column, Readings, Request
from hpc_scdc.io.series.single import refuse_fill_values
from hpc_scdc.io.units import are_stated, conversion_factor


def to_readings(
    path: Path,
    places: np.ndarray,
    rows: np.ndarray,
    values: Column,
    errors: Column | None,
    units: str,
    request: Request,
) -> Readings:
    """The `rows` (reading,) of the file's columns, which have values and lie at `places`, in the runs' `units`."""
    own = request.units or values.units
    refuse_fill_values(values.values[rows], f"{path}: '{values.name}'", request)
    factor = _factor(path, values.name, own, units, "Choose another observation.variable, or set observation.units.")
    if are_stated(own) != are_stated(units):
        request.remark(
            f"only one of the observation and the runs states units ('{own if are_stated(own) else units}'), "
            "so both are taken to be in them; observation.units and ensemble.units change that"
        )
    if factor != 1:
        request.remark(f"the observation is converted from '{own}' to '{units}'")
    observed = values.values[rows] * factor
    if errors is None:
        return Readings(places, observed, None, request.remarks)
    if errors.name == values.name:
        raise InputError(f"{path}: '{errors.name}' holds the values themselves. Set observation.error to their errors.")
    sd = _usable_errors(f"{path}: '{errors.name}'", errors.values[rows], request)
    if errors.units.strip() in ("%", "percent") and errors.units != values.units:
        request.remark(f"'{errors.name}' is read as a percentage of each value")
        return Readings(places, observed, sd * np.abs(observed) / 100, request.remarks)
    # A label that observation.units overrules for the values is as wrong for their errors.
    labelled = are_stated(errors.units) and errors.units != values.units
    if labelled:
        mend = "Choose another observation.error, or mend its units in the file."
        sd = sd * _factor(path, errors.name, errors.units, own if are_stated(own) else units, mend)
    return Readings(places, observed, sd * factor, request.remarks)


def _factor(path: Path, name: str, old: str, new: str, mend: str) -> float:
    if (factor := conversion_factor(old, new)) is None:
        raise InputError(f"{path}: '{name}' is in '{old}', which cannot be converted to '{new}'. {mend}")
    return factor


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
