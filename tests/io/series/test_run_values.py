"""Series and scalars of the runs, in each layout that they come in."""

import h5py
import netCDF4
import numpy as np
import openpyxl
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.runs import read_run_values
from hpc_scdc.io.tables.table import read_table
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.quantities import ScalarQuantity, SeriesQuantity

YEARS = [2000, 2001, 2002]
MASS = [[0.5, 1.5, 2.5], [10.5, 11.5, 12.5], [20.5, 21.5, 22.5]]
WIDE = "id,2000,2001,2002\n0,0.5,1.5,2.5\n1,10.5,11.5,12.5\n2,20.5,21.5,22.5\n"


def long(header="id,year,mass", row="{run},{year},{value}"):
    rows = [row.format(run=r, year=y, value=MASS[r][t]) for t, y in enumerate(YEARS) for r in (2, 0, 1)]
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text=None, kind=SeriesQuantity, design="id,a\n0,0.1\n1,0.2\n2,0.4\n", ensemble=None, **keys):
        (tmp_path / "design.csv").write_text(design)
        if text is not None:
            (tmp_path / keys.setdefault("files", "out.csv")).write_text(text)
        settings = kind(kind="series" if kind is SeriesQuantity else "scalar", **keys)
        table = read_table(tmp_path / "design.csv", ["a"])
        return read_run_values(tmp_path, "mass", settings, table, EnsembleSettings(**ensemble or {}))

    return read


def write_run(path, years, values, units="Gt", time_units="years"):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("time", None), ("y", 2), ("x", 2)):
            file.createDimension(name, size)
        file.createVariable("thk", "f4", ("y", "x"))[:] = 1
        for name, numbers, label in (("time", years, time_units), ("mass", values, units)):
            variable = file.createVariable(name, "f8", ("time",))
            variable[:], variable.units = numbers, label


