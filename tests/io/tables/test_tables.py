import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.ensemble.design import read_design
from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.ids import id_key, natural_order
from hpc_scdc.io.tables.table import read_parameter_rows, read_table, write_csv
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.parameters import ParameterRange

VALUES = [[0.5, 1e-5], [-1.25, 2e-3], [1500.0, 3.0]]
SAVED = {
    "plain": "id,a,b\n0,0.5,1e-5\n1,-1.25,0.002\n2,1500,3\n",
    "crlf": "ID,a,b\r\n000,0.5,1e-5\r\n001,-1.25,0.002\r\n002,1500,3",
    "semicolons": "id;a;b\n0;0,5;1,0E-05\n1;-1,25;0,002\n2;1.500;3\n",
    "quoted commas": 'id,a,b\n0,"0,5","1e-5"\n1,"-1,25","0,002"\n2,1500,3\n',
    "thousands": 'id,a,b\n0,0.5,1e-5\n1,\u22121.25,0.002\n2,"1,500",3\n',
    "tabs": "a\tb\n0.5\t1e-5\n-1.25\t0.002\n1500\t3\n",
    "fortran": "   a      b\n 0.5  1.0D-5\n-1.25 2.d-3\n 0.15+004   3\n",
    "title": "Ensemble 3, second try\n# by A, B, C\n\nid,a,b\n0,0.5,1e-5\n\n1,-1.25,0.002\n2,1500,3\n",
    "padded": "Runs,,,,\n,,,,\n,id,a,,b\n,0,0.5,,1e-5\n,,,,\n,1,-1.25,,0.002\n,2,1500,,3\n,,,,\n",
    "savetxt": "# made today\n# a b\n5e-01 1e-05\n-1.25e+00 2e-03\n1.5e+03 3e+00\n",
    "units row": "id,a,b\n-,m,[Pa s]\n0,0.5,1e-5\n1,-1.25,0.002\n2,1500,3\n",
    "pandas index": ",a,b\n0,0.5,1e-5\n1,-1.25,0.002\n2,1500,3\n",
    "footer": "id,a,b\n0,0.5,1e-5\n1,-1.25,0.002\n2,1500,3\nTotal,1499.25,3.002\nMade by hand,,\n",
    "excel hint": "sep=;\nid;a;b\n0.0;0.5;1e-5\n1.0;-1.25;0.002\n2.0;1500;3\n",
    "notes": 'id,a,note,b\n0,0.5,"two\nlines",1e-5\n1,-1.25,,0.002\n2,1500,"a; b, c",3\n',
}


