"""Units as ice-sheet files spell them, and the factor between two of them."""

import re
from functools import cache
from typing import Any

from hpc_scdc.io.grid import DEGREES

_SPELLINGS = {"m": r"m|met(er|re)s?", "km": r"km|kilomet(er|re)s?", "year": r"a|y|yrs?|years?|annum"}
_NOT_STATED = ("", "none", "unknown", "n/a", "-")


def _usual_spelling(word: str) -> str:
    return next((usual for usual, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word, re.I)), word)


def axis_units(text: str) -> str | None:
    """One of "m", "km" and "degrees"; "" if none are stated; None for any other units."""
    if text.lower() in (*_NOT_STATED, "1"):
        return ""
    if text.lower().startswith("deg"):
        return DEGREES
    usual = _usual_spelling(text)
    return usual if usual in ("m", "km") else None


def are_stated(units: str) -> bool:
    return units.strip().lower() not in _NOT_STATED


@cache
def conversion_factor(source: str, target: str) -> float | None:
    """What turns values in `source` units into `target` units, or None if no factor does.

    Units that are not stated are taken to be the same.
    """
    if not (are_stated(source) and are_stated(target)):
        return 1.0
    old, new = _for_pint(source), _for_pint(target)
    if old == new:
        return 1.0
    # pint evaluates arithmetic, so it is given nothing but words and small powers.
    term = r"([^\W\d]+(\*\*-?\d)?|1|%)"
    if not all(re.fullmatch(rf"{term}( ?[ */] ?{term}){{0,7}}", units) for units in (old, new)):
        return None
    try:
        zero, one = (_registry().Quantity(value, old).to(new).magnitude for value in (0.0, 1.0))
    except Exception:  # pint raises many kinds for text that it cannot parse.
        return None
    return float(one) if zero == 0 else None


def _for_pint(units: str) -> str:
    """UDUNITS' "m year-1", "m.a^-1" or "metres per year" in pint's syntax."""
    # cf-xarray's registry refuses "m/y" and "Meters", and reads "ma-1" as per milliyear.
    text = units.strip().translate(str.maketrans("⁻¹²³·", "-123.", "{}()[]"))
    text = re.sub(r"\s+per\s+", "/", text)
    text = re.sub(r"\b(k?m)(a|yr)(?=\^?-1)", r"\1 \2", text)
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d+)", r"**\1", text)
    text = re.sub(r"\.(?=[A-Za-z])|\s+", " ", text)
    text = re.sub(r"[A-Za-z_]+", lambda word: _usual_spelling(word[0]), text)
    return re.sub(r" ?/ ?(\w+)$", r" \1**-1", text)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
