"""The public API's edges. Its examples are run by the manual's tests."""

import shutil

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import hpc_scdc
from hpc_scdc import InputError
from hpc_scdc.api.inputs import times_of
from hpc_scdc.study import load_study
from hpc_scdc.workflow.steps.ingest import prepare
from tests.tiny import copy_study

FIELDS = np.arange(1.0, 61).reshape(5, 3, 4)
TABLE = {"melt": [1, 2, 3, 4, 5.5]}


def test_a_data_array_keeps_its_name_units_coordinates_and_projection(tmp_path):
    coordinates = {
        "y": ("y", [2.0, 1, 0], {"units": "km"}),
        "x": ("x", [5.0, 6, 7, 8], {"units": "km"}),
        "member": list("edcba"),
        "crs": ((), 0, pyproj.CRS("EPSG:3413").to_cf()),
    }
    attributes = {"units": "m yr-1", "grid_mapping": "crs"}
    fields = xr.DataArray(FIELDS, coordinates, ("member", "y", "x"), "speed", attributes)
    study = hpc_scdc.create_study(tmp_path, fields.transpose("x", "member", "y"), TABLE, FIELDS[0])
    layout = prepare(load_study(study))[1][0].layout
    assert (layout.variable, layout.units, layout.grid.units) == ("speed", "m yr-1", "km")
    assert (layout.grid.y.tolist(), layout.grid.x.tolist()) == ([0, 1, 2], [5, 6, 7, 8])
    assert pyproj.CRS.from_cf(layout.grid.projection).to_epsg() == 3413
    assert xr.load_dataset(tmp_path / "runs.nc").speed.sel(run=1, y=2, x=6) == FIELDS[1, 0, 1]
    assert xr.load_dataset(tmp_path / "observed.nc").speed.sel(y=0, x=5) == FIELDS[0, 2, 0]


def test_create_study_replaces_only_its_own_files(tmp_path):
    hpc_scdc.create_study(tmp_path / "ours", FIELDS, TABLE)
    assert load_study(hpc_scdc.create_study(tmp_path / "ours", FIELDS, TABLE, overrides={"seed": 3})).seed == 3
    (tmp_path / "runs.nc").write_text("precious")
    with pytest.raises(InputError, match=r"runs\.nc exists"):
        hpc_scdc.create_study(tmp_path, FIELDS, TABLE)
    assert (tmp_path / "runs.nc").read_text() == "precious"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FIELDS[0], TABLE), r"Give it as \(run, y, x\)"),
        ((FIELDS, {"melt": [1, 2]}), "for melt, with 5 runs"),
        ((FIELDS, np.ones((5, 1))), "has no names"),
        ((FIELDS, TABLE, FIELDS[0].T), r"shape \(4, 3\), and the runs \(3, 4\)"),
        ((FIELDS, TABLE, None, {"calibration.particle": 5}), "did you mean `calibration.particles`"),
    ],
)
def test_bad_arrays_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        hpc_scdc.create_study(tmp_path, *arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("field", "prior", "message"),
    [
        (FIELDS[0].T, (0, 1), r"gave shape \(4, 3\)"),
        (-FIELDS[0], (0, 1), "Clip the field at 0"),
        (np.nan * FIELDS[0], (0, 1), "only 0 of 300 calls"),
        (FIELDS[0], (1, 0), "must be below max"),
    ],
)
def test_a_function_that_cannot_be_calibrated_is_told_why(field, prior, message):
    with pytest.raises(InputError, match=message):
        hpc_scdc.calibrate_function(lambda values, rng: field, {"melt": prior}, FIELDS[0])


def test_a_factor_is_refused_where_there_is_no_file_to_apply_it_to():
    series, keys = {"mass": [1.0, 2.0, 3.0]}, {"quantities.mass.observation.factor": -1}
    with pytest.raises(InputError, match="factor is for files"):
        hpc_scdc.calibrate_function(lambda values, rng: series, {"melt": (0, 1)}, series, overrides=keys)


def test_the_emulators_folder_is_enough_and_a_seed_repeats_its_draws(trained_study, tmp_path):
    values = {"inert0": 0.5, "active1": 0.5, "active0": [0.1, 0.9]}
    moved = hpc_scdc.load_emulator(shutil.copytree(trained_study.parent / "out/emulator", tmp_path / "moved"))
    fields = hpc_scdc.load_emulator(trained_study.parent / "out").draw(values, draws=2, seed=1)
    xr.testing.assert_identical(moved.draw(values, draws=2, seed=1), fields)
    assert not moved.draw(values, draws=2, seed=2).equals(fields)


def test_a_spent_budget_stops_a_run_and_a_missing_result_is_named(trained_study, tmp_path):
    study = copy_study(trained_study, tmp_path / "study")
    with pytest.raises(hpc_scdc.Stopped):
        hpc_scdc.run(study, overrides={"minutes": 1e-9})
    with pytest.raises(InputError, match="run `scdc calibrate`"):
        hpc_scdc.load_posterior(study.parent / "out")


@pytest.mark.parametrize(
    ("fields", "observation", "message"),
    [
        ({"mass": FIELDS[:, 0]}, {"mas": 1}, "`fields` has 'mass'"),
        ({"mass": FIELDS[:, 0], "age": [1, 2]}, None, "differ in their number of runs"),
        ({"mass": FIELDS[:, 0]}, {"mass": [1, 2]}, r"shape \(2,\), and the runs 4 times"),
        ({"age": FIELDS[:, 0, 0]}, {"age": 0}, "a share of the value 0 is no error"),
        ({"age": 3.0}, None, "one for each run"),
    ],
)
def test_bad_quantities_are_refused_before_anything_is_written(tmp_path, fields, observation, message):
    with pytest.raises(InputError, match=message):
        hpc_scdc.create_study(tmp_path, fields, TABLE, observation)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("given", "observation", "message"),
    [
        (FIELDS[0], {"age": 1}, "the function gives none"),
        ({"age": 1}, {"mass": 1}, "the function gives 'age'"),
        ({"cubes": FIELDS[None]}, {"cubes": FIELDS[None]}, "a number, a series or a map"),
        ({"mass": [1, 2, 3]}, {"mass": pd.Series([1.0], [7])}, "the time 7, beyond the function's 0 to 2"),
    ],
)
def test_a_function_of_several_quantities_is_told_why(given, observation, message):
    with pytest.raises(InputError, match=message):
        hpc_scdc.calibrate_function(lambda values, rng: given, {"melt": (0, 1)}, observation)


@pytest.mark.parametrize(
    ("index", "years"),
    [
        (pd.period_range("2001", periods=2, freq="Y"), [2001, 2002]),
        (pd.to_timedelta([0, 730.5], unit="D"), [0, 2]),
        (["Jan 2001", "Jan 2002"], [2001, 2002]),
    ],
)
def test_the_times_of_a_series_may_be_periods_durations_or_written_dates(index, years):
    assert times_of(pd.Series([1.0, 2.0], index), "mass").tolist() == years
