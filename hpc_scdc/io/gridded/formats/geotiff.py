"""GeoTIFF, with one variable a band."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Variable, plain_value


@contextmanager
def open_geotiff(path: Path) -> Iterator[Container]:
    try:
        import rasterio
    except ImportError:
        raise InputError(f"{path}: reading GeoTIFF needs rasterio. Run `pip install 'hpc_scdc[geotiff]'`.") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        raster = rasterio.open(path.absolute(), driver="GTiff")
    # GDAL would otherwise cache a twentieth of the machine's memory. This holds two pieces of a map.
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
    for name, size, corner, step in (("y", raster.height, affine.f, affine.e), ("x", raster.width, affine.c, affine.a)):
        centres = (corner + step * (np.arange(size) + 0.5)) * metres
        yield Variable(name, (name,), (size,), centres.dtype, centres.__getitem__, {"units": units})
