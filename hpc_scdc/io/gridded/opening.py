"""Open a gridded file with the opener that its content calls for."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded import formats
from hpc_scdc.io.gridded.containers import Container, reading

# The netCDF and HDF5 libraries are not thread-safe, and Dask workers may have threads.
_LIBRARY_LOCK = threading.RLock()


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Open a gridded file of any known format, which is told by content and not by suffix."""
    with _LIBRARY_LOCK:
        with reading(path):
            opener = _opener(path)(path)
            container = opener.__enter__()
        try:
            yield container
        finally:
            opener.__exit__(None, None, None)


def _opener(path: Path) -> Callable[[Path], AbstractContextManager[Container]]:
    if not path.exists():
        raise InputError(f"{path}: no such file. Paths in a study are relative to the study file.")
    if path.is_dir():
        return formats.open_zarr
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Copy or write it again.")
    with path.open("rb") as file:
        start = file.read(8)
    for marks, opener in formats.SIGNATURES:
        if start.startswith(marks):
            return opener
    if formats.is_hdf5(path):
        return formats.open_hdf5
    if start.startswith(b"version "):
        raise InputError(f"{path}: this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    raise InputError(f"{path}: not a netCDF, HDF5, Zarr, .npy, .npz or GeoTIFF file. Unpack or convert it.")
