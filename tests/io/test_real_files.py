"""Files as ice models and people wrote them, against values that were found by other tools."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.tables.table import read_table
from hpc_scdc.quantities.map.placing import Destination, place_observation
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.observation import ObservationSettings

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not in ../shared/data")


def read(name, variable):
    with open_container(DATA / name) as container:
        field = StoredMap(container, EnsembleSettings(variable=variable), "ensemble")
        reader = field.reader()
        values = reader()
        reader.refuse_implausible()
    return values, field.grid


@pytest.mark.parametrize(
    ("name", "variable", "shape", "maximum", "ice"),
    [
        ("pism_g40km_m124980.nc", "thk", (71, 39), 3176.16, 1416),
        ("pism_bedmap2_schmidtko14_50km.nc", "thk", (120, 120), 3992, 5896),
        ("cism_dome.out.nc", "thk", (31, 31), 707.11, 373),
        ("imauice_restart_ANT.nc", "Hi", (103, 103), 4201.94, 3556),
        ("ismip6_VUBGISM_sftgif_05000m.nc", "sftgif", (577, 337), 1, 78798),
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