LAYOUTS = {
    "wide": WIDE,
    "wide, with a title and a total": "Mass by run\n\n" + WIDE + "Mean,10.5,11.5,12.5\n",
    "wide, decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "wide, from savetxt": "# " + WIDE.replace(",", "  "),
    "wide, an index": WIDE.removeprefix("id"),
    "wide, dates": WIDE.replace("2000,2001,2002", "2000-01-01,2001-01-01,2002-01-01"),
    "wide, from R": WIDE.replace("2000,2001,2002", "X2000,X2001,X2002"),
    "wide, backwards": "run,2002,2001,2000\n002,22.5,21.5,20.5\n000,2.5,1.5,0.5\n001,12.5,11.5,10.5\n",
    "wide, ids last": "2000,2001,2002,id\n0.5,1.5,2.5,0\n10.5,11.5,12.5,1\n20.5,21.5,22.5,2\n",
    "on its side": "time,0,1,2\n2000,0.5,10.5,20.5\n2001,1.5,11.5,21.5\n2002,2.5,12.5,22.5\n",
    "on its side, an index": ",0,1,2\n2000,0.5,10.5,20.5\n2001,1.5,11.5,21.5\n2002,2.5,12.5,22.5\n",
    "on its side, named": "year,run_0,run_1,run_2\n2000,0.5,10.5,20.5\n2001,1.5,11.5,21.5\n2002,2.5,12.5,22.5\n",
    "long": long(),
    "long, ids by what they hold": long("model,year,mass"),
    "long, descriptions": long("id,year,mass\nthe run,calendar year,mass of the ice"),
    "long, months": long("id,year,month,mass", "{run},{year},Jan,{value}"),
    "long, packed dates": long("id,time,mass", "{run},{year}0101,{value}"),
    "long, dashes for units": long("id, year, mass\n,,-"),
    "long, several columns": long("member\tarea\tt\tMass", "{run:03}\t7\t{year}\t{value}"),
    "long, dates": long("id,when,m", "{run},{year}-01-01T00:00:00Z,{value}"),
    "long, comments and a second header": long().replace("2,2001", "# restart\n\nid,year,mass\n2,2001"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_a_table_gives_the_same_series(read, layout):
    found = read(LAYOUTS[layout])
    assert (found.rows.tolist(), found.time.tolist(), found.values.tolist()) == ([0, 1, 2], YEARS, MASS)


def test_rows_follow_the_parameter_table_and_strays_are_named(read):
    found = read("id,0,1\nexp01,1,2\nexp09,5,6\nexp2,3,4\n", design="id,a\nexp2,1\nexp5,2\nexp1,3\n")
    assert (found.rows.tolist(), found.values.tolist()) == ([0, 2], [[3, 4], [1, 2]])
    assert "exp5" in found.remarks[0] and "no table row, and are left out: exp9" in found.remarks[1]


@pytest.mark.parametrize(
    "header",
    [
        "id,year,Mass (Gt)",
        "id,year,mass [Gt]",
        "id,year,mass\uff08Gt\uff09",
        "id,year,mass\n-,yr,Gt",
        "id,year,mass\nrun,when,ice mass (Gt)",
    ],
)
def test_units_come_from_the_header_unless_they_are_stated(read, header):
    assert (read(long(header)).units, read(long(header), units="kg").units) == ("Gt", "kg")


def test_titles_with_a_stem_are_chosen_by_the_variable(read):
    text = "id,area_-10,area_5,vol_-10,vol_5\n0,1,2,3,4\n1,5,6,7,8\n"
    found = read(text, variable="vol")
    assert (found.time.tolist(), found.values.tolist()) == ([-10, 5], [[3, 4], [7, 8]])
    with pytest.raises(InputError, match=r"ensemble.variable.*area, vol"):
        read(text)


def test_the_parameter_tables_decimal_mark_counts_only_where_there_is_doubt(read):
    comma = {"decimal": ","}
    assert read("id;0;1\n0;1,234;2,000\n", ensemble=comma).values.tolist() == [[1.234, 2]]
    assert read("id;0;1\n0;1.234;0.5\n", ensemble=comma).values.tolist() == [[1.234, 0.5]]


def test_a_workbook_is_read_from_the_sheet_of_that_name(read, tmp_path):
    book = openpyxl.Workbook()
    for sheet, factor in ((book.active, 2), (book.create_sheet("Mass"), 1)):
        for row in [["id", *YEARS], *([run, *(factor * v for v in MASS[run])] for run in range(3))]:
            sheet.append(row)
    book.save(tmp_path / "out.xlsx")
    assert read(files="out.xlsx").values.tolist() == MASS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE + "01,1,2,3\n", "run 01 is given twice, in line 3 and line 5"),
        (long() + "1,2001,7\n", "run 1 is given twice at the time 2001, in line 7 and line 11"),
        (WIDE.replace("2001", "2000.0"), "time 2000 is given twice"),
        ("id,2000,2001\n7,1,2\n8,3,4\n", r"none of its run ids \(7, 8\)"),
        ("id,2000,2001\n1,1,2\n2,3,4\n3,5,6\n", "may be shifted"),
        (long("id,year,a,b", "{run},{year},{value},1"), "ensemble.variable to one of 'a', 'b'"),
        (long("id,year,time,mass", "{run},{year},1,{value}"), "'year', 'time'. Name one with ensemble.time_column"),
        (long("id,step,mass"), "Set ensemble.time_column"),
        (long("model,year,mass", "m{value},{year},1"), "ensemble.id_column"),
        (",0,1,2\n0,1,2,3\n1,4,5,6\n2,7,8,9\n", "both its rows and its columns"),
        ("id;0;1\n0;1,234;2,000\n", "ensemble.decimal"),
        (WIDE.replace("11.5", "failed"), "line 3, column '2001': 'failed'"),
        (WIDE.replace("11.5", "11,5"), "line 3: the row has 5 cells"),
        (WIDE.replace("11.5", "-9999"), "ensemble.fill_value = -9999"),
        (long().replace("1,2001", "1,"), "line 7: the row has no time"),
        (long().replace("1,2001", ",2001"), "line 7: the id is empty"),
        (WIDE.replace(",12.5", ",").replace(",22.5", ","), r"2 of 3 runs do not span.*1 \(2000 to 2001\)"),
    ],
)
def test_a_table_in_doubt_is_refused_with_the_mend(read, text, message):
    with pytest.raises(InputError, match=message) as error:
        read(text)
    assert "out.csv" in str(error.value)


def test_a_mass_may_pass_through_a_customary_fill_value_or_be_in_kilograms(read):
    assert read("id,0,1,2\n0,0,-700,-999\n").values.min() == -999
    assert read("id,0,1\n0,2.4e19,2.3e19\n").values.max() == 2.4e19


@pytest.mark.parametrize("gap", ["", "NaN", "-9999"])
def test_gaps_inside_are_bridged_and_short_runs_left_out(read, gap):
    found = read(WIDE.replace(",1.5", f",{gap}").replace("12.5", gap), fill_value=-9999)
    assert (found.rows.tolist(), found.values.tolist()) == ([0, 2], [MASS[0], MASS[2]])
    assert "left out: 1 (2000 to 2001)" in found.remarks[0] and found.remarks[1].endswith("interpolation: 0")


