"""Numbers as tables spell them: Fortran exponents, decimal commas and grouped thousands."""

import re
from collections.abc import Iterable

_EXPONENT = r"(?:[eEdDqQ][-+]?[0-9]+|(?<=[0-9])[-+][0-9]{3})?"
_SPACES = " \u00a0\u202f\u2009'\u2019"  # Spaces and apostrophes that group thousands.


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}{_SPACES}][0-9]{{3}})+)"
    mark = re.escape(decimal)
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}")


_SPELT_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Nearly all cells are like this, and are spared the slower rules. It leaves out 1.234.
_USUAL = re.compile(r"(?![-+]?[1-9][0-9]{0,2}\.[0-9]{3}$)[-+]?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_PLAIN = {
    ".": str.maketrans("dDqQ\u2212", "eeee-", "," + _SPACES),
    ",": str.maketrans("dDqQ\u2212,", "eeee-.", "." + _SPACES),
}


class AmbiguousNumber(ValueError):
    """Such as 1,234, in a table that does not show which mark is its decimal one."""


def is_number(cell: str) -> bool:
    return bool(_USUAL.fullmatch(cell) or _marks(cell))


def _marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number."""
    if not cell or cell.endswith(","):
        return []
    # Fortran drops the E only from a three-digit exponent, after a fraction: "1-100" is a range.
    if re.fullmatch(r"[-+]?[0-9]+[-+][0-9]+", cell):
        return []
    marks = [mark for mark, pattern in _SPELT_WITH.items() if pattern.fullmatch(cell)]
    if len(marks) == 2 and re.search(r"[eEdDqQ]|[0-9][-+]", cell):  # Mantissas are never grouped.
        return [","] if "," in cell else ["."]
    return marks


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that settles cells such as 1,234 and 1.234, or None if the cells leave it open."""
    numbers = [cell for cell in cells if "," in cell or "." in cell]
    if not any("," in cell and is_number(cell) for cell in numbers):
        return "."
    shown = {marks[0] for marks in map(_marks, numbers) if len(marks) == 1}
    return shown.pop() if len(shown) == 1 else None


def parse_number(cell: str, decimal: str | None) -> float:
    """The value of a cell for which `is_number` holds."""
    if _USUAL.fullmatch(cell):
        return float(cell)
    marks = _marks(cell)
    if len(marks) == 2 and ("," in cell or "." in cell):
        if decimal is None:
            raise AmbiguousNumber(cell)
        marks = [decimal]
    plain = cell.translate(_PLAIN[marks[0]])
    return float(re.sub(r"(?<=[0-9])(?=[-+])", "e", plain))
