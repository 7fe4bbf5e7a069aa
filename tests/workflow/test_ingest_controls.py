import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.study.method import HoldoutSettings
from hpc_scdc.workflow.steps import ingest
from tests.workflow.test_ingest import ICE, run_data

pytestmark = pytest.mark.usefixtures("tasks")
SCENARIOS = 'controls.scenario.choices = ["low", "high"]\n'
MESHES = "controls.mesh = { choices = [4, 1], best = 1 }\n"
COLUMN = 'quantities.loss = { kind = "scalar" }\n'
BY_NAME = 'quantities.level = { kind = "series", files = "level_{scenario}.csv" }\n'


def ingested(folder, text, table=None):
    if table is not None:
        pd.DataFrame(table).to_csv(folder / "table.csv", index_label="id")
    (folder / "study.toml").write_text(f'output = "out"\nensemble.table = "table.csv"\n{text}')
    study = load_study(folder / "study.toml")
    ingest.run(study)
    return Ensemble.open(study.ensemble_store)


def write_series(folder, label, runs, years, slope):
    rows = [(run, year, slope * (run + 1) * (year - 2000)) for run in runs for year in years]
    pd.DataFrame(rows, columns=["id", "year", "level"]).to_csv(folder / f"level_{label}.csv", index=False)


def test_rows_that_share_their_parameters_merge_and_repeats_share_a_block(tmp_path):
    table = {
        "a": [1.5, 2.5, 1.5, 3.5, 2.5, 1.5, 4.5, 5.5],
        "scenario": ["low", "low", "high", "high", "high", "low", "low", "high"],
        "loss": [10, 20, 11, 31, None, 12, 40, None],
    }
    ensemble = ingested(tmp_path, SCENARIOS + COLUMN + "parameters.a = { min = 0, max = 8 }", table)
    assert (ensemble.ids, ensemble.space.names) == (["0", "1", "3", "5", "6"], ["a"])
    low, high = ensemble.arrays.values()
    assert (high.quantity.name, high.key, high.setting) == ("loss high", "loss", {"scenario": "high"})
    np.testing.assert_array_equal(low.read(range(5)), [10, 20, np.nan, 12, 40])
    np.testing.assert_array_equal(high.read(range(5)), [11, np.nan, 31, np.nan, np.nan])
    assert [member.row for member in ensemble.members] == [0, 1, 0, 2, 1, 3, 4, None]
    assert [member.setting["scenario"] for member in ensemble.members] == table["scenario"]
    assert (ensemble.index("004"), ensemble.block_ids) == (1, ["0", "1", "3", "0", "6"])
    # Only the rows 4 and 7 ran and gave nothing.
    assert ensemble.space.from_unit(ensemble.failed)[:, 0].tolist() == [5.5, 2.5]
    assert xr.open_zarr(ensemble.path).format_version == 3


def test_scenarios_in_the_names_of_files_share_one_axis_and_need_not_share_their_runs(tmp_path, capsys):
    write_series(tmp_path, "low", [0, 1, 2], [2000, 2010, 2020, 2030], 1)
    write_series(tmp_path, "high", [2, 3, 4], [2000, 2005, 2010, 2020], 2)
    write_series(tmp_path, "past", [0, 1, 2], [2000, 2001], 1)
    past = 'quantities.past = { kind = "series", files = "level_past.csv" }\n'
    ensemble = ingested(tmp_path, SCENARIOS + BY_NAME + past, {"a": np.arange(5) + 0.5})
    low, high, _ = ensemble.arrays.values()
    assert low.quantity.time.tolist() == high.quantity.time.tolist() == [2000, 2005, 2010, 2020]
    assert (low.read([1]).tolist(), high.read([3]).tolist()) == ([[0, 10, 20, 40]], [[0, 40, 80, 160]])
    assert "level low: Caution: it is cut to 2000 to 2020" in capsys.readouterr().out
    assert ensemble.complete.all()
    write_series(tmp_path, "past", [0, 1], [2000, 2001], 1)
    assert ingested(tmp_path, SCENARIOS + BY_NAME + past).complete.tolist() == [True, True, False, True, True]


