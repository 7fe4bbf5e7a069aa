import numpy as np
import openpyxl
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.series.points import holds_points, read_points
from hpc_scdc.study.observation import ObservationSettings

CENTRES = np.arange(-2500e3, 2501e3, 100e3)
ANTARCTICA = Grid(CENTRES, CENTRES, "m", {"proj_params": "EPSG:3031"})
UNPROJECTED = Grid(CENTRES, CENTRES, "m")
RADIUS_71S = 2_082_760.1
"""Of the parallel of true scale, a cos(lat) / sqrt(1 - e2 sin2(lat)) on WGS 84."""


@pytest.fixture
def read(tmp_path):
    def read(text, grid=ANTARCTICA, **keys):
        if text is not None:
            (tmp_path / "seen").write_text(text)
        return read_points(tmp_path / "seen", ObservationSettings(file="seen", **keys), "thk", "m", grid)

    return read


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x,y,thk\n100000,-200000,5\n300000,0,6\n", {}),
        ("Y (km);X (km);H\n-200;100;5,0\n0;300;6,0\n", {}),
        ("id x_km y_km year h\n1 100 -200 2009 5\n2 300 0 2010 6\n", {}),
        ("easting,northing,thk,bed\n100,-200,5,0\n300,0,6,0\n", {"coordinate_units": "km"}),
    ],
)
def test_places_are_y_and_x_in_the_grids_units(read, text, keys):
    found = read(text, **keys)
    assert (found.places.tolist(), found.values.tolist()) == ([[-2e5, 1e5], [0, 3e5]], [5, 6])


def test_unlabelled_coordinates_are_the_grids_only_beyond_doubt(read):
    text = "x,y,thk\n100,-200,5\n900,0,6\n"
    assert read(text, ANTARCTICA.in_units("km")).places.tolist() == [[-200, 100], [0, 900]]
    with pytest.raises(InputError, match=r"state no units.*observation\.coordinate_units"):
        read(text)


def test_longitude_and_latitude_are_projected(read):
    found = read("lon,lat,thk\n0,-71,1\n270,-71,2\n", ANTARCTICA.in_units("km"))
    np.testing.assert_allclose(found.places * 1000, [[RADIUS_71S, 0], [0, -RADIUS_71S]], atol=1)


def test_x_and_y_in_another_projection_are_moved(read):
    turned = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=90 +datum=WGS84"
    np.testing.assert_allclose(read("x,y,thk\n0,1e6,1\n", projection=turned).places, [[0, 1e6]], atol=1e-3)


def test_a_grid_in_degrees_wraps_round(read):
    grid = Grid(np.arange(60, 85), np.arange(280, 350), "degrees")
    assert read("lat,lon,thk\n70,-45,1\n71,300,2\n", grid).places.tolist() == [[70, 315], [71, 300]]


def test_gaps_and_points_beyond_the_outer_edges_are_dropped_with_their_errors(read):
    text = "x,y,h (km),sd (m)\n2550001,0,1,10\n2550000,0,2,20\n0,0,,30\n,0,4,40\n0,-2550000,5,50\n"
    found = read(text, error="sd")
    np.testing.assert_allclose([found.values, found.sd], [[2000, 5000], [20, 50]])
    assert "1 of 3 points lie outside the model grid, and are left out" in found.remarks


@pytest.mark.parametrize(
    ("text", "grid", "message"),
    [
        ("x,y,thk\n3e6,0,1\n4e6,0,1\n0,0,1\n", ANTARCTICA, r"2 of its 3.*x from 0 to 4000000.*x from -2500000"),
        ("lon,lat,thk\n0,-71,1\n", UNPROJECTED, "Set ensemble.projection"),
        ("lon,lat,thk\n-71,120,1\n", ANTARCTICA, "not swapped"),
        ("a,b,thk\n1,2,3\n", ANTARCTICA, "points need x and y, or lon and lat"),
        ("x,y,easting,thk\n1,2,3,4\n", ANTARCTICA, "x, easting name the same coordinate"),
        ("x,y,a,b\n1e5,2,3,4\n", ANTARCTICA, "observation.variable to one of 'a', 'b'"),
        ("x (m),y (m),thk\n1,2,3\n", Grid.of_shape((4, 4)), "the runs have no coordinates"),
        ("x (m),y (m),thk\n1,2,3\n", Grid([1, 2], [1, 2], ""), "ensemble.coordinate_units"),
    ],
)
def test_points_that_cannot_be_placed_are_refused_with_the_mend(read, text, grid, message):
    with pytest.raises(InputError, match=message):
        read(text, grid)


