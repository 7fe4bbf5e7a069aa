import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.parallel import clusters
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.study import load_study
from hpc_scdc.workflow import ingesting
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.steps import ingest
from tests.workflow.several import write_folder

pytestmark = pytest.mark.usefixtures("tasks")
ICE = np.arange(24.0).reshape(4, 6)
STUDY = """output = "out"
ensemble = { files = "runs/run_{id}.nc", variable = "thk", table = "table.csv" }
dask.workers = 1
"""


def run_data(number, times=(0, 50, 100), x=0):
    """Run n ends with ICE + n, and has the parameter a = 10 n."""
    coords = {
        "y": ("y", np.arange(4) * 1e3, {"units": "m"}),
        "x": ("x", x + np.arange(6) * 1e3, {"units": "m"}),
    }
    steps = (ICE + number) * np.array(times)[:, None, None] / 100
    return xr.Dataset({"thk": (("time", "y", "x"), steps, {"units": "m"})}, coords | {"time": list(times)})


def write_table(folder, ids, numbers=None):
    rows = "".join(f"{run},{10 * n}\n" for run, n in zip(ids, numbers or ids, strict=True))
    (folder / "table.csv").write_text("id,a\n" + rows)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "runs").mkdir()
    for number in range(5):
        run_data(number).to_netcdf(tmp_path / f"runs/run_{number:03}.nc")
    write_table(tmp_path, [3, 0, 4, 1, 2])
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


def run(folder, **keys):
    """Keys are of [ensemble], or else written section__key."""
    overrides = {key.replace("__", ".") if "__" in key else f"ensemble.{key}": v for key, v in keys.items()}
    study = load_study(folder / "study.toml", overrides)
    ingest.run(study)
    return Ensemble.open(study.ensemble_store)


def assert_holds(ensemble, numbers):
    np.testing.assert_array_equal(ensemble.parameters[:, 0], 10 * np.array(numbers))
    np.testing.assert_allclose(ensemble.first.read(range(len(ensemble))), [ICE + n for n in numbers], rtol=1e-6)


