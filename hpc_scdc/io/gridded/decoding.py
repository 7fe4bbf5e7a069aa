"""From stored numbers to physical values: packing, fill values and negative values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.flags import FLAGS, Outermost, flag_remark, is_customary, spelt
from hpc_scdc.io.grid import FLOAT32_ROUNDING
from hpc_scdc.io.gridded.containers import Variable, plain_value

_DEFAULT_FLOAT_FILL = (9.9692e36, 9.9693e36)  # netCDF's, also once it has been printed short.
_FILL_NAMES = re.compile(r"_?(fill_?value|missing(_?values?)?|no_?data(_?val(ue)?s?)?|bad_?value)", re.IGNORECASE)
_OTHER_PACKING = {
    "scale_factor": (r"scal(e|ing)([ _]?factor)?|factor|slope|gain|multiplier", 1),
    "add_offset": (r"(add[ _]?)?offset|intercept", 0),
}
_ABSURD = 1e19  # Just under 1e20, the smallest of the customary huge fill values.
_LARGEST_BYTE = 255
SLIGHTLY_NEGATIVE = 0.01
"""Values down to this share of the field's maximum below zero are numerical undershoot."""
ROUND_OFF = 1e-5
"""And so, in a run without ice, are those down to this share of the other runs' maximum."""


def decode(variable: Variable, stored: np.ndarray, fill_values: tuple[float, ...] = ()) -> np.ndarray:
    """Physical values in float64, NaN where masked. `fill_values` may be packed or physical."""
    # xarray ignores `valid_range` and default fills, and misses a float64 `missing_value` on float32 values.
    declared = _declared_fills(variable)
    masked = _equals_any(stored, [*declared, *fill_values])
    if stored.dtype.kind == "f":
        masked |= (stored >= np.float64(_DEFAULT_FLOAT_FILL[0])) & (stored <= np.float64(_DEFAULT_FLOAT_FILL[1]))
    if (meant := _meant_type(variable, stored.dtype)) != stored.dtype:
        stored = stored.view(meant)
        masked |= _equals_any(stored, [*declared, *fill_values])
    if "_FillValue" not in variable.attrs and not _uses_whole_range(variable):
        masked |= _equals_any(stored, _default_fill(stored.dtype))
    values = stored.astype(np.float64)
    physical_range = _range_is_physical(variable)
    if not physical_range:
        masked |= _outside_valid_range(variable, values)
    for scale in _numbers(variable, "scale_factor"):
        values *= scale
    for offset in _numbers(variable, "add_offset"):
        values += offset
        _restore_zeros(variable, values, offset)
    if physical_range:
        masked |= _outside_valid_range(variable, values)
    if fill_values:
        masked |= _equals_any(values, list(fill_values))
    values[masked] = np.nan
    return values


def fill_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Those that declare a fill value, by CF's names or by those of GDAL, ESRI and others."""
    return {name: value for name, value in attrs.items() if _FILL_NAMES.fullmatch(name)}


def packing_remarks(variable: Variable) -> list[str]:
    """On factors and offsets under other names than CF's, which may or may not have been applied already."""
    return [
        f"Caution: the attribute {name} = {value:g} of '{variable.name}' is not used. If the values are packed with "
        f"it, rename it {meant}"
        for meant, (names, neutral) in _OTHER_PACKING.items()
        if not _numbers(variable, meant)
        for name in variable.attrs
        if re.fullmatch(names, name, re.IGNORECASE)
        for value in _numbers(variable, name)[:1]
        if value != neutral
    ]


def _declared_fills(variable: Variable) -> list[Any]:
    return [value for name in fill_attributes(variable.attrs) for value in _numbers(variable, name)]


def _numbers(variable: Variable, attribute: str) -> list[Any]:
    try:
        value = plain_value(variable.attrs.get(attribute, []))
        # Text is spelt as in CDL: "-9999.f", "0, 5000".
        values = np.ravel(re.sub(r"(?<=[\d.])[fs]\b|,", " ", value).split() if isinstance(value, str) else value)
        return list((values if values.dtype.kind in "iuf" else values.astype(float)).tolist())
    except (ValueError, TypeError):  # such as missing_value = "none"
        return []


def _meant_type(variable: Variable, dtype: np.dtype) -> np.dtype:
    """Classic netCDF has no unsigned integers, and OPeNDAP no signed bytes, so an attribute says which is meant."""
    kind = {"true": "u", "false": "i"}.get(variable.text("_Unsigned").lower())
    return np.dtype(re.sub("[iu]", kind, dtype.str)) if kind and dtype.kind in "iu" else dtype


def _range_is_physical(variable: Variable) -> bool:
    """By netCDF's rule: packed integers whose range is given in floating point."""
    bounds = [bound for name in ("valid_range", "valid_min", "valid_max") for bound in _numbers(variable, name)]
    return variable.dtype.kind in "iu" and any(isinstance(bound, float) for bound in bounds)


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


