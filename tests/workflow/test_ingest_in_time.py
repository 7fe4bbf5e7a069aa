import json

import numpy as np
import pytest
import xarray as xr

from hpc_scdc.ensemble.staging import Staging
from hpc_scdc.errors import InputError
from tests.io.writers import chombo
from tests.workflow import test_ingest
from tests.workflow.test_ingest import ICE, run, run_data

pytestmark = pytest.mark.usefixtures("tasks")
folder = test_ingest.folder


def assert_holds(ensemble, numbers, years):
    """Run n grows evenly to ICE + n at the year 100."""
    assert (ensemble.ids, ensemble.first.quantity.time.tolist()) == (list(map(str, numbers)), years)
    expected = [[(ICE + n) * year / 100 for year in years] for n in numbers]
    # Without an absolute tolerance, so that zeros must be exact.
    np.testing.assert_allclose(ensemble.first.read(range(len(numbers))), expected, rtol=1e-6)


def test_all_steps_are_stored_for_xarray_and_read_one_by_one(folder):
    assert json.loads((run(folder).path / ".zattrs").read_text())["format_version"] == 1
    ensemble = run(folder, times="all")
    assert_holds(ensemble, range(5), [0, 50, 100])
    opened = xr.open_zarr(ensemble.path)
    assert (opened.thk.dims, opened.thk.encoding["chunks"]) == (("run", "time", "y", "x"), (1, 1, 4, 6))
    assert opened.format_version == 3
    np.testing.assert_array_equal(opened.thk.sel(run=3, time=50), (ICE + 3) / 2)
    (ensemble.path / "thk/4.1.0.0").write_bytes(b"")
    np.testing.assert_array_equal(ensemble.first.read([4, 4], [2, 0]), [[ICE + 4, 0 * ICE]] * 2)
    with pytest.raises(InputError, match="damaged"):
        ensemble.first.read([4])


def test_other_steps_are_interpolated_and_a_short_run_is_left_out(folder, capsys):
    run_data(0, (0, 30, 80, 100)).to_netcdf(folder / "runs/run_000.nc")
    run_data(3, (0, 50)).to_netcdf(folder / "runs/run_003.nc")
    unwritten = run_data(4)
    unwritten.thk[-1] = np.nan
    unwritten.to_netcdf(folder / "runs/run_004.nc")
    ensemble = run(folder, times="all")
    assert_holds(ensemble, [0, 1, 2], [0, 50, 100])
    assert list(ensemble.first.notes["left_out"]) == ["3", "4"]
    said = " ".join(capsys.readouterr().out.split())
    assert "are interpolated to 3 from 0 to 100" in said and "left out: 3 (0 to 50), 4 (0 to 50)" in said


def test_listed_years_are_never_extrapolated(folder):
    run_data(3, (0, 50)).to_netcdf(folder / "runs/run_003.nc")
    assert_holds(run(folder, times=[10, 50, 75]), [0, 1, 2, 4], [10, 50, 75])
    with pytest.raises(InputError, match=r"goes from 50 to 120, beyond 5 of 5 runs: \S+ goes from 0 to 100"):
        run(folder, times=[50, 120])


def test_a_run_may_lie_in_several_files_of_which_the_later_counts(folder):
    years = [0, 25, 50, 75, 100]
    for number in range(4):
        crashed = run_data(number, years[: 3 + number % 2])
        crashed.thk[2:] = 77
        crashed.to_netcdf(folder / f"runs/part_{number}_start.nc")
        run_data(number, years[2:]).to_netcdf(folder / f"runs/part_{number}_restart.nc")
    for year in years:
        run_data(4, [year]).isel(time=0).to_netcdf(folder / f"runs/part_4_{year}.nc")
    assert_holds(run(folder, times="all", files="runs/part_{id}_*.nc"), range(5), years)
    run_data(1, years).to_netcdf(folder / "runs/part_1_other.nc")
    with pytest.raises(InputError, match="the run 1 is given more than once"):
        run(folder, times="all", files="runs/part_{id}_*.nc")


def test_meshes_may_have_a_file_for_each_time(folder):
    for number in range(5):
        for year in (0, 40, 100):
            path = folder / f"runs/r{number}.plot.{year * (number + 2):06}.2d.hdf5"
            chombo(path, [(1e3, [(0, 0, (ICE + number) * year / 100)])], time=year)
    keys = {"files": "runs/r{id}.plot.*.2d.hdf5"}
    assert_holds(run(folder, times=[0, 70, 100], **keys), range(5), [0, 70, 100])


def test_one_file_may_hold_all_runs(folder):
    xr.concat([run_data(n) for n in range(5)], "run").assign_coords(run=range(5)).to_netcdf(folder / "all.nc")
    assert_holds(run(folder, times="all", files="all.nc"), range(5), [0, 50, 100])


def test_files_without_times_are_refused(folder):
    for number in range(5):
        run_data(number).drop_vars("time").to_netcdf(folder / f"runs/run_{number:03}.nc")
    with pytest.raises(InputError, match="states no times"):
        run(folder, times="all")


def test_an_interrupted_ingest_reads_no_run_twice(folder, tasks, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(Staging, "chunks", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(folder, times="all")
    next(folder.rglob("1.2.chunk")).unlink()
    tasks.clear()
    assert_holds(run(folder, times="all"), range(5), [0, 50, 100])
    assert tasks == ["0"]  # The second row of the table, which lost a step.