def test_netcdf_points(read, tmp_path):
    columns = {"x": ([1, 2], "km"), "y": ([3, 4], "km"), "h": ([5, 6], "m"), "sd": ([10, 20], "cm")}
    xr.Dataset({name: ("n", v, {"units": u}) for name, (v, u) in columns.items()}).to_netcdf(tmp_path / "seen")
    found = read(None, error="sd")
    assert (found.places.tolist(), found.values.tolist()) == ([[3e3, 1e3], [4e3, 2e3]], [5, 6])
    np.testing.assert_allclose(found.sd, [0.1, 0.2])
    for variable in (None, "h", "misspelt"):
        assert holds_points(tmp_path / "seen", ObservationSettings(file="seen", variable=variable))
    with pytest.raises(InputError, match=r"no variable 'misspelt'.*: h, sd"):
        read(None, variable="misspelt")


@pytest.mark.parametrize("variable", [None, "thk"])
def test_tables_hold_points_and_maps_do_not(tmp_path, variable):
    square, axis = np.ones((3, 3)), np.arange(3.0)
    dataset = xr.Dataset({"thk": (("y", "x"), square)}, {"y": axis, "x": axis})
    dataset.to_netcdf(tmp_path / "map.nc")
    dataset.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    np.savez(tmp_path / "map.npz", thk=square, x=axis, y=axis)
    np.save(tmp_path / "map.npy", square)
    (tmp_path / "empty.nc").touch()
    (tmp_path / "pointer.nc").write_text("version https://git-lfs.github.com/spec/v1\n")
    (tmp_path / "points.txt").write_text("x,y,thk\n1,2,3\n", encoding="utf-16")
    openpyxl.Workbook().save(tmp_path / "points.xlsx")
    settings = ObservationSettings(file="any", variable=variable)
    held = {path.name for path in [*tmp_path.iterdir(), tmp_path / "absent"] if holds_points(path, settings)}
    assert held == {"points.txt", "points.xlsx"}


def test_a_projection_above_the_header_is_used(tmp_path):
    x, y = pyproj.Transformer.from_crs(3413, 32622).transform(-2e5, -2.2e6)
    (tmp_path / "p.csv").write_text(f"# Radar picks\n# CRS: UTM 22N (EPSG:32622)\nx,y,thk\n{x},{y},5\n")
    grid = Grid(np.array([-3e6, -1e6]), np.array([-1e6, 1e6]), "m", {"epsg": 3413})
    found = read_points(tmp_path / "p.csv", ObservationSettings(file="p.csv"), "thk", "m", grid)
    np.testing.assert_allclose(found.places, [[-2.2e6, -2e5]])


GLOBE = Grid(np.arange(-89.5, 90), np.arange(-179.5, 180), "degrees")
NAMES = [
    ("lat", "lon"),
    ("Latitude", "Longitude"),
    ("POINT_LAT", "POINT_LON"),
    ("siteLat", "siteLong"),
    ("GPS lat", "GPS lon"),
]
# Of the title and of a cell, from the name, the signed angle, its size, its hemisphere and its parts.
FORMS = [
    ("{name}", "{signed}"),
    ("{name} (degrees)", "{signed}"),
    ("{name} (°{side})", "{size}"),
    ("{name}, deg{side}", "{size}"),
    ("{name} [degrees_{word}]", "{size}"),
    ("{name}_{side}", "{size}"),
    ("{word} {name}", "{size}"),
    ("West Antarctic {name}", "{signed}"),
    ("{name} (negative {negative})", "{signed}"),
    ("{name}", "{size}{side}"),
    ("{name}", "{side} {size}"),
    ("{name} (°{side})", "{size}° {side}"),
    ("{name}", "{whole}°{minutes}\u203200\u2033{side}"),
    ("{name}", "{whole} {minutes} {side}"),
    ("{name};{pole}", "{size};{side}"),
]


