"""NumPy's .npy, and .npz, which is a zip archive of them."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np

from hpc_scdc.io.gridded.containers import Container, Index, Variable, pickle_error, refuse_truncated


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


@contextmanager
def open_npy(path: Path) -> Iterator[Container]:
    with path.open("rb") as file:
        shape, _, dtype = _npy_header(file)
        if dtype.hasobject:
            raise pickle_error(path, path.name)
        refuse_truncated(path, file.tell() + dtype.itemsize * int(np.prod(shape, dtype=float)))

    def load(index: Index) -> np.ndarray:
        # Mapped anew for each piece, so that pages already read do not stay in memory.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    array = Variable("array", ("",) * len(shape), shape, dtype, load)
    yield Container(path, {"array": array}, anonymous=True)


@contextmanager
def open_npz(path: Path) -> Iterator[Container]:
    with zipfile.ZipFile(path) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        variables = {name: _npz_variable(path, archive, name) for name in names}
        yield Container(path, variables, anonymous=list(variables) == ["arr_0"])


def _npz_variable(path: Path, archive: zipfile.ZipFile, name: str) -> Variable:
    with archive.open(f"{name}.npy") as file:
        shape, _, dtype = _npy_header(file)

    @cache
    def whole() -> np.ndarray:
        if dtype.hasobject:
            raise pickle_error(path, name)
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(name, ("",) * len(shape), shape, dtype, lambda index: whole()[index], chunks=shape)
