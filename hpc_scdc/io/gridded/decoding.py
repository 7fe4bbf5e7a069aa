"""From stored numbers to physical values: packing, fill values and negative values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import Variable

_DEFAULT_FLOAT_FILL = (9.9692e36, 9.9693e36)  # netCDF's, also once it has been printed short.
FLAGS = (-99.0, -99.9, -999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)  # Customary for "missing".
_ABSURD = 1e19  # Just under 1e20, the smallest of the customary huge fill values.
_ROUND_OFF = 1e-3  # So little below zero passes even in a map without ice, which has no maximum to judge by.
SLIGHTLY_NEGATIVE = 0.01
"""Values down to this share of the field's maximum below zero are numerical undershoot."""


def decode(variable: Variable, stored: np.ndarray, fill_values: tuple[float, ...] = ()) -> np.ndarray:
    """Physical values in float64, NaN where masked. `fill_values` may be packed or physical."""
    # xarray ignores `valid_range` and default fills, and misses a float64 `missing_value` on float32 values.
    declared = [*_numbers(variable, "_FillValue"), *_numbers(variable, "missing_value")]
    masked = _equals_any(stored, [*declared, *fill_values])
    if stored.dtype.kind == "f":
        masked |= (stored >= np.float64(_DEFAULT_FLOAT_FILL[0])) & (stored <= np.float64(_DEFAULT_FLOAT_FILL[1]))
    unsigned = stored.dtype.kind == "i" and variable.text("_Unsigned").lower() == "true"
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    if "_FillValue" not in variable.attrs and not _uses_whole_range(variable):
        masked |= _equals_any(stored, _default_fill(stored.dtype))
    values = stored.astype(np.float64)
    if not unsigned:
        masked |= _outside_valid_range(variable, values)
    for scale in _numbers(variable, "scale_factor"):
        values *= scale
    for offset in _numbers(variable, "add_offset"):
        values += offset
        _restore_zeros(variable, values, offset)
    if fill_values:
        masked |= _equals_any(values, list(fill_values))
    values[masked] = np.nan
    return values


def _numbers(variable: Variable, attribute: str) -> list[Any]:
    try:
        values = np.ravel(variable.attrs.get(attribute, []))
        return list((values if values.dtype.kind in "iuf" else values.astype(float)).tolist())
    except ValueError:  # such as missing_value = "none"
        return []


def _equals_any(values: np.ndarray, flags: list[Any]) -> np.ndarray:
    found = np.zeros(values.shape, dtype=bool)
    with np.errstate(over="ignore"):
        for flag in (flag for flag in flags if not np.isnan(flag)):
            found |= values == flag
            if values.dtype.kind == "f":  # The flag may have passed through single precision.
                found |= values.astype(np.float32, copy=False) == np.float32(flag)
    return found


def _default_fill(dtype: np.dtype) -> list[Any]:
    """What netCDF leaves in integers that were never written. A single byte has no value to spare."""
    if dtype.kind not in "iu" or dtype.itemsize == 1:
        return []
    import netCDF4

    return [netCDF4.default_fillvals[dtype.str[1:]]]


def _uses_whole_range(variable: Variable) -> bool:
    """Whether packing puts a plausible zero on the lowest integers, default fill included."""
    scale, offset = _numbers(variable, "scale_factor"), _numbers(variable, "add_offset")
    fill = _default_fill(variable.dtype)
    return bool(fill and scale and offset and abs(fill[0] * scale[0] + offset[0]) <= 2 * abs(scale[0]))


def _restore_zeros(variable: Variable, values: np.ndarray, offset: float) -> None:
    """Packing with an offset moves an exact zero by up to half a step, which would be thin ice."""
    if offset and variable.dtype.kind in "iu":
        step = abs((_numbers(variable, "scale_factor") or [1.0])[0])
        values[np.abs(values) <= 0.501 * step] = 0.0  # Half a step, and room for rounding.


def _outside_valid_range(variable: Variable, values: np.ndarray) -> np.ndarray:
    bounds = _numbers(variable, "valid_range")
    low = (bounds[:1] or _numbers(variable, "valid_min") or [-np.inf])[0]
    high = (bounds[1:] or _numbers(variable, "valid_max") or [np.inf])[0]
    # Models state valid_min = 0 and still undershoot it a little: that is no ice, not a gap.
    if low == 0 and variable.dtype.kind == "f":
        low = -SLIGHTLY_NEGATIVE * np.max(values, initial=0.0, where=values < _ABSURD)
    return np.asarray((values < low) | (values > high))


@dataclass
class Extremes:
    """What has been seen of a field that is read in pieces."""

    lowest: float = np.inf
    highest: float = -np.inf
    negative_cells: int = 0

    @property
    def any_known(self) -> bool:
        return self.lowest <= self.highest

    @property
    def really_negative(self) -> bool:
        return self.lowest < -max(SLIGHTLY_NEGATIVE * self.highest, _ROUND_OFF)

    def update(self, values: np.ndarray) -> None:
        self.lowest = float(np.fmin.reduce(values, axis=None, initial=self.lowest))
        self.highest = float(np.fmax.reduce(values, axis=None, initial=self.highest))
        self.negative_cells += int(np.count_nonzero(values < 0))

    def refuse_implausible(self, source: str, section: str, clip_negative: bool, signed: bool = False) -> None:
        """Refuse values that no thickness or speed takes. `section` is the study's."""
        if not self.any_known:
            return
        extreme = max(self.lowest, self.highest, key=abs)
        if np.isinf(extreme):
            raise InputError(
                f"{source} has infinite values. If they mark missing cells, set {section}.fill_value = {extreme}."
            )
        flag = extreme if abs(extreme) >= _ABSURD else self.lowest
        if abs(flag) >= _ABSURD or (round(flag, 2) in FLAGS and not clip_negative):
            raise InputError(
                f"{source} has the value {flag:.7g}, which looks like an undeclared fill value. "
                f"If it is one, set {section}.fill_value = {flag:.7g}."
            )
        if self.really_negative and not (clip_negative or signed):
            raise InputError(
                f"{source} is negative in {self.negative_cells:,} cells, down to "
                f"{self.lowest:.7g}, but a field must be 0 (no ice) or more. If they are real, set "
                f"ensemble.signed = true. Otherwise choose a variable such as thickness or speed; or set "
                f"{section}.fill_value if that value marks missing cells; or set {section}.clip_negative = true to "
                "read them as no ice."
            )
