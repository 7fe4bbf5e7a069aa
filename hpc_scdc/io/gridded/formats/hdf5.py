"""HDF5, of which netCDF-4 is one kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpc_scdc.io.gridded.containers import Container, Variable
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
        arrays: dict[str, Any] = {}
        if "_NCProperties" not in root.attrs:
            root.visititems(lambda name, item: arrays.update({name: item}))
            arrays = {n: a for n, a in arrays.items() if isinstance(a, h5py.Dataset) and a.shape is not None}
        if arrays and not any("_Netcdf4Dimid" in array.attrs for array in arrays.values()):
            variables = {name: _hdf5_variable(name, array) for name, array in arrays.items()}
            yield Container(path, variables, dict(root.attrs))
            return
    with open_netcdf(path) as container:
        yield container


def _hdf5_variable(name: str, array: Any) -> Variable:
    dims = tuple(dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in array.dims)
    attrs = dict(array.attrs)
    if array.dtype.kind in "iuf" and array.fillvalue != 0:
        attrs.setdefault("_FillValue", array.fillvalue)
    return Variable(name, dims, array.shape, array.dtype, array.__getitem__, attrs, array.chunks)
