"""Units as ice-sheet files spell them, and the factor between two of them."""

import re
from contextlib import suppress
from functools import cache
from typing import Any

from hpc_scdc.io.grid import DEGREES

# To pint, a ton is 907 kg, kt is a knot, and GT a gigatesla.
_SPELLINGS = {
    "m": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"(?-i:mm|MM)|millimet(er|re)s?",
    "year": r"a|y|yrs?|years?|annum|an",
    "kiloyear": r"ka|kyrs?|ky",
    "day": r"d|days?",
    "tonne": r"tons?|tonnes?",
    "kilotonne": r"kt|kiloton(ne)?s?",
    "megatonne": r"(?-i:Mt)|mtons?|megaton(ne)?s?",
    "gigatonne": r"gt|gton(ne)?s?|gigaton(ne)?s?",
    "1": r"unitless|dimensionless|fraction",
}
_EQUIVALENT = r"(?:[ _-]?eq(?:uiv(?:alent)?)?\.?)?"
# What a length is a length of. Ice is what any plain length here means, and a datum changes no factor.
_QUALIFIERS = {
    "water": rf"(?:of )?(?:fresh ?)?water{_EQUIVALENT}|w\.? ?e(?:q|quiv)?\.?",
    "sea level": r"(?:of )?(?:global(?: mean)? |eustatic )?(?<!above )(?<!above mean )(?<!to mean )"
    rf"sea[ _-]?level(?: (?:rise|height|change|contribution))?{_EQUIVALENT}"
    r"|gmsl[er]?|esl|(?:of )?s\.?l\.?[erc]\.?",
    "ice": rf"(?:of )?ice{_EQUIVALENT}(?: thickness)?|i\.? ?e(?:q|quiv)?\.?",
    "": r"a\.?m?\.?s\.?l\.?|(?:above|relative to) (?:(?:mean )?sea[ -]level|(?:the )?(?:geoid|ellipsoid))",
}
_MULTIPLE = re.compile(r"(?:[x\u00d7] ?)?(?:10(?:\^|\*\*)([-+]?\d\d?)|(1e[-+]?\d\d?|10+|0\.0*1)) ?\*? ?(?=[^\W\d])")
_OF_ANGLES = re.compile(
    r"deg(rees?|s)?|dec(imal)?|dd|lat(itude)?s?|lon(g|gitude)?s?|positive|wgs|in|point|site|station|gps"
)
_NOT_STATED = ("", "none", "unknown", "n/a", "-")


def _usual_spelling(word: str) -> str:
    return next((usual for usual, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word, re.I)), word)


def axis_units(text: str) -> str | None:
    """One of "m", "km" and "degrees"; "" if none are stated; None for any other units."""
    if text.lower() in (*_NOT_STATED, "1"):
        return ""
    if text.lower().startswith(("deg", "°", "\u00ba", "decimal deg")):
        return DEGREES
    # "km (polar stereographic)", "meters east of the pole", "m_north"
    usual = _usual_spelling(re.sub(r"(?<=\w)( +\(.*|[ _](east|north|from)\b.*)", "", text).strip("[](). "))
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
    (old_multiple, old, old_kind), (new_multiple, new, new_kind) = _parts(source), _parts(target)
    if differ_in_kind(old_kind, new_kind):
        return None
    if old == new:
        return old_multiple / new_multiple
    first, second = measure(source)[0], measure(target)[0]
    if first is None or second is None or first.dimensionality != second.dimensionality:
        return None
    if _registry().Quantity(0.0, first.units).to(second.units).magnitude != 0:  # As from kelvins to degrees Celsius.
        return None
    return float(_registry().Quantity(1.0, first.units).to(second.units).magnitude) * old_multiple / new_multiple


def differ_in_kind(first: str, second: str) -> bool:
    """A metre of water is 1.09 m of ice, and so no plain metre. Sea level is seldom labelled on both sides."""
    return first != second and ("water" in (first, second) or bool(first and second))


