"""ESRI ASCII grids: a header of keys and numbers, and then the values, from the top row down.

GDAL reads them too, but takes a word or a missing value for 0, which here means "no ice".
"""

import codecs
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.text import decode_text, encoding_of

_KEYS = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
_ENTRY = re.compile(rf"\s*({_KEYS})\s+(\S+)", re.IGNORECASE)
_SIZE = re.compile(r"^\W*n(cols|rows)[^\w\n]+\d", re.IGNORECASE | re.MULTILINE)
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_FOR_PYTHON = str.maketrans(",dD_", ".ee?")  # Python would take 1_0 for ten.
_DECIMAL_COMMA = re.compile(r"(?<![\d,])0?,|\d{4},|,(?!\d{3}\b)")  # One that cannot group thousands.
_DEFAULT_NODATA = -9999.0  # By the format's definition.
_BLOCK = 2**20  # Bytes parsed at once.
_LONGEST_WORD = 400  # The largest double, written out in full, has 309 digits.


def is_esri(start: bytes) -> bool:
    """Whether a file that starts with these bytes is meant as one. A table may have a column called ncols."""
    return len({axis.lower() for axis in _SIZE.findall(decode_text(start))}) == 2


@contextmanager
def open_esri(path: Path) -> Iterator[Container]:
    start = next(_blocks(path))
    header, length = _header(path, start)
    shape = _count(path, header, "nrows"), _count(path, header, "ncols")
    limits.refuse_above(limits.TEXT_GRID_CELLS, math.prod(shape), "cells", path, "Convert it to GeoTIFF or netCDF.")
    limits.refuse_above(limits.AXIS_LENGTH, max(shape), "cells along an axis", path, "Crop it.")
    if path.stat().st_size < 2 * math.prod(shape):
        raise _miscounted(path, shape, "too few bytes for them")
    nodata = header.get("nodata", _DEFAULT_NODATA)
    whole = cache(lambda: _values(path, length, shape, nodata))
    grid = Variable("grid", ("y", "x"), shape, np.dtype(float), lambda index: whole()[index])
    attrs, units, scale = _projection(path)
    y, x = (_centres(path, header, axis, size) * scale for axis, size in zip("yx", shape, strict=True))
    axes = [Variable(n, (n,), v.shape, v.dtype, v.__getitem__, {"units": units}) for n, v in (("y", y[::-1]), ("x", x))]
    yield Container(path, {variable.name: variable for variable in (grid, *axes)}, attrs, anonymous=True)


def _blocks(path: Path) -> Iterator[str]:
    """The text in pieces that end between words."""
    with path.open("rb") as file:
        content, rest = file.read(_BLOCK), ""
        decoder = codecs.getincrementaldecoder(encoding_of(content))(errors="replace")
        while following := file.read(_BLOCK):
            text = rest + decoder.decode(content).replace("\ufeff", "")
            cut = max(*(text.rfind(space) for space in " \t\n"), len(text) - _LONGEST_WORD) + 1
            yield text[:cut]
            content, rest = following, text[cut:]
        yield rest + decoder.decode(content, final=True).replace("\ufeff", "").rstrip("\x1a")


def _header(path: Path, text: str) -> tuple[dict[str, float], int]:
    """Its numbers by key, and its length in characters."""
    header, end = dict[str, float](), 0
    while entry := _ENTRY.match(text, end):
        key = entry[1].lower().replace("centre", "center").removesuffix("_value")
        if key in header or not _NUMBER.fullmatch(entry[2]):
            raise InputError(f"{path}: its header gives {entry[1]} twice, or as no number ({entry[2]!r:.40}). Mend it.")
        header[key], end = float(entry[2].translate(_FOR_PYTHON)), entry.end()
    if (word := re.compile(r"\S+").search(text, end)) and not _NUMBER.fullmatch(word[0]):
        raise _bad_word(
            path, 1 + text.count("\n", 0, word.start()), word[0], "neither a key of its header nor a number"
        )
    return header, end


def _one_of(path: Path, header: dict[str, float], *keys: str) -> tuple[str, float]:
    found = [key for key in keys if key in header]
    if len(found) != 1 or not math.isfinite(header[found[0]]):
        raise InputError(f"{path}: an ESRI ASCII grid's header needs one number for {' or '.join(keys)}. Mend it.")
    return found[0], header[found[0]]


def _count(path: Path, header: dict[str, float], key: str) -> int:
    _, count = _one_of(path, header, key)
    if count < 1 or not count.is_integer():
        raise InputError(f"{path}: its header has {key} {count:g}, which is no count of cells. Mend it.")
    return int(count)


