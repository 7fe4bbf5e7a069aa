"""What the labels of a column or a map of errors say: their units, and how many standard deviations they hold."""

import re
from dataclasses import dataclass
from statistics import NormalDist

from hpc_scdc.io.units import are_stated

_SIGMA = r"sigmas?|sig|\u03c3|sds?|s\.d\.?|std\w*|standard[ _](?:dev|err)\w*|se"
_MULTIPLE = re.compile(
    rf"(?<![^\W_])(?<!\d\.)([123](?:\.\d+)?|one|two|three)[ _*x\u00d7-]{{0,3}}(?:{_SIGMA})(?![^\W_])"
    r"|(?<![^\W_])(2)s(?![^\W_])",
    re.I,
)
_LEVEL = r"(68(?:\.\d+)?|9[059](?:\.\d+)?)"
_CONFIDENCE = re.compile(
    rf"(?<![\d.]){_LEVEL}[ _]?(?:%|pct|percent|ci(?![a-z])|conf\w*)(?: ?(?:ci|c\.i\.|conf\w*(?: \w+)?))?"
    rf"|(?<![a-z])(?:ci|conf\w*|u|unc\w*|err\w*)[ _]?{_LEVEL}(?![\d.]| ?%)",
    re.IGNORECASE,
)
_WORDS = {"one": 1.0, "two": 2.0, "three": 3.0}


@dataclass(frozen=True)
class ErrorLabels:
    units: str
    """Empty if they are those of the values."""
    sigmas: float
    remarks: list[str]


def error_labels(name: str, units: str, description: str, of: str, sigmas: float | None) -> ErrorLabels:
    """`of` is the values' name, which may end in a number of its own. `sigmas` is the study's."""
    own = re.sub(re.escape(of), " ", name, count=1, flags=re.IGNORECASE) if of and of != name else name
    for number in re.findall(r"\d+", of):  # As the 2 of "basin_2_mean" and "basin_2_sd".
        own = re.sub(rf"(?<=[ _]){number}(?=[ _]|$)", " ", own, count=1)
    if sigmas is None:
        sigmas = next(filter(None, map(_sigmas, (own, units, description))), 1.0)
    plain = re.sub(r"\u00b1|\+/?-", " ", _CONFIDENCE.sub(" ", _MULTIPLE.sub(" ", units))).strip(" ,;")
    remark = (
        f"'{name}' holds {sigmas:.3g} standard deviations to either side, and is divided by that; "
        "observation.error_sigmas changes it"
    )
    return ErrorLabels(plain if are_stated(plain) else "", sigmas, [remark] * (sigmas != 1))


def _sigmas(label: str) -> float | None:
    if match := _MULTIPLE.search(label):
        count = (match[1] or match[2]).lower()
        return _WORDS.get(count) or float(count)
    if match := _CONFIDENCE.search(label):
        return NormalDist().inv_cdf(0.5 + float(match[1] or match[2]) / 200)
    return None


def bare_error_remarks(error: float | str | None, factor: float, own: str, theirs: str) -> list[str]:
    """On an error that is given as a number, and so is in the runs' units, beside values in others."""
    if not isinstance(error, float) or not error or abs(abs(factor) - 1) < 0.01:
        return []
    return [
        f"Caution: observation.error = {error:g} counts in the runs' units{f' ({theirs})' * bool(theirs)}, not in the "
        f"observation's{f' ({own})' * bool(own)}. If it is meant in those, set it to {error * abs(factor):.6g}"
    ]