def test_runs_with_steps_of_their_own_share_an_axis_without_extrapolation(read, tmp_path):
    random = np.random.default_rng(0)
    axes = [np.cumsum(random.uniform(0.5, 1.5, 200)) for _ in range(5)]
    axes = [axis[axis < end] for axis, end in zip(axes, [100, 100, 60, 100, 100], strict=True)]
    for run, axis in enumerate(axes):
        write_run(tmp_path / f"run_{run}.nc", axis, 3 * axis + run)
    found = read(files="run_{id}.nc", design="id,a\n0,1\n1,2\n2,3\n3,4\n4,5\n")
    whole = [axes[row] for row in (0, 1, 3, 4)]
    assert found.rows.tolist() == [0, 1, 3, 4] and found.time.size > 90
    assert found.time[[0, -1]].tolist() == [max(a[0] for a in whole), min(a[-1] for a in whole)]
    np.testing.assert_allclose(found.values, 3 * found.time + found.rows[:, None])


def test_a_run_that_nearly_ended_does_not_shorten_the_others(read, tmp_path):
    for run, axis in enumerate([[0, 40, 100], [0, 50, 100], [0, 30, 90]]):
        write_run(tmp_path / f"{run}.nc", axis, axis)
    found = read(files="{id}.nc")
    assert (found.rows.tolist(), found.time[-1]) == ([0, 1], 100)


def test_files_of_runs_may_differ_in_format_and_units_and_be_restarted(read, tmp_path):
    write_run(tmp_path / "r0_a.out", [2000, 2001, 2001, 2002], [0.5, 9, 1.5, 2.5])
    write_run(tmp_path / "r1_b.out", [0, 366, 731], np.array(MASS[1]) * 1e12, "kg", "days since 2000-01-01")
    (tmp_path / "r02_c.out").write_text("# time mass(Gt)\n2000 20.5\n2001 21.5\n2002 2.25D+01\n")
    found = read(files="r{id}_*.out")
    assert (found.units, found.time.tolist()) == ("Gt", YEARS)
    np.testing.assert_allclose(found.values, MASS)
    write_run(tmp_path / "r1_b.out", YEARS, MASS[1], "m")
    with pytest.raises(InputError, match="run 1 is in 'm', which cannot be converted"):
        read(files="r{id}_*.out")
    write_run(tmp_path / "r01_c.out", YEARS, MASS[1])
    with pytest.raises(InputError, match="run 1 is given more than once"):
        read(files="r{id}_*.out")


def test_an_unreadable_run_stops_the_reading_but_one_that_wrote_nothing_does_not(read, tmp_path):
    write_run(tmp_path / "0.nc", YEARS, MASS[0])
    write_run(tmp_path / "1.nc", [], [])
    (tmp_path / "2.nc").write_bytes((tmp_path / "0.nc").read_bytes()[:900])
    with pytest.raises(InputError, match=r"2.nc: cannot be read.*1 runs.*ensemble.skip_bad_runs"):
        read(files="{id}.nc")
    found = read(files="{id}.nc", skip_bad_runs=True)
    assert found.rows.tolist() == [0] and "1 runs have no value, and are left out: 1" in found.remarks


def test_a_map_is_no_series(read, tmp_path):
    write_run(tmp_path / "0.nc", YEARS, MASS[0])
    with pytest.raises(InputError, match=r"'thk' has the dimensions \(y: 2, x: 2\), and no times"):
        read(files="{id}.nc", variable="thk")


@pytest.mark.parametrize("order", [("member", "time"), ("time", "member")])
@pytest.mark.parametrize("ids", [[2, 1, 0], ["02", "01", "00"]])
def test_one_netcdf_file_holds_all_runs_in_either_order(read, tmp_path, order, ids):
    times = np.array(["2000-01-01", "2001-01-01", "2002-01-01"], "datetime64[ns]")
    stack = xr.DataArray(MASS[::-1], {"member": ids, "time": times}, name="m", attrs={"units": "Gt"})
    stack.transpose(*order).to_netcdf(tmp_path / "all.nc", format="NETCDF3_64BIT")
    found = read(files="all.nc")
    assert (found.time.tolist(), found.values.tolist(), found.units) == (YEARS, MASS, "Gt")
    assert read(kind=ScalarQuantity, files="all.nc", time=2001.5).values.tolist() == [2, 12, 22]
    with pytest.raises(InputError, match=r"Set ensemble\.time to"):
        read(kind=ScalarQuantity, files="all.nc", variable="m")


def test_hdf5_without_dimensions_or_ids_is_matched_only_when_that_is_safe(read, tmp_path):
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["time"], file["mass"] = [0, 1], np.array(MASS)[:, :2].T
    assert read(files="all.h5").values.tolist() == [row[:2] for row in MASS]
    with pytest.raises(InputError, match="carry no ids"):
        read(files="all.h5", design="id,a\n2,1\n0,2\n1,3\n")