def measure(units: str) -> tuple[Any, str]:
    """One of these units as pint's quantity, or None; and what it is of: "ice", "water", "sea level" or ""."""
    multiple, plain, kind = _parts(units)
    # pint evaluates arithmetic, so it is given nothing but words and small powers.
    term = r"([^\W\d]+(\*\*-?\d)?|1|%)"
    if are_stated(units) and re.fullmatch(rf"{term}( ?[ */] ?{term}){{0,7}}", plain):
        with suppress(Exception):  # pint raises many kinds for text that it cannot parse.
            return _registry().Quantity(multiple, plain), kind
    return None, kind


def hemisphere_sign(label: str) -> int:
    """-1 for a title or units that count degrees west or south, as "°W", "degrees_south" and "Lat S" do; else 1."""
    label = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=degrees)(?=[nsew]\b)|(?<=deg)(?=[new]\b))", " ", label)
    words = [word for word in re.findall(r"[^\W\d_\u00ba]+(?:'s)?", label.lower()) if not _OF_ANGLES.fullmatch(word)]
    sides = {word[0] for word in words if re.fullmatch(r"[nsew]|(north|south|east|west)(wards?)?", word)}
    # "West Antarctica" names a place, and "negative west" the usual sign.
    counts = words and re.fullmatch(r"[sw]|(south|west)(wards?)?", words[-1])
    return -1 if counts and len(sides) == 1 and not re.search(r"neg|minus|[(\[ ]-\W*[sw]", label, re.IGNORECASE) else 1


def is_unit(text: str) -> bool:
    """Whether it is a unit of the kinds that outputs have, and so no description."""
    usual = ("m", "m2", "m3", "kg", "year", "m/year", "m3/year", "kg/year", "kg/m2", "kg/m2/year", "Pa", "K")
    plain = _parts(text)[1]
    return are_stated(text) and any(conversion_factor(plain, units) for units in usual)


def _parts(units: str) -> tuple[float, str, str]:
    """Of "1000 m ice eq./yr": 1000, the units in pint's syntax, and "ice"."""
    text, multiple = units.strip(), 1.0
    if match := _MULTIPLE.match(text):
        text, multiple = text[match.end() :], float(match[2] or f"1e{match[1]}")
    if (twice := re.fullmatch(r"(.+?) \((.+)\)", text)) and _for_pint(twice[1]) == _for_pint(twice[2]):
        text = twice[1]  # "meters (m)"
    for kind, words in _QUALIFIERS.items():
        if leading := re.fullmatch(rf"(?:{words}) (.+)", text, re.IGNORECASE):
            return multiple, _for_pint(leading[1]), kind
        # It follows a unit, with or without a space: "m (ice)", "m_ice/yr", "mwe".
        pattern = rf"(?:(?<=[\w)])[ _,.-]+\(?|\(|(?<=\bm)|(?<=\b[cmk]m))(?:{words})\)?(?![^\W\d])"
        if (plain := re.sub(pattern, " ", text, count=1, flags=re.IGNORECASE)) != text:
            return multiple, _for_pint(plain), kind
    return multiple, _for_pint(text), ""


def _for_pint(units: str) -> str:
    """UDUNITS' "m year-1", "m.a^-1" or "metres per year" in pint's syntax."""
    # cf-xarray's registry refuses "m/y" and "Meters", and reads "ma-1" as per milliyear.
    text = units.strip().translate(str.maketrans("⁻\u2212¹²³·", "--123.", "{}()[]$"))
    text = re.sub(r"\s+per\s+", "/", text.rstrip(". "))
    text = re.sub(r"\b([kcm]?m|Gt)(a|yr?|d|s)(?=\^?-1)", r"\1 \2", text)
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d+)", r"**\1", text)
    text = re.sub(r"\.(?=[A-Za-z])|\s+", " ", text)
    text = re.sub(r"[A-Za-z_]+", lambda word: _usual_spelling(word[0]), text)
    return re.sub(r" ?/ ?(\w+)$", r" \1**-1", text)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
