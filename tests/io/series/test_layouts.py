"""What stands above a table, which sheet holds it, and files that gzip has packed."""

import gzip

import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.tables.table import read_table

YEARS, MASS = [2003, 2003.5, 2004.25], [0, -60.5, -130]
PROSE = [
    "Ice mass series",
    "Greenland",
    "Two words",
    "Trend (04/2002 - 06/2017): -285.85 +/-21.01 Gt/yr",
    'Cite as "Smith, J.; Jones, K. (2019)',
    "1 time of the reading",
    "Version 2 of 3",
    "Coverage:\tLATITUDE: -75.1\t* LONGITUDE: 123.35",
    "rows = 3",
    "2019 release of the data",
    "----------",
    "",
]


def rows(separator):
    return [separator.join(map(str, row)) for row in zip(YEARS, MASS, [30, 31, 32], strict=True)]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(PROSE), min_size=1, max_size=6),
    st.sampled_from(["", "# ", "HDR ", "* ", "C "]),
    st.sampled_from([" ", ",", ";", "\t"]),
    st.booleans(),
)
def test_any_lines_may_stand_above_a_series(observe, prose, mark, separator, titled):
    header = [separator.join(["year", "q", "sd"])] * titled
    text = "\n".join([*(mark + line for line in prose), *header, *rows(separator)]) + "\n"
    found = observe(text, **{"error": "sd"} if titled else {"variable": "column B", "error": "column C"})
    assert (found.places.tolist(), found.values.tolist(), found.sd.tolist()) == (YEARS, MASS, [30, 31, 32])


@pytest.mark.parametrize(
    "above",
    [["# a line of the licence"] * 400, ["/* DATA", "2000\t1\t2", "*/"], ["1 2 3", "x", "# End of YAML header"], PROSE],
)
def test_and_above_a_table_of_parameters(tmp_path, above):
    (tmp_path / "design.txt").write_text("\n".join([*above, "id\ta\tb", "0\t0.5\t7", "1\t1.5\t8", "2\t2.5\t9"]))
    table = read_table(tmp_path / "design.txt")
    assert (table.ids, table.values.tolist()) == (["0", "1", "2"], [[0.5, 7], [1.5, 8], [2.5, 9]])
    assert table.lines[0] == len(above) + 2


def test_a_legend_gives_untitled_columns_their_units_and_meaning(observe):
    legend = ["HDR Mass", "HDR 1 Age (ka BP)", "HDR 2 Ice mass (Gigatonnes)", "HDR 3 2-sigma uncertainty (Gigatonnes)"]
    text = "\n".join([*legend, "HDR Header_End------", "1 5 2", "2 6 4"])
    found = observe(text, "Mt", variable="column B", error="column C")
    np.testing.assert_allclose([found.places, found.values, found.sd], [[-2000, -1000], [6000, 5000], [2000, 1000]])


def test_units_in_a_header_of_spaces_are_kept(observe):
    assert observe("Age (ka)  mass (Mt)\n1 5000\n2 6000\n").values == pytest.approx([6, 5])


def test_a_faulty_first_row_is_not_taken_for_prose(observe):
    with pytest.raises(InputError, match="has 3 cells, and the header has 2"):
        observe("HDR a\nHDR b\n2000 1.5\n2001 2.5 1\n2002 3.5 1\n2003 4.5 1\n", variable="column B")


@pytest.mark.parametrize("header", ["", "yr mth q\n", "time month q\n", "Model_year Month_no q\n"])
def test_a_year_and_a_month_in_two_columns(observe, header):
    found = observe(header + "2001 1 5.5\n2001 2 6.5\n2002 1 7.5\n")
    assert found.places == pytest.approx([2001, 2001 + 31 / 365, 2002]) and found.values.tolist() == [5.5, 6.5, 7.5]


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for sheet, title, value in (
        ("Greenland", "Change (Gt)", 1),
        ("Antarctica", "Change (Gt)", 2),
        ("All", "Sum (Gt)", 3),
    ):
        page = book.create_sheet(sheet)
        for row in (["Year", title], [2003, value], [2004, value]):
            page.append(row)
    book.save(path)


def test_a_sheet_is_named_or_known_by_its_columns(observe):
    assert observe(workbook, sheet="antarctica").values[0] == 2
    assert observe(workbook, variable="Sum").values[0] == 3
    for keys in ({"variable": "Change"}, {"sheet": "Alps"}):
        with pytest.raises(InputError, match=r"observation\.sheet to one of.* Greenland, Antarctica"):
            observe(workbook, **keys)


@pytest.mark.parametrize("kind", ["text", "netCDF"])
def test_a_packed_file_is_read_within_the_limits(observe, kind, monkeypatch):
    def packed(path):
        xr.Dataset({"q": ("time", MASS)}, {"time": YEARS}).to_netcdf(path)
        text = "\n".join(["year,q,sd", *rows(","), *["#"] * 1000]).encode()
        path.write_bytes(gzip.compress(text if kind == "text" else path.read_bytes()))

    assert observe(packed).values.tolist() == MASS
    for limit in ("TABLE_BYTES", "UNPACKED_BYTES"):
        monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(InputError, match=r"seen: .* when unpacked"):
        observe(packed)


def test_values_in_a_column_mm_are_no_months(observe):
    assert observe("time,mm\n2001,3\n2002,4\n", variable="mm").places.tolist() == [2001, 2002]
