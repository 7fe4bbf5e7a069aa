"""An ordinary file gives the same numbers as a clean one, or one message."""

import json
import struct
import zipfile

import cftime
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.times import NoOutput
from hpc_scdc.study.ensemble import EnsembleSettings

Y, X = np.array([-3000.0, -1000.0, 1000.0]), np.array([0.0, 2000.0, 4000.0, 6000.0])
ICE = np.array([[0, 10, 20, 30], [0, 0, 1200, 70], [80, 90, 3000, 0]], dtype=float)


def read(path, **keys):
    with open_container(path) as container:
        field = StoredMap(container, EnsembleSettings(**{"variable": "thk"} | keys), "ensemble")
        reader = field.reader()
        values = reader()
        reader.refuse_implausible()
    return values, field


def clean(values=ICE):
    coords = {"y": ("y", Y, {"units": "m"}), "x": ("x", X, {"units": "m"})}
    return xr.Dataset({"thk": (("y", "x"), values, {"units": "m"})}, coords)


def raw_netcdf(path, values, dtype="f4", fill=None, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("y", 3)
        file.createDimension("x", 4)
        variable = file.createVariable("thk", dtype, ("y", "x"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[: len(values)] = values
        variable.setncatts(attrs)
    return path


def history(path, times, name="time", **attrs):
    """Record k holds ICE + k."""
    steps = ICE + np.arange(len(times))[:, None, None]
    dataset = clean().assign(thk=((name, "y", "x"), steps))
    dataset.assign_coords({name: (name, np.array(times, float), attrs)}).to_netcdf(path)
    return path


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["out/thk"], file["out/x"], file["out/y"] = ICE.T[::-1], X[::-1], Y


def write_npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, thk=ICE[::-1], y=Y[::-1], x=X)


def write_meshgrid(path):
    x, y = np.meshgrid(X, Y[::-1], indexing="ij")
    with path.open("wb") as file:
        np.savez(file, thk=ICE[::-1].T, X=x, Y=y)


def write_geotiff(path):
    rasterio = pytest.importorskip("rasterio")
    corner = rasterio.Affine(2000, 0, -1000, 0, -2000, 2000)
    with rasterio.open(path, "w", "GTiff", 4, 3, 1, "EPSG:3031", corner, "int16", -9999) as raster:
        raster.write(np.where(ICE > 0, ICE, -9999)[::-1].astype("int16"), 1)


def write_zarr(path, version):
    masked = clean(np.where(ICE > 0, ICE, np.nan))
    masked.to_zarr(path, zarr_format=version, consolidated=False, encoding={"thk": {"_FillValue": -9999.0}})


WRITERS = {
    "netcdf3": lambda path: clean().to_netcdf(path, format="NETCDF3_CLASSIC", engine="netcdf4"),
    "netcdf4": lambda path: clean().to_netcdf(path),
    "group": lambda path: clean().to_netcdf(path, group="state"),
    "capitals": lambda path: clean().rename(thk="THK").to_netcdf(path),
    "hdf5": write_hdf5,
    "zarr2": lambda path: write_zarr(path, 2),
    "zarr3": lambda path: write_zarr(path, 3),
    "npz": write_npz,
    "meshgrid": write_meshgrid,
    "geotiff": write_geotiff,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_map(tmp_path, kind):
    WRITERS[kind](tmp_path / "run")
    values, field = read(tmp_path / "run")
    np.testing.assert_array_equal(values, ICE)
    np.testing.assert_array_equal(field.grid.y, Y)
    np.testing.assert_array_equal(field.grid.x, X)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    names=st.sampled_from([("y", "x"), ("y1", "x1"), ("yc", "xc"), ("northing", "easting"), ("nj", "ni")]),
    order=st.permutations([0, 1, 2]),
    steps=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
    dtype=st.sampled_from(["i4", "f4", "f8"]),
    km=st.booleans(),
)
def test_axis_names_order_direction_and_type_do_not_matter(tmp_path_factory, names, order, steps, dtype, km):
    dims, scale, attrs = ("t", *names), 1000 if km else 1, {"units": "km" if km else "meters"}
    coords = {n: (n, (axis / scale).astype(dtype), attrs) for n, axis in zip(names, (Y, X), strict=True)}
    dataset = xr.Dataset({"thk": (dims, np.stack([ICE + 5, ICE]))}, coords)
    dataset = dataset.isel({n: slice(None, None, step) for n, step in zip(names, steps, strict=True)})
    path = tmp_path_factory.mktemp("axes") / "run.nc"
    dataset.transpose(*(dims[place] for place in order)).to_netcdf(path)
    values, field = read(path)
    np.testing.assert_array_equal(values, ICE)
    np.testing.assert_array_equal(field.grid.y * scale, Y)
    assert field.grid.spacing_km == (2, 2)


def test_axes_with_odd_names_are_known_by_their_attributes(tmp_path):
    dataset = clean().transpose().rename(x="a", y="b")
    dataset.a.attrs["standard_name"] = "projection_x_coordinate"
    dataset.to_netcdf(tmp_path / "run.nc")
    np.testing.assert_array_equal(read(tmp_path / "run.nc")[0], ICE)


def test_a_bare_array_needs_its_axes_only_if_it_has_more_than_two(tmp_path):
    np.save(tmp_path / "map.npy", ICE)
    values, field = read(tmp_path / "map.npy")
    np.testing.assert_array_equal(values, ICE)
    assert field.grid.spacing_km is None
    np.testing.assert_array_equal(read(tmp_path / "map.npy", y_order="descending")[0], ICE[::-1])
    np.save(tmp_path / "steps.npy", np.stack([ICE.T + 1, ICE.T], axis=-1))
    with pytest.raises(InputError, match=r"steps\.npy.*ensemble\.axes"):
        read(tmp_path / "steps.npy")
    np.testing.assert_array_equal(read(tmp_path / "steps.npy", axes=["x", "y", "time"])[0], ICE)


def test_a_vertical_axis_is_not_taken_for_time(tmp_path):
    with pytest.raises(InputError, match="dimension level is not y, x or time"):
        read(history(tmp_path / "run.nc", [0, 0.5, 1], "level"))


def test_packed_integers_keep_exact_zeros(tmp_path):
    packed = np.round((ICE - 1500.01) / 0.05)
    values, _ = read(raw_netcdf(tmp_path / "a.nc", packed, "i2", scale_factor=0.05, add_offset=1500.01))
    np.testing.assert_allclose(values, ICE, atol=0.025)
    np.testing.assert_array_equal(values == 0, ICE == 0)


@pytest.mark.parametrize(
    ("mark", "file", "keys"),
    [
        (-2e9, {"fill": -2e9}, {}),
        (1e20, {"missing_value": 1e20}, {}),
        (np.nan, {}, {}),
        (-9999.9, {}, {"fill_value": -9999.9}),
        (-32767, {"dtype": "i2"}, {}),
        (-2, {"dtype": "i2", "_Unsigned": "true", "valid_range": np.array([0, 9000], "i2")}, {}),
        (-2, {"dtype": "i2", "_Unsigned": "true", "valid_range": np.array([0, -536], "i2")}, {}),
        (-6, {"dtype": "i2", "_Unsigned": "True", "missing_value": np.uint16(65530)}, {}),
        (7777, {"NoData": "7777.f"}, {}),
        (7777, {"fill_value": 7777}, {}),
        (32000, {"dtype": "i2", "valid_range": [0, 5000]}, {}),
    ],
)
def test_masked_cells_are_no_ice_or_unknown_as_the_study_says(tmp_path, mark, file, keys):
    path = raw_netcdf(tmp_path / "a.nc", np.where(ICE > 0, ICE, mark), **file)
    np.testing.assert_array_equal(read(path, **keys)[0], ICE)
    np.testing.assert_array_equal(read(path, missing="unknown", **keys)[0], np.where(ICE > 0, ICE, np.nan))


def test_a_flag_is_known_as_it_is_stored_and_beside_another(tmp_path):
    with pytest.raises(InputError, match=r"fill_value = 16383\.5"):
        read(raw_netcdf(tmp_path / "a.nc", np.where(ICE > 0, ICE * 2, 32767), "i2", scale_factor=0.5))
    with pytest.raises(InputError, match="fill_value = 32767"):
        read(raw_netcdf(tmp_path / "a.nc", np.where(ICE > 0, ICE, [32767, 32766, 0, 0]), "i2"))


def test_a_value_that_is_spelt_like_a_flag_is_real_among_its_like_or_if_the_study_says_so(tmp_path):
    assert read(raw_netcdf(tmp_path / "a.nc", ICE + 6999))[0].max() == 9999
    assert read(raw_netcdf(tmp_path / "a.nc", np.where(ICE > 0, ICE, 9999)), fill_value=np.nan)[0].max() == 9999


def test_a_range_in_floating_point_is_of_the_unpacked_values(tmp_path):
    path = raw_netcdf(tmp_path / "a.nc", ICE * 10, "i2", scale_factor=0.1, valid_range=[0.0, 1200.0])
    np.testing.assert_allclose(read(path, missing="unknown")[0], np.where(ICE > 1200, np.nan, ICE))


def test_zarrs_own_default_is_no_mask_even_with_named_dimensions(tmp_path):
    store = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    for name, dims, values in (("thk", ["y", "x"], ICE), ("y", ["y"], Y), ("x", ["x"], X)):
        store.create_array(name, data=values, attributes={"_ARRAY_DIMENSIONS": dims})
    np.testing.assert_array_equal(read(tmp_path / "a.zarr", missing="unknown")[0], ICE)


def test_cells_never_written_are_masked(tmp_path):
    values, _ = read(raw_netcdf(tmp_path / "a.nc", ICE[:2]), missing="unknown")
    np.testing.assert_array_equal(values, [*ICE[:2], [np.nan] * 4])


def test_zeros_in_a_plain_zarr_array_are_values(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=ICE, zarr_format=2)
    np.testing.assert_array_equal(read(tmp_path / "a.zarr", missing="unknown")[0], ICE)


def test_slight_undershoot_is_no_ice_even_below_valid_min(tmp_path):
    path = raw_netcdf(tmp_path / "a.nc", np.where(ICE > 0, ICE, -0.2), valid_min=0.0)
    np.testing.assert_array_equal(read(path, missing="unknown")[0], ICE)


@pytest.mark.parametrize(
    ("value", "mend"),
    [
        (-800, "clip_negative"),
        (-9999, "fill_value = -9999"),
        (1e20, r"fill_value = 1e\+20"),
        *((flag, f"fill_value = {flag};") for flag in (9999, 32767, 65534, 99999, 999999)),
        (1e10, r"fill_value = 1e\+10"),
        (np.inf, "infinite"),
    ],
)
def test_implausible_values_are_refused(tmp_path, value, mend):
    with pytest.raises(InputError, match=mend):
        read(raw_netcdf(tmp_path / "a.nc", np.where(ICE > 0, ICE, value)))


@pytest.mark.parametrize(
    ("times", "attrs", "keys", "record"),
    [
        ([-125000, -124990, -124980], {"units": "years since 1-1-1", "calendar": "none"}, {}, 2),
        ([-125000, -124990, -124980], {"units": "years since 1-1-1"}, {"time": -124990}, 1),
        ([21, 10, 0], {"units": "ka BP"}, {}, 2),
        ([0, 10, 21], {"units": "ka BP"}, {}, 0),
        ([0, 10, 21], {"units": "ka", "long_name": "Age"}, {}, 0),
        ([0, 10, 21], {"units": "kyr", "long_name": "time before present"}, {}, 0),
        ([21, 10, 0], {"units": "ka BP"}, {"time": -10_000}, 1),
        ([0, 365, 730], {"units": "days after 2000-01-01", "calendar": "noleap"}, {"time": 2001}, 1),
        ([1.5e16, 4.7e16], {"units": "nanoseconds since 2000-01-01"}, {"time": 2000}, 0),
        ([20990701, 21000701], {"units": "YYYYMMDD", "axis": "T"}, {"time": 2099}, 0),
        ([20, 10, 0], {"units": "years since 2000"}, {}, 0),
        ([180, 540], {"units": "Days Since 2015-01-01T00:00:00"}, {"time": 2015}, 0),
        ([2098.5, 2099.5, 2100.5], {"units": "years"}, {"time": 2099}, 1),
        ([2098, 2098.9999, 2100.0001], {"units": "years"}, {"time": 2099}, 1),
        ([20990701, 21000701], {"units": "day as %Y%m%d.%f"}, {"time": 2099}, 0),
        ([0, 10, 20, 10, 20, 30], {"units": "years"}, {"time": 10}, 3),
        ([0, 10, 20, 10, 20, 30], {"units": "years"}, {"time_index": 3}, 5),
        ([0, 10, 10], {"units": "years"}, {"time_index": -2}, 0),
        ([0, 10, 9.969209968386869e36], {"units": "years"}, {}, 1),
        ([0, 360, 720], {"units": "days since 2000-01-01", "calendar": "360_day"}, {"time": "2001-01-01"}, 1),
        ([0, 365, 730], {"units": "days since 2000-01-01", "calendar": "noleap"}, {"time": 2001}, 1),
        ([0, 1.5768e9, 3e9], {"units": "seconds since 1-1-1", "calendar": "365_day"}, {"time": 50}, 1),
    ],
)
def test_the_chosen_step(tmp_path, times, attrs, keys, record):
    values, _ = read(history(tmp_path / "a.nc", times, "odd_name", **attrs), **keys)
    np.testing.assert_array_equal(values, ICE + record)


def dated(path, month, day, calendar="standard", epoch="2015-01-01", bounds=None, **attrs):
    """Record k is of the year 2015 + k. With `bounds`, it spans the year before its stamp."""
    units = f"days since {epoch}"
    times = cftime.date2num(
        [cftime.datetime(y, month, day, calendar=calendar) for y in range(2014, 2200)], units, calendar
    )
    history(path, times[1:], units=units, calendar=calendar, **({"bounds": "spans"} if bounds else {}))
    with netCDF4.Dataset(path, "a") as file:
        file["thk"].setncatts(attrs)
        file.createDimension("ends", 2)
        file.createVariable("spans", "f8", ("time", "ends"))[:] = np.c_[times[:-1], times[1:]]
    return path


@pytest.mark.parametrize(
    ("stamp", "keys", "time", "year"),
    [
        ((7, 1, "360_day"), {}, 2100, 2100),
        ((7, 2), {}, 2199, 2199),
        ((7, 2), {}, "2100-07", 2100),
        ((7, 2), {}, "02.07.2100", 2100),
        ((7, 2), {}, "2 Jul 2100", 2100),
        ((12, 31), {}, 2100, 2100),
        ((12, 30, "360_day"), {}, 2100, 2100),
        ((7, 1, "noleap", "0001-01-01"), {}, 2100, 2100),
        ((1, 1, "noleap", "0000-01-01"), {}, 2100, 2100),
        ((1, 1, "360_day"), {}, "2160-01-01", 2160),
        ((1, 1, "360_day"), {}, "2160 days", 2021),
        ((1, 1, "360_day"), {}, "85 years", 2100),
        ((1, 1), {"bounds": True, "cell_methods": "time: mean"}, 2100, 2101),
        ((1, 1), {"bounds": True, "cell_methods": "time: point"}, 2100, 2100),
    ],
)
def test_a_time_that_can_mean_one_step_is_read(tmp_path, stamp, keys, time, year):
    np.testing.assert_array_equal(read(dated(tmp_path / "a.nc", *stamp, **keys), time=time)[0], ICE + year - 2015)


@pytest.mark.parametrize(
    ("write", "time"),
    [
        (lambda path: dated(path, 1, 1, "360_day"), 2160),
        (lambda path: dated(path, 1, 1, "noleap", "0001-01-01"), 2100),
        (lambda path: dated(path, 1, 1, bounds=True), 2100),
        (lambda path: history(path, np.arange(24) * 30 + 15, units="days since 2099-01-01"), 2100),
        (lambda path: history(path, np.arange(0, 3000, 100), units="years since 2000-01-01"), 2100),
    ],
)
def test_a_time_that_could_mean_two_steps_is_refused(tmp_path, write, time):
    with pytest.raises(InputError, match=rf"time = {time} could mean \d+ steps.*time_index") as error:
        read(write(tmp_path / "a.nc"), time=time)
    assert not isinstance(error.value, NoOutput)


def test_a_year_that_was_never_reached_is_not_taken_for_days(tmp_path):
    path = history(tmp_path / "a.nc", np.arange(86) * 360, units="days since 2015-01-01", calendar="360_day")
    with pytest.raises(NoOutput, match=r"time = 2160.*on 2100-01-01"):
        read(path, time=2160)
    assert [read(path, time=days)[0][0, 0] for days in (1800, 3600)] == [5, 10]


@pytest.mark.parametrize(("times", "keys"), [([], {}), ([0, 10], {"time": 20}), ([0, 10], {"time_index": 2})])
def test_a_missing_step_is_reported(tmp_path, times, keys):
    with pytest.raises(NoOutput, match=r"a\.nc"):
        read(history(tmp_path / "a.nc", times), **keys)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("lost", [1, 40])
def test_a_truncated_file_is_never_read_as_zeros(tmp_path, kind, lost):
    path = tmp_path / "a.nc"
    clean().expand_dims(time=[0.0, 1.0]).to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=["time"])
    np.testing.assert_array_equal(read(path)[0], ICE)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", b"CDF\x01\0\0", b"PK\x03\x04 cut"])
def test_other_files_get_one_message(tmp_path, content):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(InputError, match=r"a\.nc: "):
        read(tmp_path / "a.nc")


def test_a_wrong_name_lists_the_maps(tmp_path):
    clean().to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"no variable 'H'.*ensemble\.variable.*thk"):
        read(tmp_path / "a.nc", variable="H")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", ICE.astype(object))
    np.savez(tmp_path / "a.npz", thk=ICE.astype(object))
    zarr.create_array(tmp_path / "a.zarr", data=ICE, zarr_format=2)
    layout = tmp_path / "a.zarr" / ".zarray"
    layout.write_text(json.dumps(json.loads(layout.read_text()) | {"compressor": {"id": "pickle"}}))
    for name in ("a.npy", "a.npz", "a.zarr"):
        with pytest.raises(InputError, match="pickle"):
            read(tmp_path / name)


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 10**6)
        file.createDimension("x", 10**6)
        file.createVariable("thk", "f4", ("y", "x"), chunksizes=(100, 100))
    header = b"{'descr': '<f8', 'fortran_order': False, 'shape': (40000, 40000)}\n"
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("thk.npy", b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header)
    for name in ("a.nc", "a.npz"):
        with pytest.raises(InputError, match="above the limit"):
            read(tmp_path / name)
