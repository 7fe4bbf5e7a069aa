"""The observation of a map in time: maps, points and runs, at any times."""

import numpy as np
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.map.placing import place_observation
from hpc_scdc.study.observation import ObservationSettings
from tests.workflow.histories import YEARS, history, on_grid, quantities, write_folder

POINTS = "x (km),y (km),date,thk (m),sd\n7.5,5,2001-01-01,10,1\n7.5,5,2009-01-01,20,2\n7.6,5,2010-01-01,40,3\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("timed"))
    values = np.arange(1.0, 4)[:, None, None] * np.ones((6, 8))
    values[0, :3] = values[1, :, 1:] = np.nan
    maps = on_grid(values, [2001.5, 2007, 2015], units="km")
    errors = {"each": maps / 10, "one": on_grid(np.full((6, 8), 5.0), units="m")}
    xr.Dataset({"thk": maps} | errors).to_netcdf(folder / "maps.nc")
    maps.rename("thk").assign_coords(time=[1990, 2007, 2015]).to_netcdf(folder / "early.nc")
    maps.rename("thk").drop_vars("time").to_netcdf(folder / "bare.nc")
    maps.rename("thk")[1].to_netcdf(folder / "stamped.nc")
    maps.rename("thk")[1].drop_vars("time").to_netcdf(folder / "single.nc")
    (folder / "points.csv").write_text(POINTS)
    (folder / "undated.csv").write_text("x (km),y (km),thk (m)\n7.5,5,10\n")
    return folder


def timed(folder, keys):
    """As a later command finds it in the file."""
    own = quantities(folder, f"observation = {{ {keys} }}")["thk"]
    own.ensure_map()
    return own.timed()


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("file = 'maps.nc'", {2001.5: (24, 1000), 2007: (6, 2000), 2015: (48, 3000)}),
        ("file = 'maps.nc', times = [2001, 2015]", {2001.5: (24, 1000), 2015: (48, 3000)}),
        ("file = 'maps.nc', time = 2007", {2007: (6, 2000)}),
        ("file = 'early.nc', period = [2000, 2010]", {2007: (6, 2000)}),
        ("file = 'bare.nc', times = [2003, 2004, 2019]", {2003: (24, 1000), 2004: (6, 2000), 2019: (48, 3000)}),
        ("file = 'stamped.nc'", {2007: (6, 2000)}),
        ("file = 'single.nc', time = '2012-01-01'", {2012: (6, 2000)}),
        ("file = 'undated.csv', times = [2012]", {2012: (1, 10)}),
    ],
)
def test_each_map_keeps_its_time_and_its_gaps(folder, keys, expected):
    found = timed(folder, keys)
    at = {time: found.values[found.times == time] for time in found.times.tolist()}
    assert {time: (len(values), values.mean()) for time, values in at.items()} == expected


def test_errors_are_one_map_or_one_for_each_time(folder):
    found = timed(folder, "file = 'maps.nc', error = 'each', period = [2005, 2020]")
    np.testing.assert_allclose(found.sd, found.values / 10, rtol=1e-6)
    assert found.places[found.times == 2007].tolist() == [[row, 0] for row in range(6)] and not found.scattered
    np.testing.assert_allclose(timed(folder, "file = 'maps.nc', error = 'one'").sd, 5, rtol=1e-6)


def test_points_keep_their_own_times_and_places(folder):
    found = timed(folder, "file = 'points.csv', error = 'sd'")
    assert found.scattered and found.times.tolist() == [2001, 2009, 2010] and found.sd.tolist() == [1, 2, 3]
    np.testing.assert_allclose(found.places, [[1, 1.5], [1, 1.5], [1, 1.52]])
    with xr.open_dataset(folder / "out/calibrations/main/observation.nc") as file:
        assert file.thk.sel(time=2010, y=5, x=10) == 30 and file.attrs["format_version"] == 2


def test_a_run_is_observed_between_its_steps_or_at_them(folder):
    found, expected = timed(folder, "run = 9, times = [2003, 2017.5]"), history(9).interp(time=[2003, 2017.5]).values
    np.testing.assert_allclose(found.values, expected[np.isfinite(expected)], rtol=1e-6)
    assert found.run == "9" and np.unique(timed(folder, "run = 9").times).tolist() == YEARS.tolist()
    assert np.unique(timed(folder, "run = 9, period = [2001, 2010]").times).tolist() == [2002, 2005, 2010]
    with xr.open_dataset(folder / "out/calibrations/main/observation.nc") as file:
        assert file.time.values.tolist() == [2002, 2005, 2010]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            "file = 'early.nc'",
            r"1990 to 2015, but the runs go from 2000 to 2020. Set quantities.thk.observation.period",
        ),
        ("run = 1, times = [2030]", "the runs go from 2000 to 2020.*period"),
        ("file = 'maps.nc', period = [2016, 2020]", "holds none of its times, 2001.5 to 2015"),
        ("file = 'maps.nc', times = [2003]", "no one step at 2003"),
        ("file = 'single.nc'", "states no times.*observation.times"),
        ("file = 'bare.nc', times = [2003]", "years of its 3 maps"),
        ("file = 'undated.csv'", "which column holds the times"),
    ],
)
def test_times_that_do_not_fit_get_one_message(folder, keys, message):
    with pytest.raises(InputError, match=message):
        timed(folder, keys)


@pytest.mark.parametrize(
    ("dates", "period", "said"),
    [
        (["2001", "2009", "2010"], (2005, 2020), "Caution: the points have times from 2009 to 2010"),
        (["2001.25", "2001.5"], None, "the points have times from 2001.25 to 2001.5"),
        (["2001", "2019", *["2001"] * 3000], None, "Caution: the points have times from 2001 to 2019"),
        (["2001", "", "2019"], None, "Caution: the points have times from 2001 to 2019"),
        (["spring", "autumn"], None, "times cannot be read"),
        (["2001", "2001"], None, ""),
    ],
)
def test_for_a_map_of_one_time_points_are_never_averaged_over_time_without_a_word(folder, dates, period, said):
    (path := folder / "mixed.csv").write_text("x (km),y (km),time,thk (m)\n" + "".join(f"5,5,{d},1\n" for d in dates))
    target = Destination(quantities(folder, "")["thk"].stored.quantity.grid, "thk", "m", {}, lambda: None)
    remarks = place_observation(path, ObservationSettings(file=str(path), period=period), target)[1]
    about_times = [each for each in remarks if "one map" in each]
    assert len(about_times) == bool(said) and said in "".join(about_times)
