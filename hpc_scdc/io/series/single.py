"""One series or one number from one file, whether a table or netCDF: a run's output, or an observation."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.flags import FLAGS, flag_remark, is_customary, outermost
from hpc_scdc.io.gridded.containers import Container, reading
from hpc_scdc.io.gridded.opening import is_table, open_container
from hpc_scdc.io.series import stored, tabular
from hpc_scdc.io.series.records import Column, Request
from hpc_scdc.io.tables.columns import Columns, read_columns
from hpc_scdc.io.tables.numbers import is_number
from hpc_scdc.io.tables.workbooks import Wanted
from hpc_scdc.text import decode_text

_LONGEST_NUMBER = 100  # Bytes, with room for padding and UTF-16.
_BEYOND_NATURE = 1e30  # Antarctica weighs 2e19 kg, so the limit for maps would not do.


def requested_columns(
    path: Path, request: Request, decimal: str | None = None, one_series: bool = False, more: Sequence[str] = ()
) -> Columns:
    """The table, or the sheet, that `request` is about. `more` are further columns that the study names."""
    stated = [name for name in (request.variable, request.error, request.time_column, *more) if name]
    like = [name for name in (request.variable, request.hint) if name]
    wanted = Wanted(request.sheet, like, stated or [request.hint], f"{request.section}.sheet", request.usual_sheet)
    return read_columns(path, wanted, decimal, one_series)


def read_series(path: Path, request: Request, decimal: str | None = None) -> tuple[np.ndarray, Column, Column | None]:
    """Years, values and errors, each (step,) and in the file's order."""
    if is_table(path):
        columns = requested_columns(path, request, decimal, one_series=True)
        if not columns.titled and request.time_column is None:
            request.remark("there is no header, so the first column is taken for the times")
        if (times := tabular.time_column(columns, request)) is None:
            raise tabular.no_times(columns, request)
        return tabular.column_years(columns, times, request), *tabular.values_and_errors(columns, request, [times])
    with open_container(path) as container:
        variable = stored.value_variable(container, request, ranks=(0, 1) if _one_step(container) else (1,))
        if (axis := stored.time_axis(container, variable, request)) is None:
            raise stored.no_times(container, variable, request)
        stored.refuse_other_dimensions(container, variable, [axis[0]], request)
        column = stored.read_variable(container, variable, request)
        return axis[1], replace(column, values=column.values.ravel()), stored.read_errors(container, variable, request)


def _one_step(container: Container) -> bool:
    """As in the file of a run that stopped at once."""
    return any(name.lower() in ("time", "t") and v.shape == (1,) for name, v in container.variables.items())


def read_number(path: Path, request: Request, decimal: str | None = None) -> Column:
    """A run's scalar, as (1,); or as (0,) if the run wrote nothing."""
    if not is_table(path):
        with open_container(path) as container:
            variable = stored.value_variable(container, request, ranks=(0,))
            if len(stored.long_dimensions(variable)) > 1:
                stored.refuse_other_dimensions(container, variable, stored.long_dimensions(variable)[:1], request)
            column = stored.read_variable(container, variable, request)
    elif (cell := lone_number(path)) is not None:
        column = tabular.read_column(Columns(path, [""], [""], [[cell]], [1], decimal), 0, request)
    else:
        columns = requested_columns(path, request, decimal)
        column = tabular.values_and_errors(columns, request, [tabular.time_column(columns, request)])[0]
    if column.values.size > 1:
        raise InputError(
            f"{path}: '{column.name}' has {column.values.size} values, and a scalar has one. Set ensemble.time to the "
            'year that is wanted, or ensemble.kind = "series".'
        )
    return replace(column, values=column.values.ravel())


def lone_number(path: Path) -> str | None:
    with reading(path):
        text = decode_text(path.read_bytes()).strip() if path.stat().st_size <= _LONGEST_NUMBER else ""
    return text if is_number(text) or text.lower() == "nan" else None


def refuse_fill_values(values: np.ndarray, source: object, request: Request) -> None:
    """A customary flag counts as one only far from the other values: a mass may well pass through -999 Gt."""
    values = values[np.isfinite(values)]
    size = np.abs(values)
    flagged = (size >= _BEYOND_NATURE) | np.isclose(size, 1e20, rtol=1e-6) | np.isin(np.round(values, 2), FLAGS)
    ends = outermost(values)
    if request.fill_value is None or not np.isnan(request.fill_value):
        flagged |= np.isin(values, [value for value, _, _ in ends.apart() if is_customary(value)])
    if flagged.any() and not flagged.all():
        flag = values[flagged][size[flagged].argmax()]
        others = values[~flagged]
        if np.abs(others - flag).min() > max(np.ptp(others), abs(flag) / 2):
            raise InputError(
                f"{source} has the value {flag:.9g}, which looks like an undeclared fill value. If it is one, set "
                f"{request.section}.fill_value = {flag:.9g}."
            )
    for doubtful in ends.repeated():
        request.remark(flag_remark(*doubtful, request.section))