def test_a_scalar_is_a_column_of_the_parameter_table_with_blanks_left_out(read):
    found = read(kind=ScalarQuantity, design="a,Mass (Gt)\n1,5.5\n2,\n3,7\n")
    assert (found.rows.tolist(), found.values.tolist(), found.time, found.units) == ([0, 2], [5.5, 7], None, "Gt")
    assert found.remarks == ["1 runs have no value, and are left out: 1"]
    with pytest.raises(InputError, match=r"no column 'mass'\. Set ensemble\.variable"):
        read(kind=ScalarQuantity)


def test_a_scalar_comes_from_another_table_a_stack_or_a_file_a_run(read, tmp_path):
    xr.Dataset({"mass": ("run", [3.0, 1.0, 2.0])}, {"run": [2, 0, 1]}).to_netcdf(tmp_path / "all.nc")
    xr.Dataset({"mass": 1.0, "area": 9.0}).to_netcdf(tmp_path / "0.out")
    (tmp_path / "1.out").write_text(" 2.0\n")
    (tmp_path / "2.out").write_text("area,mass\n9,3\n")
    (tmp_path / "other.csv").write_text("run,area,mass\n2,9,3\n1,8,2\n0,7,1\n")
    for files in ("all.nc", "{id}.out", "other.csv"):
        assert read(kind=ScalarQuantity, files=files).values.tolist() == [1, 2, 3]


def test_a_scalar_from_a_series_needs_only_the_runs_that_reach_its_time(read):
    text = WIDE.replace("12.5", "")
    assert read(text, ScalarQuantity, time=2000.25).values.tolist() == [0.75, 10.75, 20.75]
    assert read(text, ScalarQuantity, time=2001.5).rows.tolist() == [0, 2]
    with pytest.raises(InputError, match=r"3 of 3 runs do not reach ensemble.time = 2100: 0 \(2000 to 2002\)"):
        read(text, ScalarQuantity, time=2100)
    with pytest.raises(InputError, match=r"given twice.*set ensemble\.time"):
        read(long(), ScalarQuantity)


def test_a_long_table_may_have_more_rows_than_a_parameter_table(read):
    rows = "".join(f"{run},{step},{run + step}\n" for run in range(3) for step in range(70_000))
    assert read("id,time,mass\n" + rows).values[:, -1].tolist() == [69_999, 70_000, 70_001]


def write_pieces(folder, spans):
    for run, values in enumerate(MASS):
        for name, steps in spans.items():
            rows = [f"{YEARS[step]},{values[step] + wrong}" for step, wrong in steps]
            (folder / f"ts_{run}_{name}.csv").write_text("\n".join(["year,mass", *rows]))


def test_a_run_may_be_split_over_files_of_which_the_later_counts(read, tmp_path):
    write_pieces(tmp_path, {"restart": [(1, 0), (2, 0)], "start": [(0, 0), (1, 99)]})
    found = read(files="ts_{id}_*.csv")
    assert (found.time.tolist(), found.values.tolist()) == (YEARS, MASS)


def test_two_scenarios_are_not_taken_for_pieces_of_one_run(read, tmp_path):
    write_pieces(tmp_path, {"rcp26": [(0, 0), (1, 0)], "rcp85": [(0, 0), (1, 5), (2, 9)]})
    with pytest.raises(InputError, match=r"rcp26.csv.*rcp85.csv: the run 0 is given more than once"):
        read(files="ts_{id}_*.csv")


def test_a_run_that_blows_up_is_named_and_a_heavy_tail_is_not(read):
    design = "id,a\n" + "".join(f"{run},{run}.5\n" for run in range(40))
    tail = np.exp(np.linspace(0, 12, 40))
    for seventh, kept, said in ((tail[7], 40, ""), (8e6, 40, "run 7 may have failed"), (3e15, 39, "run 7 is left out")):
        values = np.where(np.arange(40) == 7, seventh, tail)
        found = read(
            "id,mass\n" + "".join(f"{run},{value}\n" for run, value in enumerate(values)), ScalarQuantity, design
        )
        assert len(found.rows) == kept
        assert [said in each for each in found.remarks if "run 7" in each] == [True] * bool(said)


def test_the_times_in_a_wide_tables_titles_may_be_ages_or_balance_years(read):
    assert read("id,21,6\n0,1,2\n", time_units="ka BP").time.tolist() == [-21_000, -6000]
    assert read("id,age_21000,age_6000\n0,1,2\n").time.tolist() == [-21_000, -6000]
    assert read("id,2011/12,2012/13\n0,1,2\n").time.tolist() == [2012, 2013]
