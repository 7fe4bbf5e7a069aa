"""MATLAB's files of versions 5 to 7, through SciPy. Version 7.3 is HDF5.

SciPy trusts a file's sizes and type codes, and a wrong one can crash the process. So it is given one variable at a
time, unpacked and checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Variable, refuse_truncated

_HEADER = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # By the header's last four bytes.
_START = 4096  # Bytes of a variable that hold its class, shape and name.
# The format's codes: of stored types, of classes, and the flag of a complex array.
_NUMBER_TYPES, _MATRIX, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13), 14, 15
_STRUCT, _SPARSE, _SINGLE, _NUMERIC = 2, 5, 7, range(5, 16)
_COMPLEX = 0x800


@dataclass(frozen=True)
class _Array:
    """What the start of a stored array says. `parts` are the (type, content) of the rest."""

    name: str
    kind: int
    shape: tuple[int, ...]
    is_complex: bool
    parts: Iterator[tuple[int, memoryview]]


def is_matlab5(start: bytes) -> bool:
    return start[_HEADER - 4 : _HEADER] in _BYTE_ORDERS


@contextmanager
def open_matlab5(path: Path) -> Iterator[Container]:
    """A struct's fields are named "struct/field". Row and column vectors have one dimension."""
    file = _File(path)
    found = [variable for place in file.places() for variable in file.variables(partial(file.content, *place))]
    yield Container(path, {variable.name: _with_time_last(variable, found) for variable in found})


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            self.header = file.read(_HEADER)
        self.order = _BYTE_ORDERS[self.header[-4:]]

    def places(self) -> Iterator[tuple[int, int, bool]]:
        """Where each variable's content starts, its stored bytes, and whether they are compressed."""
        start, end = _HEADER, self.path.stat().st_size
        while start < end:
            refuse_truncated(self.path, start + 8)
            code, size = struct.unpack(f"{self.order}II", self._bytes(start, 8))
            if code not in (_MATRIX, _COMPRESSED):
                raise ValueError(f"no variable starts at byte {start:,}")
            refuse_truncated(self.path, start + 8 + size)
            yield start + 8, size, code == _COMPRESSED
            start += 8 + size

    def content(self, start: int, size: int, compressed: bool, whole: bool) -> memoryview:
        """Of one variable, unpacked: the whole, or just its start."""
        head = self._bytes(start, min(size, _START))
        length = size
        if compressed:
            head = zlib.decompressobj().decompress(head, _START)
            length, head = struct.unpack_from(f"{self.order}I", head, 4)[0], head[8:]
        if not whole:
            return memoryview(head)
        self._refuse_large(length)
        if not compressed:
            return memoryview(self._bytes(start, size))
        unpacker = zlib.decompressobj()
        content = unpacker.decompress(self._bytes(start, size), length + 16)
        if not unpacker.eof:  # Only at its end is the checksum compared.
            raise ValueError("a compressed variable does not end where it should")
        return memoryview(content)[8:]

    def variables(self, content: Callable[[bool], memoryview], name: str = "") -> Iterator[Variable]:
        """The array itself, or a struct's fields. Only a struct is unpacked for this."""
        if not len(start := content(False)):
            return
        array = self._array(start)
        if not (name := name or array.name):  # MATLAB's own data on the objects in the file.
            return
        if array.kind == _STRUCT and math.prod(array.shape) == 1:
            for field, part in self._fields(self._array(content(True))):
                yield from self.variables(partial(_unpacked, part), f"{name}/{field}")
            return
        shape = array.shape if len(array.shape) > 2 else tuple(size for size in array.shape if size != 1)
        is_real = array.kind in _NUMERIC and not array.is_complex and all(array.shape)
        dtype = np.dtype((np.float32 if array.kind == _SINGLE else float) if is_real else np.void)
        whole = cache(lambda: self._values(content, dtype).reshape(shape))
        yield Variable(name, ("",) * len(shape), shape, dtype, lambda index: whole()[index])

    def _values(self, read: Callable[[bool], memoryview], dtype: np.dtype) -> np.ndarray:
        from scipy.io import loadmat

        array = self._array(read(False))
        if dtype.kind != "f":
            raise InputError(f"{self.path}: '{array.name}' is no array of real numbers. Save it as one.")
        self._refuse_large(math.prod(array.shape) * dtype.itemsize)
        array = self._array(content := read(True))
        codes = [code for code, _ in array.parts]
        if len(codes) != (3 if array.kind == _SPARSE else 1) or not set(codes) <= set(_NUMBER_TYPES):
            raise ValueError(f"the values of '{array.name}' are of no known type")
        alone = io.BytesIO(b"".join([self.header, struct.pack(f"{self.order}II", _MATRIX, len(content)), content]))
        values: Any = list(loadmat(alone).values())[-1]
        if array.kind == _SPARSE:
            values = values.tocsc()
            values.check_format(full_check=True)
            values = values.toarray()
        return np.asarray(values, dtype)  # MATLAB stores whole numbers in the smallest type that holds them.

    def _array(self, content: memoryview) -> _Array:
        parts = self._parts(content)
        (flags,) = struct.unpack_from(f"{self.order}I", next(parts)[1])
        if flags & 0xFF > max(_NUMERIC):  # Functions and objects, which have a layout of their own.
            return _Array("", flags & 0xFF, (), False, parts)
        shape = tuple(np.frombuffer(next(parts)[1], f"{self.order}u4").tolist())
        return _Array(bytes(next(parts)[1]).decode("latin-1"), flags & 0xFF, shape, bool(flags & _COMPLEX), parts)

    def _fields(self, array: _Array) -> Iterator[tuple[str, memoryview]]:
        (width,) = struct.unpack_from(f"{self.order}I", next(array.parts)[1])
        names = bytes(next(array.parts)[1])
        for start, (_, content) in zip(range(0, len(names), width or 1), array.parts, strict=True):
            yield names[start : start + width].partition(b"\0")[0].decode("latin-1"), content

    def _parts(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        start = 0
        while start < len(content):
            code, size = struct.unpack_from(f"{self.order}II", content, start)
            if code >> 16:  # Up to four bytes share the tag with their type and size.
                code, size, start = code & 0xFFFF, code >> 16, start - 4
            if start + 8 + size > len(content):
                raise ValueError("a variable is shorter than it says")
            yield code, content[start + 8 : start + 8 + size]
            start += 8 + size + -(start + size) % 8

    def _bytes(self, start: int, size: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(size)

    def _refuse_large(self, size: int) -> None:
        mend = "Save the map by itself, or with -v7.3."
        limits.refuse_above(limits.MATLAB_BYTES, size, "bytes in one variable", self.path, mend)


def _unpacked(content: memoryview, whole: bool) -> memoryview:
    return content


def _with_time_last(variable: Variable, others: list[Variable]) -> Variable:
    """MATLAB's habit is (y, x, time). Where the vector of times fits several dimensions, that settles it."""
    steps = [other.shape for other in others if other.name.rpartition("/")[2].lower() in ("time", "t")]
    tied = len(variable.shape) == 3 and variable.shape[2:] in steps and variable.shape[2] in variable.shape[:2]
    return replace(variable, dims=("y", "x", "time")) if tied else variable
