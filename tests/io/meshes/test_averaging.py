"""A mesh on a grid, against volumes and values that geometry gives."""

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, SphericalVoronoi

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from tests.io.writers import SUFFIXES, areas, as_format, mpas, read, squares, triangles, ugrid

QUICK = settings(max_examples=12, deadline=None, derandomize=True)
SEEDS = st.integers(0, 2**32 - 1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.mark.parametrize("name", SUFFIXES)
@QUICK
@given(SEEDS, st.integers(2, 9), st.integers(2, 9), st.sampled_from([0.5e3, 1250.0, 1e4 / 3]), st.floats(-3e6, -1e5))
def test_a_map_reads_back_the_same(tmp_path_factory, name, seed, ny, nx, step, corner):
    values = np.random.default_rng(seed).normal(0, 900, (ny, nx)).clip(min=0).round(3)
    found, field = read(as_format(name, tmp_path_factory.mktemp("map") / "run", values, step, corner, -corner))
    np.testing.assert_allclose(found, values, rtol=1e-9)
    np.testing.assert_allclose(field.grid.x, corner + step * (np.arange(nx) + 0.5), atol=1e-3)
    np.testing.assert_allclose(field.grid.y, -corner + step * (np.arange(ny) + 0.5), atol=1e-3)


@QUICK
@given(SEEDS, st.sampled_from([50, 400, 1000, 4000]), st.sampled_from(["face", "node"]))
def test_volume_and_zeros_are_kept(tmp_path_factory, seed, resolution, on):
    x, y, corners = triangles(seed)
    nodes = np.where(x < 3000, np.random.default_rng(seed).uniform(1, 900, x.size), 0)
    faces = nodes[corners].mean(axis=1)
    path = ugrid(tmp_path_factory.mktemp("mesh") / "run.nc", x, y, corners, nodes if on == "node" else faces, on)
    found, field = read(path, resolution=resolution)
    assert found.sum() * resolution**2 == pytest.approx(faces @ areas(x, y, corners), rel=1e-10)
    assert not found[:, field.grid.x - resolution / 2 >= x[corners[faces > 0]].max()].any()


@pytest.mark.parametrize("mesh", [triangles(1), squares((4, 6), 2000)])
def test_values_on_nodes_are_linear_between_them(path, mesh):
    x, y, corners = mesh
    found, field = read(ugrid(path, x, y, corners, 5 + 0.1 * x + 0.02 * y, "node"), resolution=250)
    np.testing.assert_allclose(found, 5 + 0.1 * field.grid.x + 0.02 * field.grid.y[:, None], rtol=1e-10)


def test_shares_of_a_concave_cell_and_its_neighbours(path):
    """An L of three squares, with two triangles in its bend."""
    x, y = np.array([[0, 2, 2, 1, 1, 0, 2], [0, 0, 1, 1, 2, 2, 2]]) * 1e3
    corners = np.array([[2, 3, 4, 5, 0, 1], [2, 6, 3, -1, -1, -1], [3, 4, 6, -1, -1, -1]])
    found, _ = read(ugrid(path, x, y, corners, [7.0, 10, 30]), resolution=1000)
    np.testing.assert_allclose(found, [[7, 7], [7, 20]])


def test_outside_is_unknown_and_a_masked_cell_is_no_ice(path):
    x, y, corners = squares((3, 3))
    ugrid(path, x, y, np.delete(corners, 4, axis=0), [np.nan, 1, 2, 3, 5, 6, 7, 8])
    np.testing.assert_array_equal(read(path)[0].ravel(), [0, 1, 2, 3, np.nan, 5, 6, 7, 8])
    assert np.isnan(read(path, missing="unknown")[0]).sum() == 2


def test_a_flag_is_seen_before_it_is_averaged_away(path):
    ugrid(path, *squares((40, 40)), np.where(np.arange(1600) == 50, -9999.0, 100))
    with pytest.raises(InputError, match="fill_value = -9999"):
        read(path, resolution=20_000)
    assert read(path, resolution=20_000, fill_value=-9999)[0][0, 0] == pytest.approx(100 * 399 / 400)


def test_single_precision_leaks_no_ice(path):
    x, y, corners = squares((6, 6), 1000.1, -2.5e6, 2.1e6)
    values = np.indices((6, 6)).sum(axis=0) % 2 * 500.0
    found, _ = read(ugrid(path, x.astype("f4"), y.astype("f4"), corners, values.ravel()), resolution=1000.1)
    np.testing.assert_allclose(found, values, rtol=1e-9)


def test_hexagons_from_their_centres_alone(path):
    """With a hole, whose rim has ice. Each cell has the area of a regular hexagon."""
    j, i = np.indices((24, 24)).reshape(2, -1)
    x, y = 1e3 * (i + j % 2 / 2), 1e3 * j * np.sqrt(3) / 2
    radius = np.hypot(x - 12e3, y - 10e3)
    x, y, values = (each[radius > 4e3] for each in (x, y, np.where(radius < 8e3, 100.0, 0)))
    found, field = read(mpas(path, x, y, None, values), resolution=50)
    assert np.nansum(found) * 50**2 == pytest.approx(values.sum() * 1e6 * np.sqrt(3) / 2, rel=0.02)
    assert np.isnan(found[np.hypot(field.grid.x - 12e3, field.grid.y[:, None] - 10e3) < 3e3]).all()


def test_the_default_follows_the_finer_cells_up_to_a_size(path, monkeypatch):
    fine, coarse = squares((8, 8), 500), squares((2, 6), 2000, 4000)
    x, y = (np.append(a, b) for a, b in zip(fine[:2], coarse[:2], strict=True))
    ugrid(path, x, y, np.vstack([fine[2], coarse[2] + len(fine[0])]), np.ones(76))
    assert read(path)[1].grid.spacing == (500, 500)
    monkeypatch.setattr(limits, "DEFAULT_MESH_GRID_CELLS", 100)
    assert read(path)[1].grid.spacing == (1000, 1000)
    assert read(path, window={"x": (0, 4000)})[1].grid.spacing == (500, 500)


@pytest.mark.parametrize(("resolution", "said"), [(1e5, "Lower it"), (1e-3, "Raise it"), (1e-300, "Raise it")])
def test_a_resolution_in_the_wrong_units(path, resolution, said):
    with pytest.raises(InputError, match=f"mesh's own units.*{said}"):
        read(ugrid(path, *squares((3, 4)), np.ones(12)), resolution=resolution)


def globe(count=300):
    """Unit vectors all over a sphere, with one at the north pole."""
    vectors = np.vstack([[0, 0, 1], np.random.default_rng(0).normal(size=(count - 1, 3))])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def angles(vectors):
    return np.arctan2(vectors[:, 1], vectors[:, 0]) % (2 * np.pi), np.arcsin(vectors[:, 2])


def integral(values, grid):
    return np.diff(np.sin(np.radians(grid.edges[0]))) @ values.sum(axis=1) * np.radians(grid.spacing[1])


def spherical_mpas(path, values):
    diagram = SphericalVoronoi(globe())
    diagram.sort_vertices_of_regions()
    corners = np.array([[*region, *[-1] * (14 - len(region))] for region in diagram.regions])
    lon, lat = angles(diagram.vertices)
    on_sphere = {"lonVertex": ("nVertices", lon), "latVertex": ("nVertices", lat), "attrs": {"on_a_sphere": "YES"}}
    mpas(path, *diagram.vertices.T[:2], corners, values, **on_sphere)
    return diagram.calculate_areas()


@pytest.mark.parametrize("where", [[0, 0, 1], [0, 0, -1], [-1, 0, 0], [1, 0, 0]])
def test_a_cap_on_a_sphere_keeps_its_area_and_its_place(path, where):
    """At the poles, and where the longitudes of the file and of the grid start again."""
    values = 1.0 * (globe() @ where > 0.8)
    true_areas = spherical_mpas(path, values)
    found, field = read(path, resolution=2)
    assert integral(found, field.grid) == pytest.approx(values @ true_areas, rel=1e-3)
    lon, lat = np.radians(np.meshgrid(field.grid.x, field.grid.y))
    nearness = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1) @ where
    assert (found[nearness > 0.95].min(), found[nearness < 0.5].max()) == (pytest.approx(1), 0)


