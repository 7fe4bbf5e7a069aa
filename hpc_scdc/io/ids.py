"""Run ids: text that joins a file to a table row, whatever its zero padding."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from os.path import commonprefix
from pathlib import Path

_MOST_SHAPES = 3  # Of file names. The runs are among the commonest in a folder.
_DIGITS = re.compile(r"([0-9]+)")
_WHOLE_NUMBER = re.compile(r"([0-9]+)(?:[.,]0*)?")
# As savetxt, MATLAB, Fortran and spreadsheets write whole numbers. A bare "12e4" may be a hash.
_WITH_EXPONENT = re.compile(r"[0-9](?:[.,][0-9]*[eEdD]\+?|[eEdD]\+)(?:0[0-9]{1,2}|[0-9])")


def plain_id(value: object) -> str:
    """The id as it is stored: a whole number loses its padding ("007", 7.0), text is kept."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if _WITH_EXPONENT.fullmatch(text) and (whole := float(re.sub("[dD]", "e", text).replace(",", "."))).is_integer():
        return str(int(whole))
    number = _WHOLE_NUMBER.fullmatch(text)
    return (number[1].lstrip("0") or "0") if number else text


def id_key(value: object) -> str:
    """Equal for ids that name the same run: 7 and "007", "exp7" and "exp07".

    Digits after a decimal point keep their zeros, since "q0.05" is not "q0.5".
    """
    return re.sub(r"(?<![0-9])(?<![0-9][.,p])0+(?=[0-9])", "", unicodedata.normalize("NFC", plain_id(value)))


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


@lru_cache(maxsize=16)  # A few columns are each compared with several sets of names.
def _spellings(ids: tuple[str, ...], loose: bool) -> list[list[str]]:
    """The keys by which others may know `ids`: as they are, in another letter case, or as a file's stem.

    If `loose`, also without the text that they share, so that "run7.nc" is 7.
    """
    ways: list[Sequence[str]] = [ids, *([way(each) for each in ids] for way in (str.lower, str.upper, str.capitalize))]
    ways.append([re.sub(r".*[/\\]|\.[A-Za-z]\w{0,4}$", "", each.rstrip("/\\")) for each in ids])
    ways.append(list(map(plain_decimals, ids)))
    if loose and not all(map(str.isdecimal, ids)):
        numbers = _varying_numbers(ids)
        ways += [*(numbers if len(numbers) == 1 else ()), _cores(ids)]
    distinct = len(set(ids))
    return [list(map(id_key, way)) for way in dict.fromkeys(map(tuple, ways)) if len(set(way)) == distinct]


def plain_decimals(text: str) -> str:
    """With "0.50" and "0p5" as "0.5"."""
    return re.sub(r"(?<=[0-9])[.p]([0-9]+)", lambda match: f".{match[1]}".rstrip("0").rstrip("."), text)


def respelt(ids: Sequence[str], known: Collection[str], loose: bool = True) -> list[str]:
    """The keys of `ids`, in the spelling in which most are `known`."""
    return list(max(_spellings(tuple(ids), loose), key=lambda keys: sum(key in known for key in keys)))


def names_of_files(paths: Sequence[Path]) -> list[set[str]]:
    """Sets of keys, each of which could be what the files' runs are called."""
    alike: dict[str, list[Path]] = {}
    for path in paths:
        alike.setdefault(_DIGITS.sub("0", str(path)), []).append(path)
    found: list[list[str]] = []
    for files in (paths, *sorted(alike.values(), key=len)[-_MOST_SHAPES:]):
        names = list(map(str, files))
        found += [[path.stem for path in files], [path.parent.name for path in files], _cores(names)]
        if files is not paths:
            found += [*_varying_numbers(names), *_varying_numbers(names, r"[^\W\d_]*[_-]?[0-9]+")]
    return [set(keys) for keys in dict.fromkeys(frozenset(map(id_key, each)) for each in found) if len(keys) > 1]


def _varying_numbers(ids: Sequence[str], number: str = r"[0-9]+") -> list[list[str]]:
    """Each number that differs among the ids of the usual shape. An odd one, such as "control", stays whole."""
    shapes = [_DIGITS.sub("0", each) for each in ids]
    usual = Counter(shapes).most_common(1)[0][0] if shapes else ""
    parts = [re.findall(number, each) if shape == usual else None for each, shape in zip(ids, shapes, strict=True)]
    places = [p for p, column in enumerate(zip(*filter(None, parts), strict=True)) if len(set(column)) > 1]
    found = (tuple(plain_id(own[p]) if own else each for own, each in zip(parts, ids, strict=True)) for p in places)
    return list(map(list, dict.fromkeys(found)))


def _cores(ids: Sequence[str]) -> list[str]:
    """Without the whole words that all begin and end with."""
    shared = (commonprefix([each[::way] for each in ids]) for way in (1, -1))  # noqa: RUF071
    start, end = (len(re.sub(r"[^\W_]+$", "", text)) for text in shared)
    return [each[start : len(each) - end] for each in ids]