def test_each_level_of_a_map_keeps_its_grid(tmp_path):
    for run in range(6):
        fine = run_data(run)
        (fine if run > 3 else fine.coarsen(x=2, y=2).mean()).to_netcdf(tmp_path / f"run_{run}.nc")
    text = 'ensemble.files = "run_{id}.nc"\nensemble.variable = "thk"\nensemble.times = "all"\n' + MESHES
    ensemble = ingested(tmp_path, text, {"a": [0.5, 1.5, 2.5, 3.5, 2.5, 0.5], "Mesh": [4.0] * 4 + [1.0] * 2})
    fine, coarse = ensemble.arrays["thk 1"], ensemble.arrays["thk 4"]
    assert (fine.quantity.shape, coarse.quantity.shape) == ((3, 4, 6), (3, 2, 3))
    assert (fine.is_lesser, coarse.is_lesser, ensemble.space.names) == (False, True, ["a"])
    np.testing.assert_array_equal(fine.read([0, 1, 2], [2])[:, 0], [ICE + 5, ICE * np.nan, ICE + 4])
    assert ensemble.complete.all()


def test_maps_of_scenarios_that_end_at_different_times_are_refused(tmp_path):
    for run in range(4):
        run_data(run, (0, 50)).to_netcdf(tmp_path / f"low_{run}.nc")
        run_data(run).to_netcdf(tmp_path / f"high_{run}.nc")
    text = SCENARIOS + 'quantities.thk.files = "{scenario}_{id}.nc"\n'
    with pytest.raises(InputError, match="thk low is read at step 2 of 2, at 50, and thk high at"):
        ingested(tmp_path, text, {"a": np.arange(4) + 0.5})
    assert ingested(tmp_path, text + "quantities.thk.time = 50").arrays["thk high"].read([1])[0, 0, 0] == 0.5


@pytest.mark.parametrize("test", [0, 0.1])
def test_the_few_runs_of_a_best_level_all_train(tmp_path, test):
    a = np.r_[np.arange(128), np.arange(8) * 16] + 0.5
    ensemble = ingested(tmp_path, MESHES + COLUMN, {"a": a, "mesh": [4] * 128 + [1] * 8, "loss": a})
    for seed in range(20):
        split = ensemble.split(HoldoutSettings(test=test), seed)
        assert split.among(ensemble.arrays["loss 1"].present, "loss 1").train.tolist() == list(range(0, 128, 16))
        assert len(split.validation) > 5 and (len(split.test) > 5 if test else not len(split.test))
    assert len(ensemble.split(HoldoutSettings(test=0.7), 0).among(ensemble.first.present, "").test) == 4


@pytest.mark.parametrize(
    ("labels", "text", "message"),
    [
        (["low"] * 4, COLUMN, "no row has scenario = high"),
        (["low", "high", "mid", "low"], COLUMN, r"line 4 \(id 2\): scenario is 'mid', which is not one of its choices"),
        (None, COLUMN, "there is no column 'scenario' for controls.scenario"),
        (None, BY_NAME, r"level has no runs with scenario = high: there is no \S+level_high.csv"),
    ],
)
def test_a_label_without_runs_or_without_a_choice_is_refused(tmp_path, labels, text, message):
    write_series(tmp_path, "low", range(4), [2000, 2010], 1)
    table = {"a": [0.5, 1.5, 2.5, 3.5], "loss": [4, 5, 6, 7]} | ({"scenario": labels} if labels else {})
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, SCENARIOS + text, table)


def test_a_column_that_keeps_paired_runs_apart_is_named(tmp_path, capsys):
    a = np.tile(np.arange(5) + 0.5, 2)
    table = {"a": a, "b": a**2, "hours": np.arange(10) + 0.1, "scenario": ["low"] * 5 + ["high"] * 5, "loss": a}
    assert len(ingested(tmp_path, SCENARIOS + COLUMN, table)) == 10
    assert "share all parameters but hours" in capsys.readouterr().out