def contents(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_runs_are_joined_by_id_and_the_rest_reported(folder, capsys):
    write_table(folder, [3, 17, 0, 1, 2])
    ensemble = run(folder)
    assert_holds(ensemble, [0, 1, 2, 3])
    assert (ensemble.absent_parameters.tolist(), ensemble.space.parameters[0].max) == ([[170]], 170)
    printed = capsys.readouterr().out
    assert "no run, and are left out: 17" in printed
    assert "no table row, and are left out: 4" in printed


def test_a_folder_a_run_with_text_ids(folder):
    for number, name in enumerate(["exp2", "exp10", "low [a]"]):
        (folder / name).mkdir()
        run_data(number).to_netcdf(folder / name / f"{name}_job{number + 71}.nc")
    write_table(folder, ["exp10", "low [a]", "../runs", "exp02"], [1, 2, 9, 0])
    assert_holds(run(folder, files="{id}/{id}_job*.nc"), [0, 1, 2])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("labels", [[4, 0, 2], ["004", "000", "002"]])
def test_runs_stacked_in_one_file(folder, labels, kind):
    stacked = xr.concat([run_data(int(n)) for n in labels], "member").assign_coords(member=labels)
    stacked.transpose("time", "x", "member", "y").to_netcdf(folder / "all.nc", format=kind)
    assert_holds(run(folder, files="all.nc"), [0, 2, 4])


@pytest.mark.parametrize("name", ["all.npz", "all.zarr"])
def test_a_stack_with_its_ids_in_a_variable(folder, name):
    fields, ids = [ICE + 2, ICE, ICE + 1], ["2", "0", "1"]
    np.savez(folder / "all.npz", thk=fields, ids=ids)
    stacked = xr.Dataset({"thk": (("run", "y", "x"), fields), "run_id": ("run", ids)}, {"run": range(3)})
    stacked.to_zarr(folder / "all.zarr", zarr_format=2)
    assert_holds(run(folder, files=name), range(3))


def test_a_last_step_cut_out_of_a_short_run_is_not_used(folder):
    run_data(0, (0, 50)).isel(time=-1).to_netcdf(folder / "runs/run_000.nc")
    assert_holds(run(folder), [1, 2, 3, 4])


def test_a_stack_without_ids_is_joined_only_where_that_is_certain(folder):
    np.save(folder / "all.npy", [ICE + n for n in range(5)])
    assert_holds(run(folder, files="all.npy"), range(5))
    write_table(folder, list("caebd"), range(5))
    with pytest.raises(InputError, match=r"carry no ids.*first_id"):
        run(folder, files="all.npy")
    assert_holds(run(folder, files="all.npy", first_id=0), range(5))


def test_rows_from_zero_are_not_joined_to_files_from_one(folder):
    (folder / "runs/run_000.nc").unlink()
    (folder / "table.csv").write_text("a\n10\n20\n30\n40\n")
    with pytest.raises(InputError, match=r"ensemble\.first_id = 1"):
        run(folder)
    assert_holds(run(folder, first_id=1), [1, 2, 3, 4])


def test_two_files_with_one_id_are_refused(folder):
    run_data(9).to_netcdf(folder / "runs/run_1.nc")
    with pytest.raises(InputError, match=r"run_001\.nc.*run_1\.nc.*have the id 1"):
        run(folder)


def test_a_run_saved_another_way_gives_the_same_numbers(folder):
    other = run_data(0).isel(y=slice(None, None, -1)).transpose("x", "y", "time")
    other = other.assign_coords({axis: (axis, other[axis].values / 1e3, {"units": "km"}) for axis in "yx"})
    other.assign(thk=(other.thk / 1e3).assign_attrs(units="km")).to_netcdf(folder / "runs/run_000.nc")
    assert_holds(run(folder), range(5))


def test_bad_runs_are_listed_at_once_and_can_be_skipped(folder):
    run_data(0, x=500).to_netcdf(folder / "runs/run_000.nc")
    os.truncate(folder / "runs/run_002.nc", 900)
    (folder / "runs/run_004.nc").write_text("Segmentation fault")
    listed = r"(?s)3 of 5.*run 0: .*off the grid.*run 2: .*truncated.*run 4: .*skip_bad_runs"
    with pytest.raises(InputError, match=listed):
        run(folder)
    assert not (folder / "out/ensemble.zarr").exists()
    assert_holds(run(folder, skip_bad_runs=True), [1, 3])


def test_runs_that_ended_early_or_wrote_nothing_are_reported_and_not_used(folder, capsys):
    run_data(0, (0, 50)).to_netcdf(folder / "runs/run_000.nc")
    run_data(1, ()).to_netcdf(folder / "runs/run_001.nc")
    run_data(np.nan).to_netcdf(folder / "runs/run_002.nc")
    ensemble = run(folder)
    assert_holds(ensemble, [3, 4])
    assert ensemble.absent_parameters.tolist() == [[0], [10], [20]]
    printed = capsys.readouterr().out
    assert all(cause in printed for cause in ("ended early", "no time steps", "only fill values"))
    assert run(folder, time=50).ids == run(folder, same_time=False).ids == ["0", "3", "4"]


def test_one_long_run_does_not_push_out_the_others(folder):
    run_data(0, (0, 100, 200)).to_netcdf(folder / "runs/run_000.nc")
    with pytest.raises(InputError, match=r"4 of 5 runs.*ensemble\.time"):
        run(folder)
    assert_holds(run(folder, time=100), range(5))


def test_window_and_coarsening_apply_to_runs_and_observation(folder):
    run_data(7).to_netcdf(folder / "observed.nc")
    ensemble = run(folder, window={"x": [1000, 5000]}, coarsen=2, observation__file="observed.nc")
    assert (ensemble.first.quantity.grid.y.tolist(), ensemble.first.quantity.grid.x.tolist()) == (
        [500, 2500],
        [1500, 3500],
    )
    np.testing.assert_array_equal(ensemble.first.read([0])[0], [[4.5, 6.5], [16.5, 18.5]])
    observed = read_observation(folder / "out/calibrations/main/observation.nc")
    np.testing.assert_array_equal(observed.values, [[11.5, 13.5], [23.5, 25.5]])
    np.testing.assert_array_equal(run(folder, window={"y": [1000, 2000]}).first.read([0])[0], ICE[1:3])
    with pytest.raises(InputError, match="keeps 0 cells"):
        run(folder, window={"x": [100, 500]}, coarsen=1, observation__file="observed.nc")


def test_what_makes_the_ensemble_stale(folder, tasks):
    digest = run(folder).digest
    run(folder, transform="log1p", observation__run="002", calibration__name="twin")
    assert len(tasks) == 5
    twin = read_observation(folder / "out/calibrations/twin/observation.nc")
    assert (twin.run, twin.values.tolist()) == ("2", (ICE + 2).tolist())
    os.utime(folder / "runs/run_001.nc", (0, 0))
    assert (run(folder).digest, len(tasks)) == (digest, 10)
    run_data(9).to_netcdf(folder / "runs/run_001.nc")
    changed = run(folder).digest
    assert changed != digest
    (folder / "runs").rename(folder / "purged")
    assert run(folder).digest == changed


def test_a_changed_observation_is_made_again(folder):
    made = folder / "out/calibrations/main/observation.nc"
    for number in (7, 8):
        run_data(number).to_netcdf(folder / "observed.nc")
        run(folder, observation__file="observed.nc")
        np.testing.assert_array_equal(xr.load_dataset(made).thk, ICE + number)
    written = made.stat().st_ino
    run(folder, observation__file="observed.nc", observation__error=3)
    assert made.stat().st_ino == written


def test_a_stopped_ingest_resumes_without_reading_a_run_twice(folder, tasks, monkeypatch):
    monkeypatch.setattr(ingesting, "_MOST_RUNS_A_TASK", 1)
    completed = clusters.completed
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(clusters, "completed", lambda client, work, items: completed(client, work, items[:2]))
        run(folder)
    assert not (folder / "out/ensemble.zarr").exists()
    assert_holds(run(folder), range(5))
    assert tasks == list("01234")


def test_real_workers_killed_and_resumed_give_the_same_store_bit_for_bit(folder):
    for number in range(5, 80):
        os.link(folder / f"runs/run_00{number % 5}.nc", folder / f"runs/run_{number}.nc")
    write_table(folder, range(80))
    whole = contents(run(folder).path)
    command = [sys.executable, "-m", "hpc_scdc", "ingest", folder / "study.toml", "--set", "output=killed"]
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **options) as victim:
        while victim.poll() is None and not any(folder.glob("killed/steps/ingest.work/*.json")):
            time.sleep(0.005)
        os.killpg(victim.pid, signal.SIGKILL)
    assert not (folder / "killed/ensemble.zarr").exists()
    assert "runs were read before" in subprocess.run(command, check=True, **options).stdout
    assert contents(folder / "killed/ensemble.zarr") == whole


def test_many_runs_with_one_fault_are_told_of_once(tmp_path):
    study = write_folder(tmp_path) / "several.toml"
    with pytest.raises(InputError, match=r"(?s)signed = true.*11 more runs likewise: 1, 2, 3") as error:
        run_step(load_study(study, {"quantities.thinning.signed": False, "dask.workers": 1}), "ingest")
    assert str(error.value).count("is negative") == 1
