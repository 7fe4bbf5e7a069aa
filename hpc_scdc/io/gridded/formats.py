"""An opener for each gridded format. None of them reads a map, or lets a file run code."""

import base64
import json
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Index, Variable, plain_value
from hpc_scdc.io.gridded.netcdf3 import expected_size


def _refuse_truncated(path: Path, needed: int) -> None:
    if (size := path.stat().st_size) < needed:
        raise InputError(f"{path}: truncated, with {size:,} of {needed:,} bytes. Copy or write it again.")


@contextmanager
def open_classic_netcdf(path: Path) -> Iterator[Container]:
    _refuse_truncated(path, expected_size(path))
    with _open_netcdf(path) as container:
        yield container


@contextmanager
def _open_netcdf(path: Path) -> Iterator[Container]:
    import netCDF4

    with netCDF4.Dataset(path.absolute()) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        groups: list[Any] = [root]
        variables, unlimited = {}, set()
        for group in groups:
            groups.extend(group.groups.values())
            unlimited |= {name for name, dim in group.dimensions.items() if dim.isunlimited()}
            for name, array in group.variables.items():
                where = f"{group.path}/{name}".lstrip("/")
                chunks = array.chunking()
                variables[where] = Variable(
                    where,
                    tuple("" if dim.startswith("phony_dim") else dim for dim in array.dimensions),
                    array.shape,
                    np.dtype(array.dtype),
                    array.__getitem__,
                    array.__dict__,
                    tuple(chunks) if isinstance(chunks, list) else None,
                )
        yield Container(path, variables, root.__dict__, frozenset(unlimited))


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
    with _open_netcdf(path) as container:
        yield container


def _hdf5_variable(name: str, array: Any) -> Variable:
    dims = tuple(dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in array.dims)
    attrs = dict(array.attrs)
    if array.dtype.kind in "iuf" and array.fillvalue != 0:
        attrs.setdefault("_FillValue", array.fillvalue)
    return Variable(name, dims, array.shape, array.dtype, array.__getitem__, attrs, array.chunks)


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
    variables = {
        name: _zarr_variable(path, name, array) for name, array in members.items() if isinstance(array, zarr.Array)
    }
    yield Container(path, variables, dict(root.attrs), anonymous=isinstance(root, zarr.Array))


def _zarr_variable(path: Path, name: str, array: Any) -> Variable:
    layout = {key: part for key, part in array.metadata.to_dict().items() if key != "attributes"}
    if '"pickle"' in json.dumps(layout, default=str).replace("numcodecs.", ""):
        raise _pickled(path, name)
    attrs = dict(array.attrs)
    dims = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":  # xarray, format 3
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
    # Zarr's default fill value is 0, which is a real value here.
    if array.dtype.kind in "iuf" and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)
    names = tuple(dim or "" for dim in dims or [""] * array.ndim)
    return Variable(name, names, array.shape, array.dtype, array.__getitem__, attrs, array.chunks)


def _pickled(path: Path, name: str) -> InputError:
    return InputError(
        f"{path}: '{name}' holds pickled Python objects, which could run code and are never "
        "loaded. Save it as a plain numeric array."
    )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


@contextmanager
def open_npy(path: Path) -> Iterator[Container]:
    with path.open("rb") as file:
        shape, _, dtype = _npy_header(file)
        if dtype.hasobject:
            raise _pickled(path, path.name)
        _refuse_truncated(path, file.tell() + dtype.itemsize * int(np.prod(shape, dtype=float)))

    def load(index: Index) -> np.ndarray:
        # Mapped anew for each piece, so that pages already read do not stay in memory.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    array = Variable("array", ("",) * len(shape), shape, dtype, load)
    yield Container(path, {"array": array}, anonymous=True)


@contextmanager
def open_npz(path: Path) -> Iterator[Container]:
    with zipfile.ZipFile(path) as archive:

        @cache
        def whole(member: str, holds_objects: bool) -> np.ndarray:
            if holds_objects:
                raise _pickled(path, member.removesuffix(".npy"))
            with archive.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        def load(member: str, holds_objects: bool, index: Index) -> np.ndarray:
            return whole(member, holds_objects)[index]

        variables = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            name, loader = member.removesuffix(".npy"), partial(load, member, dtype.hasobject)
            variables[name] = Variable(name, ("",) * len(shape), shape, dtype, loader, {}, shape)
        yield Container(path, variables, anonymous=list(variables) == ["arr_0"])


@contextmanager
def open_geotiff(path: Path) -> Iterator[Container]:
    try:
        import rasterio
    except ImportError:
        raise InputError(f"{path}: reading GeoTIFF needs rasterio. Run `pip install 'hpc_scdc[geotiff]'`.") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        raster = rasterio.open(path.absolute(), driver="GTiff")
    # GDAL would otherwise cache a twentieth of the machine's memory.
    with raster, rasterio.Env(GDAL_CACHEMAX=128 * 2**20):
        bands = [_band(raster, band) for band in raster.indexes]
        variables = {v.name: v for v in [*bands, *_raster_axes(path, raster)]}
        attrs = {"crs_wkt": raster.crs.to_wkt()} if raster.crs else {}
        yield Container(path, variables, attrs, anonymous=True)


def _band(raster: Any, band: int) -> Variable:
    from rasterio.enums import MaskFlags

    has_mask = MaskFlags.per_dataset in raster.mask_flag_enums[band - 1]

    def load(index: Any) -> np.ndarray:
        window = tuple(part.indices(n)[:2] for part, n in zip(index, raster.shape, strict=True))
        if has_mask:
            return raster.read(band, window=window, masked=True).astype(float).filled(np.nan)
        return raster.read(band, window=window)

    attrs = {
        "units": raster.units[band - 1] or raster.tags(band).get("units") or raster.tags().get("units"),
        "_FillValue": raster.nodatavals[band - 1],
        "scale_factor": raster.scales[band - 1],
        "add_offset": raster.offsets[band - 1],
    }
    label = raster.descriptions[band - 1]
    return Variable(
        label if label and raster.descriptions.count(label) == 1 else f"band{band}",
        ("y", "x"),
        raster.shape,
        np.dtype(raster.dtypes[band - 1]),
        load,
        {key: plain_value(value) for key, value in attrs.items() if value is not None},
        raster.block_shapes[band - 1],
    )


def _raster_axes(path: Path, raster: Any) -> Iterator[Variable]:
    affine = raster.transform
    if affine.is_identity:
        return
    if affine.b or affine.d:
        raise InputError(f"{path}: the raster is rotated. Make it north-up with gdalwarp.")
    limits.refuse_above(limits.AXIS_LENGTH, max(raster.shape), "cells along an axis", path, "Crop it.")
    units, metres = "", 1.0
    if raster.crs and raster.crs.is_geographic:
        units = "degrees"
    elif raster.crs and raster.crs.is_projected:
        units, metres = "m", raster.crs.linear_units_factor[1]
    for name, size, corner, step in (
        ("y", raster.height, affine.f, affine.e),
        ("x", raster.width, affine.c, affine.a),
    ):
        centres = (corner + step * (np.arange(size) + 0.5)) * metres
        yield Variable(name, (name,), (size,), centres.dtype, centres.__getitem__, {"units": units})


SIGNATURES = (
    ((b"CDF\x01", b"CDF\x02", b"CDF\x05"), open_classic_netcdf),
    ((b"\x89HDF",), open_hdf5),
    ((b"\x93NUMPY",), open_npy),
    ((b"PK\x03\x04",), open_npz),
    ((b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"), open_geotiff),
)
