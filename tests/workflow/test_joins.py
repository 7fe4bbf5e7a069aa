"""From `init` on, every run gets its own row of the table, or a message says why that is in doubt."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check, init
from hpc_scdc.workflow.steps.ingest import prepare

ORDER = [6, 2, 9, 0, 4, 7, 1, 8, 3, 5]
RUNS = sorted(ORDER)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "estimate_costs", lambda *_: [])


def write(header, row, order=ORDER, name="runs/r{n}.npy", runs=RUNS):
    """The run n holds n everywhere, and has a = n + 0.25."""
    for n in runs:
        path = Path(name.format(n=n, job=7000 - 13 * n, word="abcdefghij"[n % 10] * 3))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, np.full((2, 3), n))
    lines = [
        row.format(n=n, m=n + 1, a=n + 0.25, b=50.5 - n, i=i, job=7000 - 13 * n, word="abcdefghij"[n % 10] * 3)
        for i, n in enumerate(order)
    ]
    Path("design.csv").write_text("\n".join([header, *lines]) + "\n")


def joined(*paths, **keys):
    overrides = {f"ensemble.{key}": value for key, value in keys.items()}
    init.run(list(map(Path, paths or ["runs"])), Path("study.toml"), table=Path("design.csv"), overrides=overrides)
    return pairs()


def pairs():
    """The parameters' names, and each run's `a` by the number that its file holds."""
    design, (found,) = prepare(load_study("study.toml"))
    return design.table.names, {
        int(np.load(run.path)[0, 0]): design.table.values[run.row, 0] for run in found.join.runs
    }


def right(runs=RUNS):
    return ["a", "b"], {n: n + 0.25 for n in runs}


def by_hand(more=""):
    Path("study.toml").write_text(
        f'output = "out"\n[ensemble]\nfiles = "runs/r{{id}}.npy"\ntable = "design.csv"\n{more}'
    )


TABLES = {
    **{title: (f"{title},a,b", "{n},{a},{b}") for title in ("Run No.", "eval_id", "job_id", "run #", "Lauf", "#")},
    "ids last": ("a,b,point", "{a},{b},{n:03}"),
    "savetxt": ("# run a b", "{n:.18e} {a:.18e} {b:.18e}"),
    "Fortran": ("Lauf a b", "{n}.000D+00 {a} {b}"),
    "a short exponent": ("Lauf,a,b", "{n}E+00,{a},{b}"),
    "units below a commented header": ("# run a b\n[-] m Pa", "{n} {a} {b}"),
    "dakota": ("%eval_id interface a b", "{n} NO_ID {a} {b}"),
    "beside an index": (",Lauf,a,b", "{i},{n},{a},{b}"),
    "text with a number": ("model_id,a,b", "run{n},{a},{b}"),
    "named text": ("experiment,a,b", "EXP_{n:02},{a},{b}"),
    "paths": ("Ausgabe,a,b", "/scratch/me/runs/r{n}.npy,{a},{b}"),
    "a number and a name": ("run,run_name,a,b", "{n},exp{n},{a},{b}"),
    "a job's number beside": ("job_id,eval_id,a,b", "{job},{n},{a},{b}"),
    "descriptions below": ("run,a,b\nnumber,ocean melt factor,sliding", "{n},{a},{b}"),
    "descriptions above": ("Number of the run,Melt factor,Sliding law exponent\nrun,a,b", "{n},{a},{b}"),
    "descriptions and units": ("Lauf;a;b\nNummer;Schmelzrate;Gleiten\n-;m/a;Pa", "{n};{a};{b}"),
    "some descriptions": ("id,a,b\n,melt,", "{n},{a},{b}"),
    "types": ("Lauf,a,b\nint,float,float", "{n},{a},{b}"),
    "bounds": ("id,a,b\nmin,0,0\nmax,100,100", "{n},{a},{b}"),
    "dashes": ("id,a,b\n,-,-", "{n},{a},{b}"),
    "long dashes": ("id,a,b\n\u2013,\u2013,[-]", "{n},{a},{b}"),
    "ones": ("id,a,b\n,1,1", "{n},{a},{b}"),
    "R": ('"a" "b"', '"{n}" {a} {b}'),
    "R with tabs": ("a\tb", "{n}\t{a}\t{b}"),
    "R with commas and names": ('"a","b"', '"r{n}",{a},{b}'),
    "R with ids": ('"run" "a" "b"', '"{job}" {n} {a} {b}'),
    "R with text": ('"a";"b";"note"', '"{n}";{a};{b};"fine"'),
}


@pytest.mark.parametrize(("header", "row"), TABLES.values(), ids=TABLES)
def test_rows_in_any_order_find_their_runs(header, row):
    write(header, row)
    assert joined() == right()
    by_hand()
    assert pairs() == right()


@pytest.mark.parametrize(
    ("title", "cell", "name"),
    [
        ("model_id", "run{n}", "runs/run{n}_fort.92.npy"),
        ("Bezeichnung", "run{n}", "runs/run{n}_fort.92.npy"),
        ("Bezeichnung", "{word}", "runs/thk_{word}.npy"),
        ("suite", "{word}", "runs/{word}/thk.npy"),
        ("slurm", "{job}", "runs/out.{job}.npy"),
        ("id", "RUN{n}", "runs/run{n}.npy"),
    ],
)
def test_ids_are_known_by_the_names_of_the_files(title, cell, name):
    write(f"{title},a,b", cell + ",{a},{b}", name=name)
    assert joined() == right()


def test_a_subset_with_gaps_is_not_numbered_anew():
    some = [14, 0, 3, 2, 9, 21]
    write("wave2,a,b", "{n},{a},{b}", some, runs=some)
    assert joined() == right(some)


@pytest.mark.parametrize("row", ["{a},{b},job {word}", "{a},{b},r{n}.npy"])
def test_text_that_names_no_run_or_agrees_with_the_order_leaves_the_rows_numbered(row):
    write("a,b,name", row, RUNS)
    by_hand()
    assert pairs() == right()
    assert prepare(load_study("study.toml"))[0].table.id_column is None


def test_whole_numbers_that_are_not_the_runs_stay_a_parameter():
    write("a,b,Reynolds no.", "{a},{b},{job}", RUNS)
    assert joined()[0] == ["a", "b", "Reynolds no."]


def test_a_last_row_that_is_commented_out_moves_nothing():
    write("a,b", "{a},{b}", RUNS)
    Path("design.csv").write_text(Path("design.csv").read_text().replace("\n9.25", "\n#9.25"))
    assert joined() == right(range(9))


@pytest.mark.parametrize("runs", [RUNS, [0, 1, 3, 4, 5, 6, 7, 8, 9]])
@pytest.mark.parametrize("mark", ["#", "% ", "!"])
def test_a_row_that_was_commented_out_after_it_ran_keeps_its_number(mark, runs):
    write("a,b", "{a},{b}", RUNS, runs=runs)
    Path("design.csv").write_text(Path("design.csv").read_text().replace("\n2.25", f"\n{mark}2.25"))
    assert joined() == right(set(RUNS) - {2})


def test_a_row_that_was_commented_out_before_the_runs_has_no_number():
    write("a,b\n# 77.5,3.5", "{a},{b}", RUNS)
    assert joined() == right()


@pytest.mark.parametrize(
    ("header", "row", "order", "runs", "message"),
    [
        ("a,b", "{a},{b}", [0, 1, 3, 4, 5], [0, 1, 3, 4, 5], "a row may have been removed"),
        ("a,b", "{a},{b}", [0, 1, 3, 4, 5], range(6), "a row may have been removed"),
        (",a,b", "{i},{a},{b}", [0, 1, 3, 4, 5], [0, 1, 3, 4, 5], "a row may have been removed"),
        ("Kennung,a,b", "run{m},{a},{b}", ORDER, RUNS, "'Kennung'.*could name the runs"),
        ("member,a,b", "{n},{a},{b}", RUNS * 2, RUNS, "'member' holds the runs' ids, but each in several rows"),
        ("a,b\n0.25,50.5\n# run 1 failed", "{a},{b}", range(2, 8), [0, 2, 3, 4, 5], "line 3.*the missing run 1"),
        ("a,b\n1,1", "{a},{b}", RUNS, RUNS, "line 2: its ones may be units"),
        ("a,b\n1,2", "{a},{b}", RUNS, RUNS, "line 2: it may number the columns"),
        ("a,b\n0,40\n10,60", "{a},{b}", RUNS, RUNS, "line 2: it and the next may be the parameters' bounds"),
        ("a,b", "{a},{b} # run {n}", ORDER, RUNS, "line 2.*b is '44.5 # run 6'"),
        (",Unnamed: 0,a,b", "{i},{n},{a},{b}", ORDER, RUNS, 'any of the columns Unnamed: 0, ""'),
        ("level_0,index,a,b", "{i},{n},{a},{b}", ORDER, RUNS, "any of the columns index, level_0"),
        ("No.,output,a,b", "{i},r{n}.npy,{a},{b}", ORDER, RUNS, r"any of the columns No\., output"),
        ("member,a,b", "{n},{a},{b}", [0, 1, 2] * 4, range(4), "two columns to name one"),
        ("a,b", "{a},{b}", range(1, 11), range(1, 6), r"first_id = 1"),
        ("a,b\n#0.25,1.5", "{a},{b}", range(1, 10), range(1, 7), "line 2: a row is commented out"),
        ('"a" "b"', '"{m}" {a} {b}', RUNS, RUNS, r"first_id = 0"),
        ("Lauf,a,b", "{m},{a},{b}", ORDER, RUNS, "may be shifted"),
        ("forcing,a,b", "smb_{n}.nc,{a},{b}", ORDER, RUNS, "'forcing'.*could name the runs"),
        ("Lauf,Probe,a,b", "{n},{i},{a},{b}", ORDER, RUNS, "any of the columns Lauf, Probe"),
        ("id,job_id,a,b", "{m},{n},{a},{b}", ORDER, RUNS, "any of the columns id, job_id"),
        ("eval_id,a,b", "{n},{a},{b}", [*ORDER[:9], 2], RUNS, "line 11: the id 2 is a duplicate"),
        ("name,r0,r1,r2,r3,r4", "{word},1,2,{a},4,{b}", [0, 1], range(5), "a row for each run"),
    ],
)
def test_a_join_that_is_in_doubt_is_refused(header, row, order, runs, message):
    write(header, row, order, runs=runs)
    by_hand()
    with pytest.raises(InputError, match=message):
        pairs()


def test_ids_that_the_study_lists_as_a_parameter_are_refused():
    write("Lauf,a,b", "{n},{a},{b}")
    by_hand("[parameters]\nLauf = { min = 0, max = 9 }\na = { min = 0, max = 10 }")
    with pytest.raises(InputError, match=r'id_column = "Lauf" and keep it out of \[parameters\]'):
        pairs()


def test_a_column_that_rivals_the_ids_is_named(capsys):
    write("id,Lauf,a,b", "{i},{n},{a},{b}")
    joined()
    assert "Caution: the column 'Lauf' fits the runs as well as 'id'" in capsys.readouterr().out


def test_a_star_is_the_only_wildcard():
    write("id,a,b", "{n},{a},{b}", name="runs [v2]?/r{n}.npy")
    Path("runs [v2]?/._r0.npy").write_bytes(b"\0\5")
    assert joined("runs [v2]?/*.npy") == right()


def test_check_shows_the_join(capsys):
    write("Lauf,a,b", "{n},{a},{b}")
    by_hand()
    check.run(load_study("study.toml"))
    shown = capsys.readouterr().out
    assert re.search(r"Join +by the ids in the column 'Lauf'\n +run 0: runs/r0.npy; line 5: a = 0.25, b = 50.5", shown)


@pytest.mark.parametrize(
    ("table", "kind", "header", "rows"),
    [
        ("a,b", "scalar", "Lauf,v", ["{n},{v}"]),
        ("id,a,b", "scalar", ",model_id,v", ["{i},run{n},{v}"]),
        ("id,a,b", "series", "year,eval_id,v", ["2000,{n},0", "2001,{n},{v}"]),
        ("id,a,b", "series", "Lauf,2000,2001", ["{n},0,{v}"]),
        ("id,a,b", "series", '"2000" "2001"', ['"{n}" 0 {v}']),
        ("Lauf,a,b", "series", "run,year,v", ["{n},2000,0", "{n},2001,{v}"]),
    ],
)
def test_tables_of_outputs_are_joined_alike(table, kind, header, rows):
    write(table, "{a},{b}" if table == "a,b" else "{n},{a},{b}", RUNS if table == "a,b" else ORDER[::-1], runs=[])
    lines = [row.format(n=n, i=i, v=1.5 * n) for i, n in enumerate(ORDER) for row in rows]
    Path("v.csv").write_text("\n".join([header, *lines]))
    Path("study.toml").write_text(
        f'output = "out"\nensemble.table = "design.csv"\nquantities.v = {{ kind = "{kind}", files = "v.csv" }}'
    )
    design, (found,) = prepare(load_study("study.toml"))
    last = found.values.reshape(10, -1)[:, -1]
    np.testing.assert_array_equal(last, 1.5 * (design.table.values[found.rows, 0] - 0.25))


def test_a_stack_names_its_runs_in_any_vector_of_names():
    write("id,a,b", "{n},{a},{b}", runs=[])
    fields = np.array(ORDER)[:, None, None] * np.ones((2, 3))
    xr.Dataset({"thk": (("n", "y", "x"), fields), "model_id": ("n", [f"run{n}" for n in ORDER])}).to_netcdf("all.nc")
    init.run([Path("all.nc")], Path("study.toml"), table=Path("design.csv"))
    assert [ORDER[run.place] for run in prepare(load_study("study.toml"))[1][0].join.runs] == RUNS


def cautions(capsys):
    check.run(load_study("study.toml"))
    return " ".join(line for line in capsys.readouterr().out.splitlines() if "Caution" in line)


def test_shuffled_rows_whose_ids_name_no_file_are_not_joined_in_silence(capsys):
    write("job_id,a", "50{n},{a}")
    with pytest.raises(InputError, match=r"job_id.*first_id"):
        joined()
    write("job_id,a", "{job},{a}")
    joined()
    assert "'job_id' (6922, 6974, 6883 and 7 more) names none of the runs" in cautions(capsys)


def test_a_first_row_that_may_be_no_run_gets_a_caution(capsys):
    write("a,b", "{a},{b}", order=[20, *RUNS])
    joined()
    assert "If line 2 holds defaults" in cautions(capsys)


def test_part_of_a_parameters_value_in_a_files_name_is_no_id():
    write("a,b", "{a},{b}", name="runs/melt_{n}.25.npy")
    with pytest.raises(InputError, match="holds another row's a"):
        joined()


@pytest.mark.parametrize("name", ["runs/melt_{n}.250.npy", "runs/melt_{n}p25.npy"])
def test_a_decimal_id_is_joined_however_its_file_spells_it(name):
    write("id,a", "{a},{a}", name=name)
    assert joined()[1] == {n: n + 0.25 for n in RUNS}


def test_an_id_before_a_star_keeps_all_its_digits():
    write("id,a", "{n},{a}", order=range(8, 18), name="runs/r{n}_q0.5.npy", runs=range(8, 18))
    assert joined("runs/r{id}*.npy")[1] == {n: n + 0.25 for n in range(8, 18)}
