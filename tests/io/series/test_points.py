import numpy as np
import openpyxl
import pyproj
import pytest
import xarray as xr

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
