"""Ages, epochs, calendars and dates, under the labels that real files give them."""

from datetime import date, timedelta

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.study.maps import MapSettings
from tests.io.writers import chombo

seeded = settings(max_examples=120, deadline=None, derandomize=True)


def table(title, times):
    return f"{title};q\n" + "".join(f"{time};{place}\n" for place, time in enumerate(times))


def along(times, dim="time", about=None, **attrs):
    dataset = xr.Dataset({"q": (dim, np.arange(len(times), dtype=float))}, {dim: (dim, times, attrs)}, about)
    return dataset.to_netcdf


@seeded
@given(
    st.sampled_from(["age", "Age", "AGE", "Ice age", "cal_age", "Median age", "EDC3 age", "time", "t"]),
    st.sampled_from([("yr", 1), ("years", 1), ("a", 1), ("ka", 1e3), ("kyr", 1e3), ("cal ka", 1e3), ("Ma", 1e6)]),
    st.sampled_from([("", 0), (" BP", 0), (" B.P.", 0), ("BP", 0), (" ago", 0), (" before present", 0), (" b2k", 50)]),
    st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{}, {}", "{} in {}"]),
)
def test_an_age_counts_backwards_under_any_label(observe, name, unit, datum, form):
    backwards = "age" in name.lower() or datum[0]
    found = observe(table(form.format(name, unit[0] + datum[0]), np.array([500, 21_000]) / unit[1]), time=(-1e5, 1e5))
    assert found.places == pytest.approx([datum[1] - 21_000, datum[1] - 500] if backwards else [500, 21_000])


@pytest.mark.parametrize(
    ("title", "keys", "wanted"),
    [
        ("cal yr BP", {}, [-2000, -1000]),
        ("Age model [ka]", {}, [-2e6, -1e6]),
        ("Age (CE)", {}, [1000, 2000]),
        ("age", {"time_units": "years"}, [1000, 2000]),
        ("time", {"time_units": "ka BP"}, [-2e6, -1e6]),
        (
            "time",
            {"time_units": "days since 2000-01-01", "calendar": "360_day"},
            [2000 + 1000 / 360, 2000 + 2000 / 360],
        ),
    ],
)
def test_a_key_settles_what_times_are(observe, title, keys, wanted):
    assert observe(table(title, [1000, 2000]), **keys).places == pytest.approx(wanted)


def test_ages_that_are_negative_already_stay_so_and_young_ones_pass_the_present(observe):
    assert observe(table("age (yr BP)", [-20_000, 0, 1000])).places.tolist() == [-20_000, 0, 1000]
    assert observe(table("age (yr BP)", [-50, 0, 1000])).places.tolist() == [-1000, 0, 50]


@pytest.mark.parametrize("text", ["0 1\n900 2\n15000 3\n", "0 1\n9 2\n15 3\n", table("time (ka)", [0, 0.5])])
def test_times_that_may_be_ages_get_a_caution(observe, text):
    remarks = observe(text, time=(-20_000, 1000)).remarks
    assert any(each.startswith("Caution") and "observation.time_units" in each for each in remarks)


@pytest.mark.parametrize("title", ["Age (14C yr BP)", "14C age", "Year BCE", "Year (BC)"])
def test_years_of_another_count_are_refused(observe, title):
    with pytest.raises(InputError, match="time_units"):
        observe(table(title, [1000, 2000]), time_column=title)


SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%b-%d", "%d%b%Y"]
DOUBTFUL = ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m/%d/%y", "%d-%b-%y"]
DATES = st.dates(date(1900, 1, 1), date(2300, 1, 1))


def in_years(day):
    start = date(day.year, 1, 1)
    return day.year + (day - start) / (start.replace(year=day.year + 1) - start)


@seeded
@given(DATES, st.sampled_from(SPELLINGS + DOUBTFUL), st.sampled_from([str, str.upper]), st.booleans())
def test_a_date_or_an_epoch_is_read_rightly_or_refused(observe, first, spelling, case, as_epoch):
    days = [first + timedelta(400 * step) for step in range(3)]
    written = [case(day.strftime(spelling)) for day in days]
    try:
        found = observe(along([0, 400, 800], units=f"days since {written[0]}") if as_epoch else table("date", written))
    except InputError:
        assert spelling in DOUBTFUL
    else:
        assert found.places == pytest.approx(list(map(in_years, days)), abs=1e-9)


@pytest.mark.parametrize("spelling", ["%Y-%b", "%b-%Y", "%B %Y", "%Y %B", "%m/%Y", "%YM%m", "%Y%b", "%Y-%m"])
def test_a_month_is_its_first_day(observe, spelling):
    days = [date(2003, 7, 1), date(2004, 9, 1)]
    assert observe(table("time", [day.strftime(spelling) for day in days])).places == pytest.approx(
        list(map(in_years, days))
    )


