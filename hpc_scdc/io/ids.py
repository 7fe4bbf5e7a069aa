"""Run ids: text that joins a file to a table row, whatever its zero padding."""

import re

_DIGITS = re.compile(r"([0-9]+)")
_WHOLE_NUMBER = re.compile(r"([0-9]+)(?:[.,]0*)?")


def plain_id(value: object) -> str:
    """The id as it is stored: a whole number loses its padding ("007", 7.0), text is kept."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return (number[1].lstrip("0") or "0") if number else text


def id_key(value: object) -> str:
    """Equal for ids that name the same run: 7 and "007", "exp7" and "exp07".

    Digits after a decimal point keep their zeros, since "q0.05" is not "q0.5".
    """
    return re.sub(r"(?<![0-9])(?<![0-9][.,p])0+(?=[0-9])", "", plain_id(value))


def natural_order(run_id: str) -> tuple[list[tuple[int, str]], str]:
    """Sort key that puts "run2" before "run10"."""
    parts = _DIGITS.split(run_id)
    numbers_by_size = [
        (len(part.lstrip("0")), part.lstrip("0")) if place % 2 else (0, part) for place, part in enumerate(parts)
    ]
    return numbers_by_size, run_id


def listing(names: list[str], most: int = 12) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
