"""Published ensembles and IMBIE, against pandas and the figures that come with the files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hpc_scdc.io.series.observed import read_observed_series
from hpc_scdc.io.series.runs import read_run_values
from hpc_scdc.io.tables.table import read_table
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.observation import SeriesObservation
from hpc_scdc.study.quantities import ScalarQuantity, SeriesQuantity

DATA = Path(__file__).parents[4] / "shared" / "data"
GREENLAND = DATA / "greenland_series"
pytestmark = pytest.mark.skipif(not GREENLAND.is_dir(), reason="the real files are not in ../shared/data")


def greenland(settings):
    return read_run_values(GREENLAND, "q", settings, read_table(GREENLAND / "parameters.csv"), EnsembleSettings())


def test_the_long_table_of_mass():
    found = greenland(SeriesQuantity(kind="series", files="mass_rcp45_long.csv"))
    expected = pd.read_csv(GREENLAND / "mass_rcp45_long.csv").pivot(index="id", columns="Year")
    assert (found.values.shape, found.units, found.rows.tolist()) == ((491, 92), "Gt", expected.index.tolist())
    np.testing.assert_allclose(found.values, expected)


def test_sea_level_in_2100_from_the_wide_table():
    found = greenland(ScalarQuantity(kind="scalar", files="sea_level_rcp85_cm.csv", time=2100))
    assert found.rows.size == 478
    assert np.percentile(found.values, [5, 50, 95]) == pytest.approx([7.8, 21.6, 40.9], abs=0.15)


def test_imbie_from_2009_to_2020():
    name = "Cumulative mass balance"
    settings = SeriesObservation(file="any", variable=name, error=f"{name} uncertainty (Gt)", period=(2009, 2020))
    found = read_observed_series(GREENLAND / "imbie_greenland_2021_Gt.csv", settings, "", "Gt", np.arange(2009, 2101))
    change, sd = found.values[-1] - found.values[0], np.sqrt(found.sd[-1] ** 2 - found.sd[0] ** 2)
    assert (found.places.size, round(change), round(sd)) == (133, -2713, 296)


def test_the_last_interglacial_beside_the_parameters():
    path = DATA / "antarctica_scalars" / "DeConto_and_Pollard_2016.csv"
    found = read_run_values(DATA, "LIG", ScalarQuantity(kind="scalar"), read_table(path), EnsembleSettings())
    np.testing.assert_allclose(found.values, pd.read_csv(path, skipinitialspace=True)["LIG"])