def table_file(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return tmp_path / "table.csv"


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(tmp_path, form):
    table = read_table(table_file(tmp_path, SAVED[form]))
    assert (table.ids, table.names, table.values.tolist()) == (["0", "1", "2"], ["a", "b"], VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
def test_encodings(tmp_path, encoding):
    table = read_table(table_file(tmp_path, "id,T (°C),µ/h.x\nb,1,2\né,3,4\n", encoding))
    assert (table.ids, table.names) == (["b", "é"], ["T (°C)", "µ/h.x"])


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e25, 1e25)] * 2), min_size=1, max_size=5),
    dialect=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("   ", "."), (" ", ",")]),
    exponent=st.sampled_from("eEdD"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_numbers_in_any_dialect(tmp_path_factory, rows, dialect, exponent, newline):
    delimiter, decimal = dialect
    lines = [
        ("p", "q"),
        *([f"{v:.17e}".replace(".", decimal).replace("e", exponent) for v in row] for row in rows),
    ]
    path = table_file(tmp_path_factory.mktemp("table"), newline.join(map(delimiter.join, lines)))
    np.testing.assert_array_equal(read_table(path, ["p", "q"]).values, rows)


def test_a_first_row_that_resembles_units_is_kept(tmp_path):
    assert read_table(table_file(tmp_path, "id,q\nm,1\nn,2\n")).ids == ["m", "n"]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("design")
    for row in (["Design"], [], [None, "Id", "a", "on"], [None, 2, 1.234, True], [None, 1, 5, False]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert (table.ids, table.values.tolist(), table.set_aside) == (
        ["2", "1"],
        [[1.234], [5]],
        {"on": "boolean"},
    )
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"ensemble\.sheet"):
        read_table(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", sheet="design").lines == [4, 5]


def test_other_columns_are_set_aside_and_named(tmp_path):
    table = read_table(table_file(tmp_path, "member,f,a,on,c\n7,x.nc,1,true,34\n5,y.nc,2,false,34.0\n"))
    assert (table.ids, table.names) == (["7", "5"], ["a"])
    assert table.set_aside == {"f": "text", "on": "boolean", "c": "constant"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,a\n7,1\n8,2\n007,3\n", "line 4.*duplicate.*line 2"),
        ("id,a,b\n0,1,2\n1,,3\n2,4,5\n", r"line 3 \(id 1\): a is empty"),
        ("a,b\nNA,NA\n1,3\n4,5\n", r"line 2 \(id 0\): a is 'NA'"),
        ("a,b\n1,nan\n2,3\n4,5\n", r"line 2 \(id 0\): b is 'nan'"),
        ("a,b\n1,2\n1.o,3\n4,5\n", r"line 3 \(id 1\): a is '1.o'"),
        ("a,b\n1,2 m\n2,3 m\n4,5 m\n", "line 2.*b is '2 m'"),
        ("a,b\n1,(2)\n2,(3)\n4,(5)\n5,6\n", r"line 2.*b is '\(2\)'"),
        ("id,a\n0,1\n,2\n", "line 3: the id is empty"),
        ("a,b\n1,2\n1,5,3\n4,5\n6,7\n", "line 3: the row has 3 cells"),
        ("a b c\n1 2 3\n4   6\n7 8 9\n1 1 1\n", "line 3: the row has 2 cells"),
        ("a;b\n1,234;1\n2,345;2\n", r"ensemble\.decimal"),
        ("a,a\n1,2\n3,4\n", "several columns are named a"),
        ("run,member,a\n1,5,2\n2,6,4\n", r"ensemble\.id_column"),
        ("1,2\n3,4\n", "no row of column names"),
        ("a,b\n", "no row of column names"),
        ("", "no row of column names"),
    ],
)
def test_faults_give_the_row_and_the_mend(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(table_file(tmp_path, text))


def test_a_stated_decimal_mark_settles_the_doubt(tmp_path):
    path = table_file(tmp_path, "a;b\n1,234;1\n2,345;2\n")
    assert [read_table(path, decimal=mark).values[0, 0] for mark in ",."] == [1.234, 1234]


def test_columns_are_matched_to_a_prior(tmp_path):
    prior = ParameterSpace((Parameter("B", 1e-5, 3, "log"), Parameter("a", -2, 1500)))
    table = read_parameter_rows(table_file(tmp_path, SAVED["plain"]), prior)
    assert (table.names, table.values[:, ::-1].tolist()) == (["B", "a"], VALUES)
    with pytest.raises(InputError, match="no column 'B'"):
        read_parameter_rows(table_file(tmp_path, "a,c\n1,2\n"), prior)


def test_a_value_outside_the_stated_prior_gives_its_row(tmp_path):
    with pytest.raises(InputError, match=r"line 3 \(id 1\): a = -1.25 is outside"):
        read_design(table_file(tmp_path, SAVED["plain"]), EnsembleSettings(), {"a": ParameterRange(min=0, max=2000)})


def test_only_a_column_sampled_in_the_logarithm_gets_a_log_scale(tmp_path):
    frame = pd.DataFrame({"a": np.logspace(-9, -5, 20), "b": np.linspace(1e-4, 1, 20)})
    design = read_design(table_file(tmp_path, frame.to_csv(index=False)), EnsembleSettings(), {})
    assert [parameter.scale for parameter in design.space.parameters] == ["log", "linear"]
    assert "b spans 4.0 decades" in design.remarks[1]


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PARAMETERS", 1)
    with pytest.raises(InputError, match="2 parameters, above the limit"):
        read_table(table_file(tmp_path, SAVED["plain"]))
    with (tmp_path / "table.csv").open("ab") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(InputError, match="bytes, above the limit"):
        read_table(tmp_path / "table.csv")


def test_written_names_stay_text_and_come_back_unchanged(tmp_path):
    names = ["#n", "=SUM(A1)", "-dT", "@x", "'+y", 'a "b", c', "m/yr; z"]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 7)), columns=names)
    write_csv(tmp_path / "t.csv", frame.assign(id=["=1+1", "b", "7"]))
    as_a_spreadsheet_sees_it = pd.read_csv(tmp_path / "t.csv")
    assert list(as_a_spreadsheet_sees_it)[1:4] == ["'=SUM(A1)", "'-dT", "'@x"]
    assert as_a_spreadsheet_sees_it["id"][0] == "'=1+1"
    table = read_table(tmp_path / "t.csv")
    assert (table.names, table.ids) == (names, ["=1+1", "b", "7"])
    np.testing.assert_array_equal(table.values, frame)


def test_ids():
    assert id_key("007") == id_key(7) == id_key(7.0)
    assert id_key("exp07") == id_key("exp7") != id_key("exp70")
    assert id_key("q0.05") != id_key("q0.5")
    assert sorted(["r10", "r9", "10", "9"], key=natural_order) == ["9", "10", "r9", "r10"]