def written(name, angle, words, form):
    word, (whole, minutes) = words[angle < 0], divmod(round(abs(angle) * 60), 60)
    parts = {"signed": angle, "size": abs(angle), "whole": whole, "minutes": minutes, "negative": words[1]}
    return [each.format(name=name, side=word[0].upper(), word=word, pole=words[0][0], **parts) for each in form]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.integers(-350, 350).filter(bool),
    st.integers(-700, 700).filter(bool),
    st.sampled_from(NAMES),
    st.sampled_from(FORMS),
)
def test_a_place_is_found_however_its_hemisphere_is_written(tmp_path_factory, north, east, names, form):
    lat, lon = (
        written(names[0], north / 4, ("north", "south"), form),
        written(names[1], east / 4, ("east", "west"), form),
    )
    path = tmp_path_factory.getbasetemp() / "points.csv"
    path.write_text(f"{lat[0]};{lon[0]};thk;bed\n" + f"{lat[1]};{lon[1]};5;1\n" * 2, encoding="utf-8")
    found = read_points(path, ObservationSettings(file="any"), "thk", "m", GLOBE)
    assert found.places.tolist() == [[north / 4, east / 4]] * 2


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("POINT_X,POINT_Y,vel_x,vel_y,thk\n100000,-200000,1,2,5\n", {}),
        ("UTM Easting (km),UTM Northing (km),thk\n100,-200,5\n", {}),
        ("a,b,x,y,thk\n100000,-200000,1,2,5\n", {"x_column": "a", "y_column": "b"}),
        ("Picks\n100000 -200000 5\n", {"x_column": "column A", "y_column": "column B", "variable": "column C"}),
    ],
)
def test_coordinates_under_longer_names_or_named_by_keys(read, text, keys):
    assert read(text, **keys).places.tolist() == [[-2e5, 1e5]]


def test_degrees_west_in_netcdf_and_under_stated_names(read, tmp_path):
    columns = {"phi": ([71], "degrees_S"), "lambda": ([90], "degrees_west"), "thk": ([5], "m")}
    xr.Dataset({name: ("n", v * 2, {"units": u}) for name, (v, u) in columns.items()}).to_netcdf(tmp_path / "seen")
    np.testing.assert_allclose(read(None, x_column="lambda", y_column="phi").places[0], [0, -RADIUS_71S], atol=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon,thk\n80W,78S,1\n", "'80W' is no latitude"),
        ("lat_deg,lat_min,lon_deg,lon_min,thk\n-78,30,-80,15,1\n", "parts of one angle"),
        ("start lat,start lon,end lat,end lon,thk\n-78,1,-79,2,1\n", r"observation\.x_column"),
    ],
)
def test_a_place_in_doubt_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_points_of_several_times_get_a_caution_until_a_period_chooses(read):
    text = "x,y,date,thk\n1e5,0,1990-05-01,900\n1e5,0,2020-05-01,500\n"
    assert any(each.startswith("Caution") and "observation.period" in each for each in read(text).remarks)
    assert read(text, period=(2010, 2021)).values.tolist() == [500]


def test_the_errors_of_points_may_lie_in_a_second_file(tmp_path):
    for name, value in (("h", 500), ("sd", 20), ("moved", 20)):
        (tmp_path / name).write_text(f"x,y,thk\n{1e5 + (name == 'moved')},0,{value}\n")
    arguments = (tmp_path / "h", ObservationSettings(file="h", error="thk", error_file="sd"), "thk", "m", ANTARCTICA)
    assert read_points(*arguments, tmp_path / "sd").sd.tolist() == [20]
    with pytest.raises(InputError, match="its points are not those"):
        read_points(*arguments, tmp_path / "moved")
