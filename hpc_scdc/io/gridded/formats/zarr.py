"""Zarr stores, in format 2 or 3."""

import base64
import json
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import Container, Variable, pickle_error

_DIMENSIONS = "_ARRAY_DIMENSIONS"


@contextmanager
def open_zarr(path: Path) -> Iterator[Container]:
    import zarr

    if not any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")):
        raise InputError(
            f'{path}: this is a folder, but not a Zarr store. Name the file inside it, as in "runs/{{id}}/output.nc".'
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of stray files and unstable text types
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            members: dict[str, Any] = {"array": root}
        else:
            members = dict(sorted(root.members(max_depth=None)))
    arrays = {name: array for name, array in members.items() if isinstance(array, zarr.Array)}
    # xarray gives no axis the fill value 0, so a store whose axes have it was written with Zarr's default.
    default_zero = any(a.fill_value == 0 and a.attrs.get(_DIMENSIONS) == [a.basename] for a in arrays.values())
    variables = {name: _zarr_variable(path, name, array, default_zero) for name, array in arrays.items()}
    yield Container(path, variables, dict(root.attrs), anonymous=isinstance(root, zarr.Array))


def _zarr_variable(path: Path, name: str, array: Any, default_zero: bool) -> Variable:
    layout = {key: part for key, part in array.metadata.to_dict().items() if key != "attributes"}
    if '"pickle"' in json.dumps(layout, default=str).replace("numcodecs.", ""):
        raise pickle_error(path, name)
    attrs = dict(array.attrs)
    dims = getattr(array.metadata, "dimension_names", None) or attrs.get(_DIMENSIONS)
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":  # xarray, format 3
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
    # Zarr's default fill value is 0, which is a real value here. But in format 2, xarray keeps _FillValue there.
    declared = array.metadata.zarr_format == 2 and _DIMENSIONS in attrs and not default_zero
    if array.dtype.kind in "iuf" and array.fill_value is not None and (array.fill_value or declared):
        attrs.setdefault("_FillValue", array.fill_value)
    names = tuple(dim or "" for dim in dims or [""] * array.ndim)
    return Variable(name, names, array.shape, array.dtype, array.__getitem__, attrs, array.chunks)
