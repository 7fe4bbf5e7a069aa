"""The ways in which files describe a mesh: each is read right, or refused with its cause."""

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.opening import open_container
from tests.io.writers import as_format, cf_cells, mpas, netcdf, read, squares, triangles, ufemism, ugrid

ICE = np.arange(1.0, 13).reshape(3, 4)
X, Y, QUADS = squares(ICE.shape)
MIXED = np.vstack([[*QUADS[0, :3], -1], [*QUADS[0, [0, 2, 3]], -1], QUADS[1:]])
ON_MIXED = np.append(0.5, [1.5, *ICE.ravel()[1:]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(("first", "fill"), [(0, -1), (0, 999999), (1, 0), (1, -999)])
def test_any_numbering_of_triangles_among_squares(path, first, fill, stated, turned):
    ugrid(path, X, Y, MIXED, ON_MIXED, first=first, fill=fill, turned=turned, stated=stated)
    np.testing.assert_allclose(read(path, resolution=1000)[0], ICE)


def test_clockwise_corners_and_kilometres(path):
    found, field = read(ugrid(path, X / 1e3, Y / 1e3, QUADS[:, ::-1], ICE.ravel(), units="kilometers"), resolution=0.5)
    np.testing.assert_allclose(found, np.kron(ICE, np.ones((2, 2))))
    assert (field.grid.units, field.grid.x[0]) == ("km", 0.25)


def test_y_may_be_named_before_x(path):
    with netCDF4.Dataset(ugrid(path, X, Y, QUADS, ICE.ravel()), "a") as file:
        file["mesh"].node_coordinates = "node_y node_x"
    np.testing.assert_allclose(read(path)[0], ICE)


@pytest.mark.parametrize("each_step", [False, True])
def test_elmer_has_its_metres_and_its_instants_apart(path, each_step):
    clock = {"units": "days since 2000-01-01", "calendar": "360_day", "standard_name": "time"}
    more = {name: ("time node", [v, v]) if each_step else ("node", v) for name, v in (("x", X + 1e5), ("y", Y))}
    more |= {"time": ("time", [180.0, 540], clock), "time_instant": ("time", [360.0, 720], clock)}
    ugrid(path, -40 - Y / 1e5, 70 + X / 1e5, QUADS, [ICE.ravel(), 2 * ICE.ravel()], units="degrees", **more)
    with netCDF4.Dataset(path, "a") as file:
        file["thk"].coordinates = "time_instant"
    found, field = read(path, time="2001-01-01")
    np.testing.assert_allclose(found, ICE)
    assert field.grid.units == "m"


def test_metres_that_are_called_degrees(path):
    ugrid(path, X, Y, QUADS, ICE.ravel(), units="degrees")
    with pytest.raises(InputError, match="coordinate_units"):
        read(path)
    np.testing.assert_allclose(read(path, coordinate_units="m")[0], ICE)


@pytest.mark.parametrize(("keys", "factor"), [({}, 3), ({"time": 2016}, 2), ({"time": "2015-01-01"}, 1)])
def test_mali_dates_choose_the_step(path, keys, factor):
    """The last record was begun and never written."""
    steps = np.outer([1, 2, 3, 0], ICE.ravel())
    mpas(path, X, Y, QUADS, steps, dates=("2015-01-01", "2016-01-01", "2017-01-01", ""))
    np.testing.assert_allclose(read(path, **keys)[0], factor * ICE)


def test_mali_rows_may_hold_anything_past_their_count(path):
    with netCDF4.Dataset(mpas(path, X, Y, MIXED, ON_MIXED), "a") as file:
        file["verticesOnCell"][:2, 3] = len(X) + 1
    np.testing.assert_allclose(read(path, resolution=1000)[0], ICE)


def test_a_periodic_mesh_is_not_smeared_across_its_domain(path):
    centres = {"xCell": ("nCells", X[QUADS].mean(axis=1)), "yCell": ("nCells", Y[QUADS].mean(axis=1))}
    periodic = {"is_periodic": "YES", "x_period": 4000.0, "y_period": 0.0}
    np.testing.assert_allclose(read(mpas(path, X % 4000, Y, QUADS, ICE.ravel(), attrs=periodic, **centres))[0], ICE)


@pytest.mark.parametrize("name", ["temperature", "normalVelocity", "verticesOnCell"])
def test_layers_edges_and_the_mesh_itself_are_no_maps(path, name):
    more = {"temperature": ("Time nCells nVertLevels", np.ones((2, 12, 5)))}
    more["normalVelocity"] = ("Time nEdges", np.ones((2, 31)))
    mpas(path, X, Y, QUADS, np.ones((2, 12)), dates=("0001-01-01", "0002-01-01"), **more)
    with pytest.raises(InputError, match=r"no map.*of a mesh: thk\."):
        read(path, name)


def test_output_without_its_mesh(path):
    with pytest.raises(InputError, match="but not the mesh"):
        read(netcdf(path, {"thk": ("Time nCells", np.ones((3, 30)))}))
    with netCDF4.Dataset(ugrid(path, X, Y, QUADS, ICE.ravel()), "a") as file:
        file["mesh"].face_node_connectivity = "elsewhere"
    with pytest.raises(InputError, match="are not in it"):
        read(path)


def test_listed_cells_may_have_fewer_corners_than_others(path):
    cf_cells(path, np.r_[X, np.nan], np.r_[Y, np.nan], np.pad(MIXED, ((0, 0), (0, 1)), constant_values=-1), ON_MIXED)
    np.testing.assert_allclose(read(path, resolution=1000)[0], ICE)


def test_ufemism_vertices(path):
    x, y, corners = triangles(2)
    found, field = read(ufemism(path, x, y, corners, x + 2 * y), resolution=1000, time=100)
    np.testing.assert_allclose(found, field.grid.x + 2 * field.grid.y[:, None])
    with open_container(path) as container:
        assert container.maps() == ["thk"]


@pytest.mark.parametrize(
    ("corners", "said"),
    [
        (QUADS + 1, "names the node 20, but the nodes count from 0 to 19"),
        (np.where(QUADS == 7, -1, QUADS), "lacks corners of cell 1"),
        (QUADS[:, [0, 1, 3, 2]], "corners were out of order"),
        (np.vstack([QUADS[:-1], QUADS[0]]), "on top of each other"),
    ],
)
def test_a_broken_mesh(path, corners, said):
    with pytest.raises(InputError, match=said):
        read(ugrid(path, X, Y, corners, ICE.ravel()))


@pytest.mark.parametrize("name", ["ugrid", "mpas", "mpas centres", "ufemism", "cf cells"])
def test_a_mesh_past_the_limit_is_refused(path, monkeypatch, name):
    monkeypatch.setattr(limits, "MESH_CELLS", 11)
    with pytest.raises(InputError, match="cells in its mesh, above the limit of 11"):
        read(as_format(name, path, ICE))


def test_the_limit_is_told_from_the_header(path):
    """The file is a few kilobytes, and its arrays would be 16 GB."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("nCells", 10**9)
        for name in ("xCell", "yCell", "thk"):
            file.createVariable(name, "f8", ("nCells",), chunksizes=(1000,))
    with pytest.raises(InputError, match="1,000,000,000 cells in its mesh"):
        read(path)


@pytest.mark.parametrize("name", ["ugrid", "mpas", "mpas centres", "ufemism", "cf cells"])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.data())
def test_an_altered_mesh_invents_no_value_and_gives_no_traceback(tmp_path_factory, name, data):
    """A moved node may leave a sound mesh, so the values can only be held to their range."""
    path = as_format(name, tmp_path_factory.mktemp("mesh") / "run", ICE)
    with netCDF4.Dataset(path, "a") as file:
        file.set_auto_mask(False)
        parts = [v for n, v in file.variables.items() if v.shape and v.dtype.kind in "if" and n not in ("thk", "time")]
        variable = parts[data.draw(st.integers(0, len(parts) - 1))]
        place = tuple(data.draw(st.integers(0, size - 1)) for size in variable.shape)
        odd = [np.nan, np.inf, 1e300, -1e12] * (variable.dtype.kind == "f")
        variable[place] = data.draw(st.sampled_from([-1, 0, 1, 7, 20, 21, 500, 2**31 - 1, *odd]))
    try:
        found, _ = read(
            path, resolution=data.draw(st.sampled_from([None, 1000])), window={"x": (0, 4e3), "y": (0, 3e3)}
        )
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert not ((found < 1 - 1e-9) | (found > 12 + 1e-9)).any()
