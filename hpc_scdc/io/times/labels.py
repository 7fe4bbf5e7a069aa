"""What the name and the units of an axis or a column say: whether it holds times, in what unit, and which way."""

import re

_YEARS = r"(?:k(?:ilo)?|m(?:ega)?)?(?:a|y|yrs?|years?)|(?:thousands?|millions?) (?:of )?years"
_BACKWARDS = (
    r"b ?p(?: 1950)?|b2k|ago|before (?:(?:the )?present(?: 1950)?|now|today)|before (?:ad )?\d{1,4}(?: ad| ce)?"
)
_CALIBRATED = r"(?:cal(?:endar|ibrated)? ?)?"
_AGE_UNITS = re.compile(
    rf"{_CALIBRATED}(?P<unit>{_YEARS}|days?)? ?{_CALIBRATED}(?P<datum>{_BACKWARDS})|(?P<short>[km]?y)a"
)
_AGE = r"(?:(?:cal(?:endar|ibrated)?|ice|gas|median|mean|model|sample|best|corrected) ?)*ages?"
_NAME = re.compile(rf"(?:(?P<age>{_AGE})|time|t\b|years?|yrs?)(?: ?(?:in )?(?P<units>.+))?")
_FORWARDS = re.compile(r"((calendar |cal )?(years?|yrs?) ?)?(ce|ad|a d|c e)")
_DURATION = re.compile(rf"{_CALIBRATED}({_YEARS})|days?|s|seconds")
TIME_LIKE = re.compile(
    r"((decimal|dec|model|calendar|sim)[ _.-]?)?(t|time|years?|yrs?|yyyy(mm(dd)?)?|dates?|datetime|timestamp)"
    r"([ _.-]?dec(imal)?)?"
    r"|(time|t|age)([ _](k?(a|yrs?|years?)([ _]?bp)?|days?|s|seconds))?",
    re.IGNORECASE,
)


def _words(text: str) -> str:
    return " ".join(re.sub(r"[_.,()\[\]-]", " ", text.lower()).split())


def as_age(units: str) -> tuple[str, int] | None:
    """Of "cal ka BP" or "years before 2000": the unit, and the calendar year that it counts back from."""
    if not (match := _AGE_UNITS.fullmatch(_words(units))):
        return None
    year = re.search(r"\d+", (match["datum"] or "").replace("b2k", "2000"))
    return match["unit"] or match["short"] or "years", int(year[0]) if year else 1950


def names_times(name: str, units: str = "") -> bool:
    """Whether a title that `TIME_LIKE` misses is that of times all the same, as "Ice age" and "cal yr BP" are."""
    match = _NAME.fullmatch(_words(name))
    dressed = match and (_is_units(match["units"]) if match["units"] else match["age"])
    hydrological = re.fullmatch(r"(hydro(logical)?|(mass )?balance|water) ?years?", _words(name))
    return bool(dressed or hydrological or as_age(name) or as_age(units))


def _is_units(words: str) -> bool:
    return bool(as_age(words) or _DURATION.fullmatch(words) or _FORWARDS.fullmatch(words))


def labelled_units(name: str, units: str, description: str = "") -> str:
    """The units of an axis with what its name and description add, so that "ka" under "Age" becomes "ka BP"."""
    if as_age(units) and _DURATION.fullmatch(own := _words(name).rpartition(" ")[2]) and as_age(f"{own} {units}"):
        return f"{own} {units}"  # "ka (BP)"
    if as_age(units) or re.search(r" (since|after|from|as) ", units, re.IGNORECASE):
        return units
    match = _NAME.fullmatch(_words(name))
    in_name = match["units"] if match and match["units"] and _is_units(match["units"]) else ""
    if _FORWARDS.fullmatch(_words(units or in_name)):
        return "years"
    found = [age for text in (name, in_name) if (age := as_age(text))]
    said = _words(f"{name} {description}")
    if not found and (datum := re.search(rf"\b({_BACKWARDS})\b", said)):
        found = [(in_name or "years", (as_age(datum[0]) or ("", 1950))[1])]
    if not found and (
        (match and match["age"] and (in_name or not match["units"])) or re.match(rf"{_AGE}\b", _words(description))
    ):
        found = [(in_name or "years", 1950)]
    if not found:
        return units or in_name
    unit, year = found[0]
    return f"{units or unit} {'BP' if year == 1950 else f'before {year}'}"
