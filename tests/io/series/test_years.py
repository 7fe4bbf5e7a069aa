"""Years from axes and dates, against cftime and the calendar."""

import cftime
import numpy as np
import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.series.years import axis_years
from hpc_scdc.io.times.dates import date_years


def years(values, units, calendar=""):
    return axis_years(np.array(values, float), units, calendar, "file", Request("ensemble", None, ""))


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"])
@pytest.mark.parametrize("units", ["seconds since 1-1-1", "hours since 1996-03-05 12:30:00"])
def test_new_year_and_mid_year_fall_where_cftime_puts_them(calendar, units):
    wanted = np.array([-125_000, -401, -1, 0, 1, 1500, 1582, 1583, 1900, 2000, 2009, 2300])
    dates = [[cftime.datetime(y + n, 1, 1, calendar=calendar, has_year_zero=True) for y in wanted] for n in (0, 1)]
    first, last = (cftime.date2num(each, units, calendar, has_year_zero=True) for each in dates)
    np.testing.assert_allclose(years(first, units, calendar), wanted, rtol=0, atol=1e-8)
    np.testing.assert_allclose(years((first + last) / 2, units, calendar), wanted + 0.5, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("value", "units", "calendar", "expected"),
    [
        (-1000, "years", "", -1000),
        (2009.5, "decimal year", "", 2009.5),
        (-21, "ka", "", -21_000),
        (21, "kyr BP", "", -21_000),
        (-730, "days", "365_day", -2),
        (18, "months since 2000-01-01", "", 2001.5),
        (15, "common_year since 0000-01-01 0:0:0", "noleap", 15),
        (366, "days since 2000", "", 2001),
        (-3e6 * 365, "days since 0-1-1", "365_day", -3e6),
    ],
)
def test_axes_that_cftime_refuses(value, units, calendar, expected):
    assert years([value], units, calendar) == pytest.approx([expected], abs=1e-8)


@pytest.mark.parametrize(("units", "calendar"), [("steps", ""), ("days since launch", ""), ("days", "lunar")])
def test_an_axis_that_is_not_understood_is_not_taken_for_years(units, calendar):
    with pytest.raises(InputError, match=r"not (understood|known)"):
        years([1], units, calendar)


@pytest.mark.parametrize(
    "text", ["2009-07-02", "2009/7/2", "20090702", "02.07.2009", "2 Jul 2009", "July 2, 2009", "2009-07-02 12:00 AM"]
)
def test_spellings_of_a_date(text):
    assert date_years([text], str) == pytest.approx([2009 + 182 / 365], abs=1e-9)


def test_other_dates_settle_the_order_of_day_and_month_or_it_is_refused():
    assert date_years(["02/07/2009", "13/07/2009"], str)[0] == pytest.approx(2009 + 182 / 365, abs=1e-9)
    assert date_years(["02/07/2009", "07/13/2009"], str)[0] == pytest.approx(2009 + 37 / 365, abs=1e-9)
    with pytest.raises(InputError, match="either the day or the month"):
        date_years(["01/01/2009", "02/07/2009"], str)
    with pytest.raises(InputError, match="1: '2009-02-30' is no time"):
        date_years(["2009-01-30", "2009-02-30"], str)
