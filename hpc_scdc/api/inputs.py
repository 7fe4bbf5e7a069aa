"""Users' arrays as plain numbers."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hpc_scdc.errors import InputError
from hpc_scdc.io.times.dates import date_years, is_date


def as_numbers(values: ArrayLike, argument: str, dtype: type = np.float32) -> np.ndarray:
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=dtype), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"`{argument}` is not an array of numbers. Give maps of one shape.") from None


def times_of(series: Any, name: str) -> np.ndarray:
    """(time,) in years: a Series' index, a DataFrame's columns or a DataArray's last coordinate; else 0, 1, 2."""
    if isinstance(series, xr.DataArray):
        index = series.get_index(series.dims[-1])
    else:
        index = series.axes[-1] if isinstance(series, pd.Series | pd.DataFrame) else pd.RangeIndex(np.shape(series)[-1])
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.TimedeltaIndex):  # As numbers they would be nanoseconds.
        index = index / pd.Timedelta(days=365.25)
    elif len(index) and all(isinstance(each, str) and is_date(each) for each in index):
        index = pd.Index(date_years(list(index), lambda _: f"the times of {name}"))
    if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        index = xr.DataArray(index).dt.decimal_year.to_series()
    times = np.asarray(pd.to_numeric(index, errors="coerce"), dtype=np.float64)
    if not (len(times) and np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"the times of {name} are not rising numbers or dates. Sort them, and give each once.")
    return times


def scalar_keys(name: str, observed: Any) -> dict[str, Any]:
    """The study's keys for an observed number, or a range `(low, high)`."""
    numbers = as_numbers(observed, f"observation[{name!r}]", np.float64)
    if numbers.shape not in ((), (2,)) or not np.isfinite(numbers).all():
        raise InputError(f"`observation[{name!r}]` is {observed!r}. Give a number, or a range as (low, high).")
    return {"range": numbers.tolist()} if numbers.ndim else {"value": float(numbers)}
