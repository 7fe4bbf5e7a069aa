"""The labels of a choice, and how a table's cell or a caller's value is matched to one."""

import math
import unicodedata
from collections.abc import Sequence
from numbers import Real

Label = str | int | float | bool
BOOLEANS = dict.fromkeys(("true", "t", ".true.", "yes", "on"), True) | dict.fromkeys(
    ("false", "f", ".false.", "no", "off"), False
)
_ROUNDING = 1e-6  # What single precision, or printing short, does to a fraction.


def label_text(label: Label) -> str:
    """As the study file spells it, without quotes."""
    return str(label).lower() if isinstance(label, bool) else str(label)


def listed(labels: Sequence[Label]) -> str:
    return ", ".join(f"'{label}'" if isinstance(label, str) else label_text(label) for label in labels)


def find_label(labels: Sequence[Label], value: object) -> int | None:
    """The index of the one label that `value` spells: in any letter case, 1 as 1.0, and true as yes or 1."""
    text, number, numbers = str(value).strip(), _number(value), [_number(label) for label in labels]
    closest_first = (
        [label_text(label) == text for label in labels],
        [_folded(label_text(label)) == _folded(text) for label in labels],
        [label is BOOLEANS.get(text.lower()) for label in labels],
        [each == number for each in numbers],
        [not each.is_integer() and math.isclose(each, number, rel_tol=_ROUNDING) for each in numbers],
    )
    return next((matches.index(True) for matches in closest_first if sum(matches) == 1), None)


def _folded(text: str) -> str:
    """Some systems save an accent apart from its letter, and spreadsheets put in spaces that do not break."""
    return unicodedata.normalize("NFKC", text).casefold()


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real | str) else math.nan
    except ValueError:
        return math.nan