@pytest.mark.parametrize("on", ["face", "node"])
def test_triangles_that_meet_at_a_pole(path, on):
    nodes = globe(2000)
    corners = ConvexHull(nodes).simplices
    values = 1 + nodes[:, 2]
    values = values if on == "node" else values[corners].mean(axis=1)
    found, field = read(ugrid(path, *np.degrees(angles(nodes)), corners, values, on, units="degrees"), resolution=3)
    assert integral(found, field.grid) == pytest.approx(4 * np.pi, rel=2e-3)
    np.testing.assert_allclose(
        found, np.broadcast_to(1 + np.sin(np.radians(field.grid.y))[:, None], (60, 120)), atol=0.1
    )


@pytest.mark.parametrize("west", [-60, 170])
def test_a_region_in_degrees_keeps_to_its_longitudes(path, west):
    x, y, corners = squares((4, 10), 2, west, 60)
    values = np.arange(40.0)
    found, field = read(ugrid(path, (x + 180) % 360 - 180, y, corners, values, units="degrees"), resolution=2)
    np.testing.assert_allclose(field.grid.x, west + 1 + 2 * np.arange(10))
    np.testing.assert_allclose(found.ravel(), values, atol=0.05)


def test_a_mesh_in_degrees_goes_onto_the_stated_projection(path):
    x, y, corners = squares((4, 6), 1e5, -3e5, -2e5)
    lon, lat = pyproj.Transformer.from_crs(3031, 4326, always_xy=True).transform(x, y)
    found, field = read(ugrid(path, lon, lat, corners, np.arange(24.0), units="degrees"), projection="EPSG:3031")
    np.testing.assert_allclose(field.grid.x, np.arange(-2.5e5, 3e5, 1e5), atol=0.01)
    np.testing.assert_allclose(found.ravel(), np.arange(24), atol=1e-6)
