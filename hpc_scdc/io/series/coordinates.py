"""Which columns or variables place points, by their names; and degrees as people write them."""

import re
from collections.abc import Mapping

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Column, Request
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.tables.rows import NO_VALUE
from hpc_scdc.io.units import hemisphere_sign

PLANE, SPHERE = ("y", "x"), ("lat", "lon")
Roles = dict[str, list[str]]
"""The names that could be each of "y", "x", "lat" and "lon"."""

_NAMES = {
    "y": r"(ps_?)?y([ _]?(k?m|coord(inate)?|ps))?|northing([ _]k?m)?|projection_y_coordinate",
    "x": r"(ps_?)?x([ _]?(k?m|coord(inate)?|ps))?|easting([ _]k?m)?|projection_x_coordinate",
    "lat": r"lat(itude)?([ _](deg(rees)?|dd))?",
    "lon": r"(lon(g|gitude)?|lng)([ _](deg(rees)?|dd))?",
}
_WORDS = {"lat": r"lat(itude)?s?n?", "lon": r"(lon(g|gitude)?s?|lng)[ew]?", "y": r"northings?", "x": r"eastings?"}
# A bare x is as often a direction, as in "vel_x", so only these may stand beside it.
_OF_A_PLACE = (
    r"point|site|station|utm|ps|polar|stereo(graphic)?|proj(ected)?|map|grid|epsg|coord(inate)?s?|pos(ition)?|k?m|\d+"
)
_NO_PLACE = r"err(or)?s?|unc\w*|sigma|sd|std\w*|accuracy|bnds|bounds|hem\w*|dir\w*|ref|min(utes)?|sec(onds)?"
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW])? ?([-+\u2212])?{_PART}(?:(?: ?[\u00b0\u00bad:] ?| ){_PART}(?:(?: ?['\u2032\u2019m:] ?| ){_PART})?)?"
    r" ?(?:deg|[\u00b0\u00ba'\"\u2032\u2033\u2019\u201d]*) ?([NSEW])?",
    re.IGNORECASE,
)
_LETTERS = {"lat": "NS", "lon": "EW"}


def roles_of(names: Mapping[str, tuple[str, ...]]) -> Roles:
    """`names` holds what each column or variable is called. Longer names count only if the usual ones give no pair."""
    usual: Roles = {}
    longer: Roles = {}
    for key, called in names.items():
        for roles, test in ((usual, _usual_role), (longer, _role_in_words)):
            if role := next(filter(None, map(test, called)), ""):
                roles.setdefault(role, []).append(key)
    return usual if pairs(usual) else longer | usual


def pairs(roles: Mapping[str, object]) -> list[tuple[str, str]]:
    return [pair for pair in (PLANE, SPHERE) if all(roles.get(role) for role in pair)]


def _usual_role(name: str) -> str:
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name, re.IGNORECASE)), "")


def _role_in_words(name: str) -> str:
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if any(re.fullmatch(_NO_PLACE, word) for word in words):
        return ""
    rest = [word for word in words if not re.fullmatch(_OF_A_PLACE, word)]
    found = [role for role, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words)]
    found = found or [role for role in PLANE if rest == [role]]
    return found[0] if len(found) == 1 else ""


def has_angles(columns: Columns, column: int) -> bool:
    """Whether its cells are written with a hemisphere or a degree sign."""
    return any(
        _ANGLE.fullmatch(cell) and re.search(r"[NSEW]$|^[NSEW]|\u00b0", cell) for cell in columns.cells[column][:100]
    )


def read_degrees(columns: Columns, column: int, role: str, request: Request) -> Column:
    """Degrees east or north, from numbers or from cells such as 78S and 78°30'S. A letter may have the next column."""
    cells, title = columns.cells[column], columns.titles[column]
    for other in range(len(columns.titles)):
        name = columns.name(other).lower()
        if role in name and re.search(r"(?<![a-z])(min|sec)", name) and re.search("deg", title, re.IGNORECASE):
            raise InputError(
                f"{columns.path}: '{title}' and '{columns.titles[other]}' are parts of one angle. Put it into one "
                "column, as decimal degrees or as 78°30'S."
            )
    beside = columns.cells[column + 1] if column + 1 < len(columns.cells) else []
    if any(beside) and {cell.upper() for cell in beside} <= {"", *_LETTERS[role]}:
        cells = [cell and f"{cell} {letter}".strip() for cell, letter in zip(cells, beside, strict=True)]
    elif columns.holds_numbers(column) and not any(cell[-1:].isalpha() and _ANGLE.fullmatch(cell) for cell in cells):
        values = columns.numbers(column)
        values[np.isin(values, request.fill_values)] = np.nan
        return with_hemisphere(Column(title, values, columns.units[column]), request)
    unlettered = hemisphere_sign(f"{title} {columns.units[column]}")
    values = np.array([_angle(columns, column, row, cell, role, unlettered) for row, cell in enumerate(cells)])
    values[np.isin(values, request.fill_values)] = np.nan
    return Column(title, values, "degrees")


def _angle(columns: Columns, column: int, row: int, cell: str, role: str, unlettered: int) -> float:
    if NO_VALUE.fullmatch(cell):
        return np.nan
    if match := _ANGLE.fullmatch(cell):
        before, minus, *parts, after = match.groups()
        degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
        letter = ((before or "") + (after or "")).upper()
        if letter in ("", *_LETTERS[role]) and max(minutes, seconds) < 60:
            negative = minus not in (None, "+") or (letter in ("S", "W") if letter else unlettered < 0)
            return (-1 if negative else 1) * (degrees + minutes / 60 + seconds / 3600)
    what, key = ("latitude", "y_column") if role == "lat" else ("longitude", "x_column")
    raise InputError(
        f"{columns.path}, line {columns.lines[row]}, column '{columns.titles[column]}': '{cell[:40]}' is no {what}. "
        f"Mend it, or name the right column with observation.{key}."
    )


def with_hemisphere(column: Column, request: Request) -> Column:
    """Degrees east or north, of numbers whose title or units may count west or south."""
    if hemisphere_sign(f"{column.name} {column.units}") > 0:
        return column
    if not np.any(column.values > 0):
        request.remark(f"Caution: '{column.name}' counts west or south, and is taken to have that sign already")
        return column
    request.remark(f"'{column.name}' counts west or south, and is given that sign")
    return Column(column.name, -column.values, column.units)
