"""Open a gridded file with the opener that its content calls for."""

import threading
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.compressed import GZIP, first_bytes, is_gzip, unpacked_copy
from hpc_scdc.io.gridded.containers import Container, reading
from hpc_scdc.io.gridded.formats import esri, geotiff, hdf5, matlab5, netcdf3, npy, zarr
from hpc_scdc.io.meshes.finding import with_meshes
from hpc_scdc.text import decode_text

# By the bytes that a file starts with.
_OPENERS = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): netcdf3.open_netcdf3,
    (b"\x89HDF",): hdf5.open_hdf5,
    (b"\x93NUMPY",): npy.open_npy,
    (b"PK\x03\x04",): npy.open_npz,
    (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"): geotiff.open_geotiff,
}
_START = 2048  # Bytes that tell a file's format.
# The netCDF and HDF5 libraries are not thread-safe, and Dask workers may have threads.
_LIBRARY_LOCK = threading.RLock()


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Open a gridded file of any known format, which is told by content and not by suffix."""
    with _LIBRARY_LOCK, ExitStack() as stack:
        with reading(path):
            container = with_meshes(stack.enter_context(_open_by_content(path)))
        yield container


def is_table(path: Path) -> bool:
    """Whether it is text or a workbook. If not, `open_container` opens it or says why it cannot."""
    if not path.is_file():
        return False
    with reading(path):
        start = first_bytes(path, _START)
        if start.startswith(b"PK\x03\x04") and not is_gzip(path):
            with zipfile.ZipFile(path) as archive:
                return "xl/workbook.xml" in archive.namelist()
        if not start or start.startswith((b"version https:", *(mark for marks in _OPENERS for mark in marks))):
            return False
        with _LIBRARY_LOCK:
            return "\0" not in decode_text(start) and not esri.is_esri(start) and not hdf5.is_hdf5(path)


@contextmanager
def _open_packed(path: Path) -> Iterator[Container]:
    with unpacked_copy(path) as copy, ExitStack() as stack:
        if is_gzip(copy):
            raise InputError(f"{path}: it is packed twice. Unpack it.")
        try:
            container = stack.enter_context(_open_by_content(copy))
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
        yield replace(container, path=path)


def _open_by_content(path: Path) -> AbstractContextManager[Container]:
    if not path.exists():
        raise InputError(f"{path}: no such file. Paths in a study are relative to the study file.")
    if path.is_dir():
        return zarr.open_zarr(path)
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Copy or write it again.")
    with path.open("rb") as file:
        start = file.read(_START)
    if start.startswith(GZIP):
        return _open_packed(path)
    for marks, opener in _OPENERS.items():
        if start.startswith(marks):
            return opener(path)
    if hdf5.is_hdf5(path):
        return hdf5.open_hdf5(path)
    if matlab5.is_matlab5(start):
        return matlab5.open_matlab5(path)
    if esri.is_esri(start):
        return esri.open_esri(path)
    if start.startswith(b"version "):
        raise InputError(f"{path}: this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if b"\0" in start and path.suffix.lower() in (".csv", ".tsv", ".txt"):
        raise InputError(f"{path}: it has zero bytes among its text, as a damaged file has. Copy or write it again.")
    raise InputError(
        f"{path}: not a netCDF, HDF5, Zarr, .npy, .npz, GeoTIFF, MATLAB or ESRI ASCII file. Unpack or convert it."
    )
