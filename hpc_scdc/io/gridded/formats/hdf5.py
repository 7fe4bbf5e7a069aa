"""HDF5, of which netCDF-4 is one kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.io.gridded.containers import Container, Variable, plain_value
from hpc_scdc.io.gridded.formats.chombo import chombo_container, is_chombo
from hpc_scdc.io.gridded.formats.netcdf import open_netcdf


def is_hdf5(path: Path) -> bool:
    """Also true where a user block, such as MATLAB's, comes before the signature."""
    import h5py

    return bool(h5py.is_hdf5(path))


@contextmanager
def open_hdf5(path: Path) -> Iterator[Container]:
    """netCDF-4 by its own library, which knows its dimensions, and any other HDF5 file by h5py."""
    import h5py

    with h5py.File(path, "r", locking=False) as root:
        if is_chombo(root):
            yield chombo_container(path, root)
            return
        arrays: dict[str, Any] = {}
        if "_NCProperties" not in root.attrs:
            root.visititems(lambda name, item: arrays.update({name: item}))
            arrays = {n: a for n, a in arrays.items() if isinstance(a, h5py.Dataset) and a.shape is not None}
        if arrays and not any("_Netcdf4Dimid" in array.attrs for array in arrays.values()):
            variables = {name: _hdf5_variable(name, array) for name, array in arrays.items() if name[0] != "#"}
            yield Container(path, variables, dict(root.attrs))
            return
    with open_netcdf(path) as container:
        yield container


def _hdf5_variable(name: str, array: Any) -> Variable:
    dims = tuple(dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in array.dims)
    attrs = dict(array.attrs)
    if array.dtype.kind in "iuf" and array.fillvalue != 0:
        attrs.setdefault("_FillValue", array.fillvalue)
    if "MATLAB_class" in attrs:
        return _as_in_matlab(name, array, attrs)
    return Variable(name, dims, array.shape, array.dtype, array.__getitem__, attrs, array.chunks)


def _as_in_matlab(name: str, array: Any, attrs: dict[str, Any]) -> Variable:
    """MATLAB 7.3 stores dimensions in reverse, text as 16-bit numbers, and vectors and numbers as matrices."""
    if "MATLAB_empty" in attrs:  # What is stored is its size.
        return Variable(name, ("",), (0,), array.dtype, np.empty(0).__getitem__, attrs)
    if plain_value(attrs["MATLAB_class"]) == "char":
        return Variable(name, (), (), np.dtype(str), lambda _: array[()].T.astype("<u2").tobytes().decode("utf-16"))
    if array.ndim == 2 and 1 in array.shape:
        shape = () if array.size == 1 else (array.size,)
        return Variable(
            name, ("",) * len(shape), shape, array.dtype, lambda index: array[()].reshape(shape)[index], attrs
        )
    chunks = array.chunks and array.chunks[::-1]
    return Variable(
        name, ("",) * array.ndim, array.shape[::-1], array.dtype, lambda index: array[index[::-1]].T, attrs, chunks
    )
