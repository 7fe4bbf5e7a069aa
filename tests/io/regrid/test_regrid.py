"""The observation's way onto the model grid."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.regrid.averaging import regrid
from hpc_scdc.io.units import conversion_factor
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.map.placing import place_observation
from hpc_scdc.study.observation import ObservationSettings

MODEL = Grid(np.arange(6) * 20e3, np.arange(4) * 20e3 + 100e3, "m")
ICE = np.arange(24.0).reshape(6, 4) ** 2
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def cells(count, start, end):
    return start + (end - start) * (np.arange(count) + 0.5) / count


def dataset(values=ICE, y=MODEL.y, x=MODEL.x, axes="m", units="m", **attrs):
    coords = {"y": ("y", y, {"units": axes}), "x": ("x", x, {"units": axes})}
    return xr.Dataset({"thk": (("y", "x"), values, {"units": units})}, coords, attrs)


def place(folder, data, grid=MODEL, notes=None, **keys):
    path = folder / ("observed.npy" if isinstance(data, np.ndarray) else "observed.nc")
    np.save(path, data) if isinstance(data, np.ndarray) else data.to_netcdf(path)
    target = Destination(grid, "thk", "m", notes or {}, lambda: ICE)
    return place_observation(path, ObservationSettings(file=path.name, **keys), target)[0]


@seeded
@given(shapes=st.tuples(*[st.integers(2, 30)] * 4), seed=st.integers(0, 99), piece=st.integers(20, 900))
def test_volume_is_conserved_between_any_two_grids_in_any_pieces(shapes, seed, piece):
    source, target = (Grid(cells(ny, -7, 5), cells(nx, 3, 11), "km") for ny, nx in (shapes[:2], shapes[2:]))
    values = np.random.default_rng(seed).exponential(size=source.shape)
    sizes = []

    def read(rows, columns):
        sizes.append(values[rows, columns].size)
        return values[rows, columns]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "PIECE_CELLS", piece)
        assert regrid(read, source, target).mean() == pytest.approx(values.mean(), rel=1e-12)
    assert max(sizes) <= piece


@settings(seeded, max_examples=12)
@given(down=st.sampled_from([1, -1]), across=st.sampled_from([1, -1]), dims=st.permutations("yx"))
def test_orientation_does_not_matter(tmp_path_factory, down, across, dims):
    fine = np.random.default_rng(0).random((160, 120))
    larger = dataset(fine, cells(160, -30, 130), cells(120, 70, 190), "km")
    turned = larger.isel(y=slice(None, None, down), x=slice(None, None, across)).transpose(*dims)
    block_means = fine[20:140, 20:100].reshape(6, 20, 4, 20).mean(axis=(1, 3))
    np.testing.assert_allclose(place(tmp_path_factory.mktemp("o"), turned).values, block_means, rtol=1e-6)


def test_a_shifted_grid_is_weighted_by_overlap(tmp_path):
    values = place(tmp_path, dataset(x=MODEL.x + 5e3)).values
    np.testing.assert_allclose(values[:, 1:], 0.25 * ICE[:, :-1] + 0.75 * ICE[:, 1:])
    np.testing.assert_allclose(values[:, 0], ICE[:, 0])


def test_a_coarser_grid_fills_the_cells_under_it(tmp_path):
    coarse = dataset(ICE[:3, :2], cells(3, -10e3, 110e3), cells(2, 90e3, 170e3))
    np.testing.assert_array_equal(place(tmp_path, coarse).values, np.kron(ICE[:3, :2], np.ones((2, 2))))


def test_single_precision_axes_leak_no_ice(tmp_path):
    grid = Grid(-3e6 + np.arange(6) * 1234.567, 2e6 + np.arange(4) * 1234.567, "m")
    patchy = np.where(ICE % 2, ICE, 0)
    observed = dataset(patchy, grid.y.astype("f4"), grid.x.astype("f4"))
    np.testing.assert_array_equal(place(tmp_path, observed, grid).values, patchy)


def test_unknown_cells_stay_unknown_and_do_not_thin_the_ice(tmp_path):
    fine = np.full((12, 6), 100.0)
    fine[0, 0] = fine[2, :2] = fine[3, 0] = np.nan
    observed = dataset(fine, cells(12, -10e3, 110e3), cells(6, 90e3, 150e3))
    expected = np.full((6, 4), 100.0)
    expected[1, 0] = expected[:, 3] = np.nan
    np.testing.assert_array_equal(place(tmp_path, observed).values, expected)
    expected[:2, 0] = 75, 25
    np.testing.assert_array_equal(place(tmp_path, observed, missing="zero").values, expected)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (dataset(ICE * np.nan), "unknown in every cell"),
        (dataset(x=MODEL.x + 80e3), "does not overlap"),
        (dataset(units="m/yr"), r"cannot be converted.*observation\.units"),
        (dataset(y=MODEL.y / 1e3, x=MODEL.x / 1e3, axes=""), r"observation\.coordinate_units"),
        (dataset(y=MODEL.y / 1e4, x=MODEL.x / 1e4, axes="degrees"), r"ensemble\.projection"),
        (ICE.T, r"observation\.axes"),
        (ICE[::-1], r'upside down.*observation\.y_order = "descending"'),
    ],
)
def test_refusals(tmp_path, observed, message):
    with pytest.raises(InputError, match=rf"observed\.n.*{message}"):
        place(tmp_path, observed)


def test_a_map_without_coordinates_is_stored_as_the_runs_are(tmp_path):
    np.testing.assert_array_equal(place(tmp_path, np.kron(ICE, np.ones((3, 3)))).values, ICE)
    np.testing.assert_array_equal(place(tmp_path, ICE[::-1], notes={"descending": [True, False]}).values, ICE)
    np.testing.assert_array_equal(place(tmp_path, ICE[::-1], y_order="descending").values, ICE)


def test_runs_without_coordinates_are_checked_against_an_upright_observation(tmp_path):
    bare = Grid.of_shape(ICE.shape)
    np.testing.assert_array_equal(place(tmp_path, dataset(ICE[::-1], MODEL.y[::-1]), bare).values, ICE)
    with pytest.raises(InputError, match=r'ensemble\.y_order = "descending"'):
        place(tmp_path, dataset(ICE[::-1]), bare)


def test_units_and_the_error_map_are_converted(tmp_path):
    error = np.full(ICE.shape, 0.002)
    error[0, :2] = np.nan, 0.005
    observation = place(tmp_path, dataset(ICE / 1000, units="km").assign(sd=(("y", "x"), error)), error="sd")
    np.testing.assert_allclose(observation.values, ICE, rtol=1e-6)
    np.testing.assert_allclose(observation.error_map[0], [5, 5, 2, 2])


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("km", "meters", 1000),
        ("m s-1", "m year-1", 31_557_600),
        ("m/s", "m/a", 31_557_600),
        ("meters per day", "m.yr^-1", 365.25),
        ("km a-1", "meter/year", 1000),
        ("%", "1", 0.01),
        *((units, "m", 1) for units in ("m ice equivalent", "metres ice", "m i.e.", "m (ice)", "meters of ice", "mIE")),
        *(
            (units, "m/yr", 1)
            for units in ("m ice eq./yr", "m i.e. a-1", "m_ice/year", "m a-1 ice equivalent", "m/Year")
        ),
        *((units, "m", 1) for units in ("m a.s.l.", "masl", "meters above sea level", "[m]", "M", "m (SLE)")),
        *((units, "kg", 1e12) for units in ("Gt", "GT", "gigatons", "Gt ice", "10^12 kg", "1e9 tons", "1000 Mt")),
        *((units, "m", 1) for units in ("ice equivalent meters", "metres of ice thickness", "meters (m)", "m.")),
        ("mm w.e.", "m water equivalent", 0.001),
        ("mm SLE", "cm sea level equivalent", 0.1),
        ("10^6 km2", "m^2", 1e12),
        ("md-1", "m/yr", 365.25),
        ("m w.e.", "m", None),
        ("mwe", "m ice", None),
        ("m SLE", "m ice", None),
        ("m", "m/yr", None),
        ("buckets of ice", "m", None),
        ("9**9**9", "m", None),
    ],
)
def test_unit_factors(source, target, factor):
    assert conversion_factor(source, target) == pytest.approx(factor)


def test_two_spellings_of_one_projection_change_nothing(tmp_path):
    grid = Grid(MODEL.y, MODEL.x, "m", {"proj_params": "+proj=stere +lat_0=-90 +lat_ts=-71 +datum=WGS84"})
    np.testing.assert_array_equal(place(tmp_path, dataset(proj="EPSG:3031"), grid).values, ICE)


def test_reprojection_by_a_quarter_turn(tmp_path):
    """With the central meridian at 90 E, the point (x, y) of EPSG:3031 lies at (-y, x)."""
    grid = Grid(MODEL.y, MODEL.x, "m", {"proj_params": "EPSG:3031"})
    proj = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=90 +datum=WGS84"
    turned = dataset(ICE.T, MODEL.x / 1e3, -MODEL.y / 1e3, "km", proj=proj)
    np.testing.assert_allclose(place(tmp_path, turned, grid).values, ICE, rtol=1e-6)


def test_reprojection_from_longitude_and_latitude(tmp_path):
    grid = Grid(MODEL.y - 50e3, MODEL.x - 1200e3, "m", {"proj_params": "EPSG:3031"})
    latitude, longitude = cells(400, -82, -78), cells(600, 255, 285)
    x, y = pyproj.Proj("EPSG:3031")(*np.meshgrid(longitude, latitude))
    observed = dataset(3000 + (x + 2 * y) / 1e3, latitude, longitude, "degrees")
    plane = 3000 + (grid.x + 2 * grid.y[:, None]) / 1e3
    np.testing.assert_allclose(place(tmp_path, observed, grid).values, plane, atol=1)
