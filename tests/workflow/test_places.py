"""An observed map lands where the runs are, whichever way its file and theirs say where that is."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check, init
from hpc_scdc.workflow.steps import ingest

AXIS = np.arange(6) * 5e4 + 6e5
SLOPE = 900.0 + 70 * np.arange(6) + 9 * np.arange(6)[:, None]
BAMBER = "+proj=stere +lat_0=90 +lat_ts=71 +lon_0=-39 +ellps=WGS84"
SOUTH = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": -90.0,
    "standard_parallel": -71.0,
    "straight_vertical_longitude_from_pole": 0.0,
}
NORTH = SOUTH | {
    "latitude_of_projection_origin": 90,
    "standard_parallel": 71,
    "straight_vertical_longitude_from_pole": -39,
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, tasks):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "estimate_costs", lambda *_: [])
    Path("runs").mkdir()
    Path("design.csv").write_text("id,a\n0,1.5\n1,2.5\n2,3.5\n")


def grid(values=SLOPE, y=AXIS, x=AXIS, units="m"):
    coords = {"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}
    return xr.Dataset({"thk": (("y", "x"), values, {"units": "m"})}, coords)


def mapped(data, attrs, name="polar", reference=None):
    return data.assign({name: ((), 0, attrs), "thk": data.thk.assign_attrs(grid_mapping=reference or name)})


def study(runs, seen=None, pattern="runs", **keys):
    for n, run in enumerate(runs if isinstance(runs, list) else [runs] * 3):
        run.to_netcdf(f"runs/{n}.nc")
    if seen is not None:
        seen.to_netcdf("seen.nc")
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    seen = None if seen is None else Path("seen.nc")
    init.run([Path(pattern)], Path("study.toml"), table=Path("design.csv"), observation=seen, overrides=overrides)
    return load_study("study.toml")


def ingested(made):
    ingest.run(made)
    return Ensemble.open(made.ensemble_store)


def observed(made):
    ingest.run(made)
    return read_observation(made.calibration_folder / "observation.nc").values


def degrees(crs, y, x):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))


def by_longitude(crs, y=AXIS, x=AXIS):
    return grid(9000 + 30 * degrees(crs, y, x)[0], y, x)


def with_degrees(data, crs):
    lon, lat = degrees(crs, data.y, data.x)
    return data.assign(lon=(("y", "x"), lon), lat=(("y", "x"), lat))


WIDE = np.arange(40, 110) * 1e4
STATEMENTS = {
    "pyproj_srs": lambda data: data.assign_attrs(pyproj_srs=BAMBER),
    "in capitals": lambda data: data.assign_attrs(Projection="Polar stereographic", PROJ4_STRING=BAMBER),
    "on the variable": lambda data: data.assign(
        thk=data.thk.assign_attrs(esri_pe_string=pyproj.CRS(BAMBER).to_wkt("WKT1_ESRI"))
    ),
    "on an axis": lambda data: data.assign_coords(x=data.x.assign_attrs(srs=BAMBER)),
    "any name": lambda data: data.assign_attrs(model_grid=BAMBER, geospatial_bounds_crs="EPSG:4326"),
    "PROJJSON": lambda data: data.assign_attrs(geometry=pyproj.CRS(BAMBER).to_json(pretty=True)),
    "global CF": lambda data: data.assign_attrs(NORTH),
    "mapping not referred to": lambda data: data.assign(Polar_Stereographic=((), 0, NORTH)),
    "a variable's text": lambda data: data.assign(projection=BAMBER),
    "long form": lambda data: mapped(
        data.assign(wgs=((), 0, {"grid_mapping_name": "latitude_longitude"})),
        NORTH,
        reference="wgs: lat lon polar: x y",
    ),
    "stereographic at the pole": lambda data: mapped(
        data,
        {
            "grid_mapping_name": "stereographic",
            "latitude_of_projection_origin": 90,
            "standard_parallel": 71,
            "longitude_of_projection_origin": -39,
        },
    ),
    "only lon and lat": lambda data: with_degrees(data, BAMBER),
    "false origin in km": lambda data: mapped(
        grid(data.thk.values, AXIS / 1e3, AXIS / 1e3 + 800, "km"), NORTH | {"false_easting": 800}
    ),
}


@pytest.mark.parametrize("state", STATEMENTS.values(), ids=STATEMENTS)
def test_every_statement_of_a_projection_is_used(state):
    runs, seen = by_longitude(BAMBER), by_longitude(3413, WIDE, WIDE).assign_attrs(crs="NSIDC north (EPSG: 3413)")
    # The two projections are 6 degrees of longitude apart, which is 180 m.
    np.testing.assert_allclose(observed(study(state(runs), seen)), runs.thk, atol=3)


@pytest.mark.parametrize(
    "stated", [SOUTH | {"standard_parallel": 71.0}, {"proj4": "+proj=stere +lat_0=-90 +lat_ts=71 +datum=WGS84"}]
)
def test_the_pole_settles_the_hemisphere(stated, capsys):
    np.testing.assert_allclose(observed(study(mapped(grid(), stated), mapped(grid(), SOUTH))), SLOPE)
    assert "in its pole's hemisphere" in capsys.readouterr().out


@pytest.mark.parametrize(
    "seen",
    [
        mapped(grid(), NORTH | {"epsg_code": "EPSG:3413"}),
        mapped(grid(), NORTH).assign_attrs(proj="EPSG:3413"),
        with_degrees(mapped(grid(), NORTH), 3413),
    ],
)
def test_statements_that_contradict_each_other_are_refused(seen):
    with pytest.raises(InputError, match=r"m apart. Set observation.projection"):
        observed(study(grid().assign_attrs(proj=BAMBER), seen))


@pytest.mark.parametrize(
    ("seen", "said"),
    [
        (
            grid().assign_attrs(projection="Polar Stereographic (71S, 0E)"),
            r"'Polar Stereographic (71S, 0E)' is not under",
        ),
        (grid().assign(thk=grid().thk.assign_attrs(grid_mapping="lost")), "'lost', which is not in the file"),
        (grid().assign_attrs(comment="On EPSG:3031"), "the mention of EPSG:3031 in the attribute 'comment'"),
        (grid().assign_attrs(about=f"The grid is {BAMBER}"), "the mention of +proj=stere in the attribute 'about'"),
        (grid().assign_coords(x=grid().x.assign_attrs(bounds="lost")), "the bounds 'lost' are not in the file"),
        (grid().assign_coords(x=grid().x.assign_attrs(long_name="Left edge")), "described as 'Left edge'"),
        (grid().assign(thk=grid().thk.assign_attrs(ScaleFactor=0.1)), "ScaleFactor = 0.1 of 'thk' is not used"),
        (with_degrees(grid(), 32622), "fit no usual projection"),
        (grid().drop_vars(["x", "y"]).assign_attrs(xmin=5.0, dx=1.0), "'xmin', 'dx' may place the map"),
    ],
)
def test_what_is_not_understood_is_named(seen, said, capsys):
    check.run(study(mapped(grid(), SOUTH), seen))
    assert said in capsys.readouterr().out


def at_corners(attribute):
    data = grid(y=AXIS - 2.5e4, x=AXIS + 2.5e4)
    for axis in "yx":
        data[f"{axis}_bnds"] = ((axis, "nv"), AXIS[:, None] + [-2.5e4, 2.5e4])
        data[axis].attrs |= {"bounds": f"{axis}_bnds"} if attribute else {}
    return data


KM = AXIS / 1e3
PLACES = {
    "bounds": at_corners(True),
    "bounds by their name": at_corners(False),
    "Ferret's edges": grid()
    .assign_coords({a: (a, AXIS - 2.5e4, {"units": "m", "edges": "ends"}) for a in "yx"})
    .assign(ends=("e", np.arange(7) * 5e4 + 5.75e5)),
    "falling bounds": at_corners(True).isel(y=slice(None, None, -1)),
    "meshes without units": grid(y=KM, x=KM, units="kilometers").assign(
        {name: (("y", "x"), mesh) for name, mesh in zip(("x2D", "y2D"), np.meshgrid(KM, KM), strict=True)}
    ),
    "units in the name": grid(y=KM, x=KM, units="").rename(x="x_km", y="y_km"),
    "beside an index": grid(y=np.arange(1, 7), x=np.arange(1, 7), units="").assign(
        easting=("x", KM, {"units": "km east of the pole"}), northing=("y", KM, {"units": "km (polar)"})
    ),
    "Units": grid().assign_coords({axis: (axis, KM, {"Units": "KM"}) for axis in "yx"}),
    "edges": grid().drop_vars(["x", "y"]).assign({f"{a}_edges": ("e", np.arange(7) * 5e4 + 5.75e5) for a in "yx"}),
    "GeoTransform": mapped(grid(SLOPE[::-1]).drop_vars(["x", "y"]), {"GeoTransform": "575000 50000 0 875000 0 -50000"}),
    **{units: grid().assign(thk=grid().thk.assign_attrs(units=units)) for units in ("m ice equivalent", "m i.e.")},
}


@pytest.mark.parametrize("seen", PLACES.values(), ids=PLACES)
def test_the_same_cells_however_they_are_given(seen):
    window = {"x": [6.5e5, 8e5]}
    np.testing.assert_allclose(observed(study(grid(), seen, ensemble__window=window)), SLOPE[:, 1:5])


@pytest.mark.parametrize("first", [177, -3])
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [3, 4, 5, 0, 1, 2]])
def test_longitudes_across_their_seam(first, order):
    latitudes, longitudes = np.arange(-84.0, -78), first + np.arange(6.0)
    wrapped = (longitudes + 180) % 360 - 180 if first > 0 else longitudes % 360
    runs = grid(SLOPE, latitudes, wrapped, "degrees").isel(x=order)
    made = study(runs, grid(SLOPE, latitudes, longitudes - 360, "degrees"))
    np.testing.assert_allclose(observed(made), SLOPE)
    stored = ingested(made).first
    np.testing.assert_array_equal(stored.read([0])[0], SLOPE)
    np.testing.assert_array_equal(np.diff(stored.quantity.grid.x), 1)


@pytest.mark.parametrize(
    ("y", "x", "spelt"),
    [
        ("degrees_south", "degrees_west", np.negative),
        ("degrees_S", "degrees_W", np.positive),
        ("radians", "radians", np.radians),
    ],
)
def test_angles_in_other_units(y, x, spelt):
    latitudes, longitudes = np.arange(-84.0, -78), np.arange(-110.0, -104)
    seen = grid().assign_coords(y=("y", spelt(latitudes), {"units": y}), x=("x", spelt(longitudes), {"units": x}))
    np.testing.assert_allclose(observed(study(grid(SLOPE, latitudes, longitudes, "degrees"), seen)), SLOPE)


@pytest.mark.parametrize("order", [1, -1])
def test_a_false_origin_keeps_its_units_beside_a_grid_in_others(order):
    in_km = mapped(grid(y=KM, x=KM + 100, units="km"), SOUTH | {"false_easting": 100})
    in_metres = mapped(grid(y=AXIS + 1e4), SOUTH | {"false_northing": 1e4})
    np.testing.assert_allclose(observed(study(*[in_km, in_metres][::order])), SLOPE, atol=0.01)


def test_a_rotated_poles_degrees_are_not_the_earths():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 18,
        "grid_north_pole_longitude": 142,
    }
    runs = by_longitude(4326, 71 + np.arange(6) / 3, -40 + np.arange(6.0))
    seen = by_longitude(pyproj.CRS.from_cf(pole), *[np.arange(-60, 60) / 20] * 2)
    runs, seen = (grid(data.thk.values, data.y.values, data.x.values, "degrees") for data in (runs, seen))
    np.testing.assert_allclose(observed(study(runs, mapped(seen, pole))), runs.thk, atol=2)


def write_matlab_73(arrays):
    for n in range(3):
        with h5py.File(f"runs/{n}.mat", "w", userblock_size=512) as file:
            for name, array in arrays.items():
                file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize(
    "arrays",
    [
        {"H": SLOPE, "x": AXIS, "y": AXIS[:, None], "dt": 0.5},
        {"H": SLOPE[:5].T, "x": AXIS, "y": AXIS[:5]},
        {"H": np.dstack([0 * SLOPE, SLOPE]), "x": AXIS, "y": AXIS, "time": [0, 10]},
        {"H": SLOPE.T, "X": np.meshgrid(AXIS, AXIS)[0].T, "Y": np.meshgrid(AXIS, AXIS)[1].T},
    ],
)
def test_matlab_73_is_read_as_matlab_shows_it(arrays):
    write_matlab_73(arrays)
    made = study([], grid(), "runs/{id}.mat")
    stored = ingested(made).first
    assert stored.quantity.grid.units == "m"
    np.testing.assert_array_equal(stored.read([0])[0], SLOPE[: np.size(arrays.get("y", AXIS))])
    np.testing.assert_array_equal(observed(made), stored.read([0])[0])


def test_a_square_map_that_fits_only_transposed_is_refused():
    write_matlab_73({"H": SLOPE.T, "x": AXIS, "y": AXIS})
    with pytest.raises(InputError, match=r'looks transposed.*ensemble.axes = \["x", "y"\]'):
        observed(study([], grid(), "runs/{id}.mat"))
    np.testing.assert_array_equal(observed(load_study("study.toml", {"ensemble.axes": ["x", "y"]})), SLOPE)


CAP = np.where((np.arange(6) < 3) & (np.arange(6)[:, None] < 4), SLOPE, 0)


@pytest.mark.parametrize(
    ("runs", "seen", "caution"),
    [
        (CAP, grid(CAP * 1.1), None),
        (CAP, grid(0 * SLOPE + 800), None),
        (CAP, grid(CAP[::-1, ::-1]), "barely overlap"),
        (SLOPE, grid(x=AXIS + 2.5e5, y=AXIS + 2e5), "barely overlap"),
        (SLOPE, grid(SLOPE[:, ::-1]), "mirrored in x"),
    ],
)
def test_check_warns_of_an_observation_that_is_not_where_the_runs_are(runs, seen, caution, capsys):
    check.run(study(grid(runs), seen))
    cautions = [line for line in capsys.readouterr().out.splitlines() if "Caution" in line]
    assert [caution in line for line in cautions] == [True] * bool(caution)


@pytest.mark.parametrize(("ice", "flag"), [(SLOPE, 7777), (0 * SLOPE + 1, 255), (7 * SLOPE, 9999)])
def test_check_names_a_value_that_stands_apart_and_repeats(ice, flag, capsys):
    check.run(study(grid(np.where(CAP, ice, flag)), grid(np.where(CAP, SLOPE, -1))))
    shown = capsys.readouterr().out
    assert f"ensemble.fill_value = {flag} (runs 0, 1, 2)" in shown
    assert "the value -1 occurs 24 times" in shown


DOME = np.pad(SLOPE[:4, :4], 1)
UNWRITTEN = netCDF4.default_fillvals["f8"]


def cut(values, start, fill):
    return np.where(np.arange(36).reshape(6, 6) < start, values, fill)


@pytest.mark.parametrize(
    ("usual", "odd", "kept"),
    [
        (SLOPE, cut(SLOPE, 18, UNWRITTEN), False),
        (SLOPE, cut(SLOPE, 20, np.nan), False),
        (DOME, cut(DOME, 8, UNWRITTEN), False),
        (np.where(DOME, DOME, np.nan), cut(np.where(DOME, DOME, np.nan), 18, np.nan), False),
        (DOME, np.where(DOME, DOME, np.nan), True),
    ],
)
def test_a_half_written_run_does_not_become_free_of_ice(usual, odd, kept, capsys):
    assert ingested(study([grid(usual), grid(odd), grid(usual)])).ids == (["0", "1", "2"] if kept else ["0", "2"])
    assert ("1.nc seems only partly written" in capsys.readouterr().out) != kept


def test_straight_fronts_that_differ_in_every_run_are_real():
    assert len(ingested(study([grid(cut(SLOPE, cells, np.nan)) for cells in (30, 12, 24)]))) == 3
