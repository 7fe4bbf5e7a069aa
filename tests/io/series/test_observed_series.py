import numpy as np
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.observed import read_observed_series
from hpc_scdc.study.observation import SeriesObservation

TABLE = "Year,Level (mm),Error (cm)\n2003,40,0.4\n1999,5,0.1\n2000,10,0.1\n2001,,\n2002.1667,30,0.3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, runs_units="m", time=(2000, 2010), **keys):
        if text is not None:
            (tmp_path / "seen").write_text(text)
        settings = SeriesObservation(file="seen", **keys)
        return read_observed_series(tmp_path / "seen", settings, "slr", runs_units, np.array(time, float))

    return read


def test_readings_are_sorted_cut_to_the_runs_and_converted(read):
    found = read(TABLE, error="Error")
    assert found.places.tolist() == [2000, 2002.1667, 2003]
    np.testing.assert_allclose([found.values, found.sd], [[0.01, 0.03, 0.04], [0.001, 0.003, 0.004]])
    assert any(remark.startswith("1 readings lie outside the runs' times") for remark in found.remarks)


def test_rounded_years_count_at_the_ends_of_the_period_and_of_the_runs(read):
    assert read(TABLE, variable="level", period=(2002.17, 2003)).places.tolist() == [2002.1667, 2003]
    assert read(TABLE, variable="level", period=(2002.2, 2003)).places.tolist() == [2003]
    assert read(TABLE, variable="level", time=(2000, 2002 + 1 / 6)).places.tolist() == [2000, 2002 + 1 / 6]


def test_stated_units_overrule_the_labels_of_values_and_errors(read):
    found = read("t,slr (m),sd (m)\n2000,10,2\n", units="cm", error="sd")
    assert [*found.values, *found.sd] == pytest.approx([0.1, 0.02])


def test_units_on_one_side_only_are_remarked_on(read):
    assert "only one of the observation and the runs states units ('m')" in read("t,slr\n2000,1\n").remarks[0]


def test_errors_may_be_percentages_missing_or_negative_throughout(read):
    assert read("t,slr,sd (%)\n2000,-50,10\n", error="sd").sd.tolist() == [5]
    found = read("t,slr (m),sd\n2000,1,-2\n2001,1,\n2002,1,-3\n", error="sd")
    assert found.sd.tolist() == [2, 3, 3] and "negative throughout" in found.remarks[0]


def test_netcdf_with_dates_bounds_and_gaps(read, tmp_path):
    time = ("time", [0, 180, 360], {"units": "days since 2001-01-01", "calendar": "360_day", "bounds": "edges"})
    variables = {"h": ("time", [1, np.nan, 3], {"units": "km"}), "sd": ("time", [0.5, 1, 2])}
    xr.Dataset(variables | {"edges": (("time", "nv"), np.zeros((3, 2)))}, {"time": time}).to_netcdf(tmp_path / "seen")
    found = read(None, error="sd")
    assert (found.places.tolist(), found.values.tolist(), found.sd.tolist()) == ([2001, 2002], [1e3, 3e3], [500, 2e3])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (TABLE, {}, r"observation.variable to one of 'Level \(mm\)', 'Error \(cm\)'"),
        (TABLE, {"error": "sd"}, "no column 'sd'. Set observation.error"),
        (TABLE, {"error": "error", "time": (0, 100)}, "1999 to 2003, do not overlap the runs', 0 to 100"),
        (TABLE, {"error": "error", "period": (2005, 2006)}, "is in observation.period"),
        (TABLE, {"error": "error", "runs_units": "Gt"}, "'mm', which cannot be converted to 'Gt'"),
        (TABLE + "2003,41,0.4\n", {"error": "error"}, "time 2003 is given twice"),
        (TABLE.replace("0.4", "-0.4"), {"error": "error"}, "negative in 1 of 3 readings"),
        (TABLE.replace("40", "-9999"), {"error": "error"}, "observation.fill_value = -9999"),
        ("date,slr\n39828,1\n", {}, "spreadsheet's count of days"),
        ("date,slr\n2001-01-01,1\n2002-01-01,2\n2003-01-01,about 3\n", {}, "line 4, column 'slr'"),
        ("t,slr\n2001,1,\n2002,2,5\n2003,3,\n2004,4,\n", {}, "line 3: the row has 3 cells"),
        (TABLE.replace("Year", "Epoch"), {"error": "error"}, "observation.time_column"),
    ],
)
def test_bad_observations_are_refused_with_the_mend(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@pytest.mark.parametrize(
    "text",
    [
        "2000 1.5\n2004.5 2.5\n",
        "# from the gravimeter, second release\n  2.0000E+03\t1.5D0\n\n  2.0045E+03\t2.5D0",
        "Mass of the whole ice sheet\n2000;1,5\n2004,5;2,5\n",
        "Gravimetry report\n\n\uff12000 1.5\n2004.5 2.5\n",
        "# Source: GRACE\n2000 1.5\n2004.5 2.5\n",
        "2004.5,2.5\n2000,1.5\n",
        "2000-01-01,1.5\n2004-07-02,2.5\n",
        "year,month,day,slr\n2000,1,1,1.5\n2004,07,02,2.5\n",
        "YYYY MM DD level\n2000 January 1 1.5\n2004 July 2 2.5\n",
        "year,doy,level\n2000,1,1.5\n2004,184,2.5\n",
        "Year,Month,Decimal year,level\n2000,1,2000.0,1.5\n2004,7,2004.5,2.5\n",
        "yyyymmdd,level\n20000101,1.5\n20040702,2.5\n",
    ],
)
def test_times_without_a_header_or_in_several_columns(read, text):
    found = read(text)
    assert (found.places.tolist(), found.values.tolist()) == ([2000, 2004.5], [1.5, 2.5])


def test_untitled_columns_are_named_by_their_letters(read):
    with pytest.raises(InputError, match=r"observation.variable to one of 'column B', 'column C'"):
        read("2000 1 0.5\n2001 2 0.25\n")
    assert read("2000 1 0.5\n2001 2 0.25\n", error="column C").sd.tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5 2000\n1 2001\n7 2002\n3 2003\n", "no row of column names"),
        ("20o0;1\n2001;2\n2002;3\n2003;4\n", "no row of column names|time_column"),
        ("year,month,slr\n2000,0,1\n2000,1,2\n", "line 2: month '0' is no date"),
        ("year,slr\n2000,1\n2001,9999\n2002,2\n", "fill_value = 9999"),
        ("year,slr\n2000,1\n2001,-1e10\n2002,2\n", r"fill_value = -1e\+10"),
    ],
)
def test_doubtful_times_and_flags_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
