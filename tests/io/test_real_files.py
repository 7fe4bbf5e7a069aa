"""Files as ice models and people wrote them, against values that were found by other tools."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import read_table
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.map.placing import place_observation
from hpc_scdc.study.observation import ObservationSettings
from tests.io import writers

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not in ../shared/data")


def read(name, variable, **keys):
    values, field = writers.read(DATA / name, variable, **keys)
    return values, field.grid


@pytest.mark.parametrize(
    ("name", "variable", "shape", "maximum", "ice"),
    [
        ("pism_g40km_m124980.nc", "thk", (71, 39), 3176.16, 1416),
        ("pism_bedmap2_schmidtko14_50km.nc", "thk", (120, 120), 3992, 5896),
        ("cism_dome.out.nc", "thk", (31, 31), 707.11, 373),
        ("imauice_restart_ANT.nc", "Hi", (103, 103), 4201.94, 3556),
        ("ismip6_VUBGISM_sftgif_05000m.nc", "sftgif", (577, 337), 1, 78798),
        ("kori_Aletsch150m.mat", "H", (157, 113), 543, 3667),
        ("bisicles_asebm2_geometry_4km.2d.H5", "thk", (224, 192), 4152, 37434),
    ],
)
def test_model_output(name, variable, shape, maximum, ice):
    values, _ = read(f"formats/{name}", variable)
    assert (values.shape, round(values.max(), 2), (values > 0).sum(), values.min()) == (
        shape,
        maximum,
        ice,
        0,
    )


def test_a_run_that_wrote_nothing():
    with pytest.raises(InputError, match="wrote nothing"):
        read("formats/ufemism_main_output_ANT_grid.nc", "Hi")


@pytest.mark.parametrize(
    ("name", "separator", "shape"),
    [
        ("bisicles_ppe.csv", ",", (120, 5)),
        ("yelmo_lhs.txt", r"\s+", (320, 6)),
        ("pism_ragis.csv", ",", (50, 11)),
    ],
)
def test_tables(name, separator, shape):
    table = read_table(DATA / "tables" / name)
    frame = pd.read_csv(DATA / "tables" / name, sep=separator)
    assert table.values.shape == shape
    np.testing.assert_allclose(table.values, frame[table.names], rtol=1e-12)


def test_bedmachine_onto_west_antarctica():
    _, grid = read("wais/geometry.nc", "thickness")
    target = Destination(grid, "thickness", "m", {}, lambda: np.empty(0))
    observed, _ = place_observation(DATA / "wais/bedmachine_10km.nc", ObservationSettings(file="-"), target)
    np.testing.assert_array_equal(observed.values, xr.load_dataset(DATA / "wais/geometry.nc").thickness)
    assert observed.values.sum(dtype=float) * 20 * 20 / 1000 == pytest.approx(5_143_330, abs=1)


def test_elmer_keeps_its_volume_in_metres():
    raw = xr.load_dataset(DATA / "formats/elmer_output_ugrid.nc", decode_times=False).isel(time_counter=1)
    on_faces = {"MyElemVar": raw.MyElemVar.values, "MyNodalVar": raw.MyNodalVar.values[raw.mesh2D_face_nodes].mean(1)}
    for name, means in on_faces.items():
        values, grid = read("formats/elmer_output_ugrid.nc", name, resolution=10_000, time="2017-01-01")
        assert (grid.shape, grid.units, grid.x[0]) == ((285, 160), "m", -695_000)
        assert values.sum() * 1e8 == pytest.approx(means @ raw.cell_area.values, rel=1e-6)


def test_mpas_covers_its_sphere():
    values, grid = read("formats/mpas_mesh_QU_1920km.nc", "areaCell", resolution=1)
    raw = xr.load_dataset(DATA / "formats/mpas_mesh_QU_1920km.nc")
    weights = np.diff(np.sin(np.radians(grid.edges[0]))) * np.radians(1)
    assert weights @ values.sum(axis=1) == pytest.approx(float((raw.areaCell**2).sum()), rel=1e-4)
    rows, columns = (np.degrees(raw.latCell.values) + 90).clip(max=179), (np.degrees(raw.lonCell.values) + 180) % 360
    np.testing.assert_allclose(values[rows.astype(int), columns.astype(int)], raw.areaCell)
