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
_NO_TIME = re.compile(r"\b(err(ors?)?|unc\w*|sigma|sd|std\w*)\b")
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
    words = _words(name)
    if _NO_TIME.search(words):
        return False
    match = _NAME.fullmatch(words)
    dressed = match and (_is_units(match["units"]) if match["units"] else match["age"])
    dated = re.search(r"\bages?\b", words) and _is_units(_words(units) or _units_in(words))
    other = re.fullmatch(r"(hydro(logical)?|(mass )?balance|water|frac(tional)?) ?years?|years? frac(tion)?", words)
    return bool(dressed or dated or other or as_age(name) or as_age(units))


def _is_units(words: str) -> bool:
    return bool(as_age(words) or _DURATION.fullmatch(words) or _FORWARDS.fullmatch(words))


def _units_in(words: str) -> str:
    """Those that a name ends in, as "ka bp" in "edc3 age ka bp"."""
    if (match := _NAME.fullmatch(words)) and _is_units(match["units"] or ""):
        return match["units"]
    ends = (words[space.end() :] for space in re.finditer(" ", words))
    return next((end for end in ends if _is_units(end) and len(end) > 1), "")


def labelled_units(name: str, units: str, description: str = "") -> str:
    """The units of an axis with what its name and description add, so that "ka" under "Age" becomes "ka BP"."""
    words = _words(name)
    if as_age(units) and _DURATION.fullmatch(own := words.rpartition(" ")[2]) and as_age(f"{own} {units}"):
        return f"{own} {units}"  # "ka (BP)"
    if as_age(units) or re.search(r" (since|after|from|as) ", units, re.IGNORECASE):
        return units
    in_name = _units_in(words)
    if _FORWARDS.fullmatch(_words(units or in_name)):
        return "years"
    if re.search(r"\b(bce?|14c|c14|radiocarbon)\b", words):  # As units, these are refused.
        return f"{name} {units}".strip()
    age = as_age(name) or as_age(in_name)
    if not age and (datum := re.search(rf"\b({_BACKWARDS})\b", f"{words} {_words(description)}")):
        age = in_name or "years", (as_age(datum[0]) or ("", 1950))[1]
    named = re.search(r"\bages?\b", words) or re.fullmatch(rf"{_AGE} ?({_YEARS})?", words)
    if not age and (named or re.match(rf"{_AGE}\b", _words(description))):
        age = in_name or "years", 1950
    if not age:
        return units or in_name
    return f"{units or age[0]} {'BP' if age[1] == 1950 else f'before {age[1]}'}"