def _centres(path: Path, header: dict[str, float], axis: str, size: int) -> np.ndarray:
    key, step = _one_of(path, header, "cellsize", f"d{axis}")
    if step <= 0:
        raise InputError(f"{path}: its header has {key} {step:g}, which must be above 0. Mend it.")
    key, start = _one_of(path, header, f"{axis}llcorner", f"{axis}llcenter")
    return start + step * (np.arange(size) + 0.5 * key.endswith("corner"))


def _projection(path: Path) -> tuple[dict[str, str], str, float]:
    """From the .prj file beside the grid: attributes, the axes' units, and the factor that brings them to those."""
    beside = next(filter(Path.is_file, map(path.with_suffix, (".prj", ".PRJ"))), None)
    if beside is None:
        return {}, "", 1.0
    import pyproj

    text = decode_text(beside.read_bytes()).strip()
    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{beside}: this projection of {path.name} is not understood. Write it as WKT (gdalsrsinfo -o wkt1); or "
            "remove the file, and set `projection` in the study."
        ) from None
    if crs.is_geographic:
        return {"crs_wkt": text}, "degrees", 1.0
    return {"crs_wkt": text}, "m", crs.axis_info[0].unit_conversion_factor


def _values(path: Path, skipped: int, shape: tuple[int, int], nodata: float) -> np.ndarray:
    """(nrows, ncols), from the text after the first `skipped` characters. Rows may be broken over lines."""
    values, filled, line, decimal_commas = np.empty(math.prod(shape)), 0, 1, False
    marks, widths, last, text = set[str](), set[int](), list[str](), ""
    for block in _blocks(path):
        line += block.count("\n", 0, skipped)
        text, skipped = block[skipped:], 0
        numbers = _numbers(path, text, line)
        if filled + numbers.size > values.size:
            raise _miscounted(path, shape, "more than that")
        # The header and the values may round a huge mark differently.
        values[filled : filled + numbers.size] = np.where(np.isclose(numbers, nodata, 1e-6, 0), np.nan, numbers)
        if not filled:
            widths = {len(row.split()) for row in text.rpartition("\n")[0].splitlines()} - {0}
        filled, line = filled + numbers.size, line + text.count("\n")
        marks |= {mark for mark in ".," if mark in text}
        decimal_commas = decimal_commas or ("," in block and bool(_DECIMAL_COMMA.search(block)))
        last = [*last, *text[-20_000:].split()[1:]][-1000:]
    if filled < values.size:
        raise _miscounted(path, shape, f"only {filled:,}")
    if widths == {shape[0]} != {shape[1]}:
        raise _miscounted(path, shape, f"lines of {shape[0]}, as if ncols and nrows were swapped")
    if len(marks) > 1:
        raise InputError(f"{path}: its values have both points and commas. Write them with one decimal mark only.")
    if "," in marks and not decimal_commas:
        raise InputError(f"{path}: its commas could mark decimals or thousands. Write it with decimal points only.")
    if last and not text[-1:].isspace() and _looks_cut(last, nodata):
        raise InputError(
            f"{path}: it ends without a line break in {last[-1]!r}, which looks cut short. Copy or write it again; or, "
            "if it is complete, add the line break."
        )
    return values.reshape(shape)


def _numbers(path: Path, text: str, first_line: int) -> np.ndarray:
    try:
        return np.array(text.translate(_FOR_PYTHON).split(), dtype=float)
    except ValueError:
        word = next(word for word in re.finditer(r"\S+", text) if not _NUMBER.fullmatch(word[0]))
        raise _bad_word(path, first_line + text.count("\n", 0, word.start()), word[0], "no number") from None


def _looks_cut(words: list[str], nodata: float) -> bool:
    """Whether the last word is new, and shorter than any other value, or the start of the mark for no data."""
    *others, last = words

    def value(word: str) -> float:
        return float(word.translate(_FOR_PYTHON))

    def decimals(word: str) -> int:
        return len(word.translate(_FOR_PYTHON).partition(".")[2])

    if last in others or value(last) == nodata:
        return False
    marks = [f"{nodata:g}", *(word for word in others if value(word) == nodata)]
    real = [word for word in others if value(word) not in (0, nodata)]
    shorter = any(size(last) < min(map(size, real), default=0) for size in (len, decimals))
    return any(mark.startswith(last) for mark in marks) or (shorter and last != "0")


def _bad_word(path: Path, line: int, word: str, fault: str) -> InputError:
    return InputError(
        f"{path}, line {line}: {word[:40]!r} is {fault}. An ESRI ASCII grid has only its header, and then numbers "
        "with spaces between them. Mend it."
    )


def _miscounted(path: Path, shape: tuple[int, int], found: str) -> InputError:
    return InputError(
        f"{path}: its header promises {shape[0]} rows of {shape[1]} values, but it has {found}. If it is truncated, "
        "copy or write it again; otherwise mend the header."
    )