@pytest.mark.parametrize(
    "years", [("1999/00", "2000/01"), ("1999-2000", "2000-2001"), ("1999\u201300", "2000\u201301")]
)
def test_a_balance_year_is_no_month(observe, years):
    assert observe(table("season", years)).places.tolist() == [2000, 2001]
    with pytest.raises(InputError, match="'2003/05' is no balance year"):
        observe(table("year", [*years, "2003/05"]))


@pytest.mark.parametrize("epoch", ["01/07/2015", "07/02/15", "2015.5", "1950 BC", "201507", "the start", "2015-13-01"])
def test_an_epoch_in_doubt_is_refused_with_its_key(observe, epoch):
    with pytest.raises(InputError, match=r"observation\.time_units"):
        observe(along([0, 365], units=f"days since {epoch}"))


@pytest.mark.parametrize(
    ("name", "cf"),
    [
        ("360", "360_day"),
        ("THIRTY_DAY_MONTHS", "360_day"),
        ("gregorian_noleap", "noleap"),
        ("No Leap", "noleap"),
        ("366", "all_leap"),
    ],
)
@pytest.mark.parametrize("attribute", ["calendar", "calendar_type", "config_calendar_type"])
def test_a_calendar_is_known_by_its_other_names(observe, name, cf, attribute):
    units = "days since 1960-01-01"
    days = cftime.date2num([cftime.datetime(year, 1, 1, calendar=cf) for year in (1960, 2100)], units, cf)
    about, own = ({attribute: name}, {}) if attribute.startswith("config") else ({}, {attribute: name})
    assert observe(along(days, about=about, units=units, **own)).places == pytest.approx([1960, 2100], abs=1e-9)


def test_cdos_absolute_axes_and_a_models_own_dates(observe):
    assert observe(along([20150101, 20160230.5], units="day as %Y%m%d.%f", calendar="360_day")).places == pytest.approx(
        [2015, 2016 + 59.5 / 360]
    )
    assert observe(along([201501, 201607], units="month as %Y%m.%f", calendar="360")).places.tolist() == [2015, 2016.5]
    dates = ["0000-01-01_00:00:00", "0300-07-02_12:00:00"]
    assert observe(along(dates, about={"config_calendar_type": "noleap"})).places.tolist() == [0, 300.5]


def xios(path):
    """Snapshots at the ends of 2000 and 2001, on a dimension that holds the years' middles."""
    clock = {"units": "days since 2000-01-01", "calendar": "360_day", "standard_name": "time"}
    times = {"time_counter": ("time_counter", [180, 540], clock), "time_instant": ("time_counter", [360, 720], clock)}
    snapshot = {"coordinates": "time_instant"}
    variables = {
        "q": ("time_counter", [1, 2], snapshot),
        "h": (("time_counter", "y", "x"), np.ones((2, 2, 2)), snapshot),
    }
    xr.Dataset(variables | times).to_netcdf(path)


def step_of(path, **keys):
    with open_container(path) as container:
        return StoredMap(container, MapSettings(**keys), "ensemble").step


def test_a_variable_has_the_times_that_its_coordinates_name(observe, tmp_path):
    assert observe(xios).places.tolist() == [2001, 2002]
    xios(tmp_path / "run.nc")
    assert step_of(tmp_path / "run.nc", time=2001).index == 0


def test_a_maps_step_is_not_sought_on_an_axis_that_is_not_understood(tmp_path):
    time = ("time", [0, 365, 730], {"units": "days since 01/07/2015"})
    xr.Dataset({"h": (("time", "y", "x"), np.ones((3, 2, 2)))}, {"time": time}).to_netcdf(path := tmp_path / "run.nc")
    assert step_of(path).index == 2
    with pytest.raises(InputError, match=r"ensemble\.time_units"):
        step_of(path, time=2016)
    assert step_of(path, time=2016, time_units="days since 2015/07/01").index == 1


@pytest.mark.parametrize(("seconds", "time"), [(1.0, 50 * 31_556_926.0), (86400.0, 18_262.11), (31_104_000.0, 50.0)])
def test_bisicles_counts_in_its_stated_unit_of_time(tmp_path, seconds, time):
    path = chombo(tmp_path / "plot.hdf5", [(1e3, [(0, 0, np.ones((2, 2)))])], time=time, seconds_per_unit_time=seconds)
    assert step_of(path, variable="thk").moment == pytest.approx(50, abs=1e-4)
