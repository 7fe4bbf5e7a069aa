import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_scdc
from hpc_scdc.ensemble.preview import preview
from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.steps.ingest import prepare

FIELDS = np.arange(5 * 3 * 2 * 4, dtype=np.float32).reshape(5, 3, 2, 4)
TABLE = {"melt": np.arange(5) + 0.5}
GRID = {"y": [0.0, 1], "x": [0.0, 1, 2, 3]}
DATES = pd.to_datetime(["2001-01-01", "2002-07-02T12:00", "2003-01-01"], format="ISO8601")
LABELLED = xr.DataArray(FIELDS, {"member": list("abcde"), "date": DATES, **GRID}, name="thk")


@pytest.mark.parametrize(
    ("fields", "years"),
    [
        (FIELDS, [0, 1, 2]),
        (LABELLED.transpose("x", "date", "member", "y"), [2001, 2002.5, 2003]),
        ({"thk": LABELLED, "loss": FIELDS[:, 0, 0, 0]}, [2001, 2002.5, 2003]),
    ],
)
def test_the_runs_are_read_back_at_their_years(tmp_path, fields, years):
    files = prepare(load_study(hpc_scdc.create_study(tmp_path, fields, TABLE)))[1][0]
    seen = preview(files.join, files.layout)
    assert seen.verdict.time.tolist() == years
    np.testing.assert_array_equal(list(seen.fields.values()), FIELDS)


@pytest.mark.parametrize(
    ("observation", "years"),
    [
        (FIELDS[1], [2001, 2002.5, 2003]),
        (xr.DataArray(FIELDS[1], GRID, ("time", "y", "x")), [2001, 2002.5, 2003]),
        (xr.DataArray(FIELDS[1, :2], {"time": [2001.5, 2002]}, ("time", "y", "x")), [2001.5, 2002]),
        (LABELLED[1, :2].transpose(), [2001, 2002.5]),
        (LABELLED[1, 0].rename(date="time"), [2001]),
    ],
)
def test_an_observation_is_at_its_own_times_or_at_the_runs(tmp_path, observation, years):
    hpc_scdc.create_study(tmp_path, LABELLED, TABLE, observation)
    written = xr.load_dataset(tmp_path / "observed.nc").thk
    assert (written.time.values.tolist(), written.x.values.tolist()) == (years, GRID["x"])
    np.testing.assert_array_equal(written, FIELDS[1, : len(years)])


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (FIELDS[1, 0], r"shape \(2, 4\), and the runs \(3, 2, 4\)"),
        (xr.DataArray(FIELDS[1, :2], GRID, ("time", "y", "x")), "has 2 times, and the runs 3"),
        (LABELLED[1, ::-1], "are not rising"),
    ],
)
def test_an_observation_whose_times_are_unclear_is_refused(tmp_path, observation, message):
    with pytest.raises(InputError, match=message):
        hpc_scdc.create_study(tmp_path, LABELLED, TABLE, observation)