def _as_stored(variable: Variable, value: float) -> float:
    (scale, *_), (offset, *_) = [*_numbers(variable, "scale_factor"), 1.0], [*_numbers(variable, "add_offset"), 0.0]
    return float(round((value - offset) / (scale or 1.0), 2))


def _restore_zeros(variable: Variable, values: np.ndarray, offset: float) -> None:
    """Packing with an offset moves an exact zero by up to half a step, which would be thin ice."""
    if offset and variable.dtype.kind in "iu":
        step = abs((_numbers(variable, "scale_factor") or [1.0])[0])
        values[np.abs(values) <= 0.501 * step] = 0.0  # Half a step, and room for rounding.


def _outside_valid_range(variable: Variable, values: np.ndarray) -> np.ndarray:
    bounds = _numbers(variable, "valid_range")
    low = (bounds[:1] or _numbers(variable, "valid_min") or [-np.inf])[0]
    high = (bounds[1:] or _numbers(variable, "valid_max") or [np.inf])[0]
    if _meant_type(variable, variable.dtype).kind == "u" and (high < 0 or low > high):  # Wrapped, like the values.
        low, high = (bound + 256**variable.dtype.itemsize * (-np.inf < bound < 0) for bound in (low, high))
    if variable.dtype == np.float32 or _range_is_physical(variable):  # A value at the bound may round past it.
        low, high = low - FLOAT32_ROUNDING * abs(low), high + FLOAT32_ROUNDING * abs(high)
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
    ends: Outermost = field(default_factory=Outermost)

    @property
    def any_known(self) -> bool:
        return self.lowest <= self.highest

    @property
    def really_negative(self) -> bool:
        return self.lowest < -SLIGHTLY_NEGATIVE * max(self.highest, 0)

    def update(self, values: np.ndarray) -> None:
        self.lowest = float(np.fmin.reduce(values, axis=None, initial=self.lowest))
        self.highest = float(np.fmax.reduce(values, axis=None, initial=self.highest))
        self.negative_cells += (negative := int(np.count_nonzero(values < 0)))
        self.ends.update(values, any_negative=negative > 0)

    def refuse_flags(self, variable: Variable, source: str, section: str, negative_too: bool) -> None:
        """Refuse a customary flag, as it is stored or once it is unpacked, that lies far from the other values."""
        throughout = [(self.highest, 1, 0.0)] * (self.lowest == self.highest > 1000)
        for value, count, _ in self.ends.apart() or throughout:
            stored = _as_stored(variable, value)
            # Packing puts the largest real value at the end of the type, but hardly twice.
            if (value > 0 or negative_too) and (is_customary(value) or (count > 2 and is_customary(stored))):
                raise InputError(
                    f"{source} has the value {spelt(value)}, which looks like an undeclared fill value. If it is one, "
                    f"set {section}.fill_value = {spelt(value)}; if it is real, set it to nan."
                )

    def remarks(self, variable: Variable, section: str, signed: bool) -> list[str]:
        """On values that could be flags, though they are not customary ones."""
        doubtful = self.ends.repeated()
        # Real values thin out towards their top, so the end of a byte stands out by its count, however near they come.
        *lower, top = sorted(self.ends.high) or [0.0]
        if not doubtful and len(lower) > 1 and _as_stored(variable, top) in (_LARGEST_BYTE, _LARGEST_BYTE // 2):
            in_bytes, count = variable.dtype.itemsize == 1, self.ends.high[top]
            crowded = count > 2 * max(1, *(self.ends.high[each] for each in lower))
            if crowded or (in_bytes and count > 2 and _as_stored(variable, lower[-1]) < _as_stored(variable, top) - 1):
                doubtful = [(top, count, lower[-1])]
        if not signed and self.negative_cells == self.ends.low[-self.lowest] > 2 and self.lowest.is_integer():
            doubtful = [*(each for each in doubtful if each[0] > 0), (self.lowest, self.negative_cells, 0.0)]
        return [flag_remark(*each, section) for each in doubtful]

    def refuse_implausible(self, source: str, section: str, clip_negative: bool) -> None:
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

    def negative_fault(self, source: str, section: str) -> str:
        """Empty unless it goes further below zero than a map that is not signed may."""
        if not self.really_negative:
            return ""
        return (
            f"{source} is negative in {self.negative_cells:,} cells, down to "
            f"{self.lowest:.7g}, but a field must be 0 (no ice) or more. If they are real, set "
            f"ensemble.signed = true. Otherwise choose a variable such as thickness or speed; or set "
            f"{section}.fill_value if that value marks missing cells; or set {section}.clip_negative = true to "
            "read them as no ice."
        )
