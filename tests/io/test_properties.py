"""However a table, a series or a map is saved, it reads back the same; and damage never gives a traceback."""

import csv
import io
from contextlib import suppress

import h5py
import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.times import Steps, find_step
from hpc_scdc.io.series.points import read_points
from hpc_scdc.io.series.runs import read_run_values
from hpc_scdc.io.tables.table import read_table
from hpc_scdc.io.times.clock import Clock
from hpc_scdc.io.units import conversion_factor
from hpc_scdc.study import load_study
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.observation import ObservationSettings
from hpc_scdc.study.quantities import SeriesQuantity

SEEDS = st.integers(0, 2**32 - 1)
IDS = [3, 0, 4, 1, 2]


def seeded(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")
    (folder / "design.csv").write_text("id,a\n" + "".join(f"{n},{n}.5\n" for n in range(5)))
    return folder


@st.composite
def savers(draw):
    """A function that writes a header and rows, in one of the ways that people do."""
    delimiter, decimal = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,", ",,", "x."]))
    title = draw(st.sampled_from([[], [["Ensemble für März"]], [["# second try"], []], [["Runs of 3 May 2024"], []]]))
    case, blank = draw(st.sampled_from([str, str.upper, str.title])), draw(st.integers(0, 9))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    newline, form = draw(st.sampled_from(["\n", "\r\n", "\r"])), draw(st.sampled_from(["{!r}", "{:.16E}"]))
    quoting, last = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])), draw(st.booleans())

    def save(path, header, rows):
        table = [*title, [case(name) for name in header], *rows[:blank], [], *rows[blank:]]
        if delimiter == "x":
            book = openpyxl.Workbook()
            for row in table:
                book.active.append(row)
            return book.save(path)
        text = io.StringIO()
        writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline)
        for row in table:
            if len(row) == 1:
                text.write(row[0] + newline)
            else:
                writer.writerow(form.format(c).replace(".", decimal) if type(c) is float else c for c in row)
        return path.write_bytes((text.getvalue() if last else text.getvalue().rstrip()).encode(encoding))

    return save


def numbers(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * 10.0 ** rng.integers(-8, 9)


@seeded(100)
@given(savers(), SEEDS, st.sampled_from(["id", "member", "Run No.", "Lauf"]), st.integers(0, 2))
def test_a_table_reads_back_the_same(folder, save, seed, name, place):
    values = numbers(seed, 5, 2)
    header, *rows = (
        [*row[:place], own, *row[place:]] for own, row in zip([name, *IDS], [["a", "b"], *values.tolist()], strict=True)
    )
    save(folder / "table", header, rows)
    table = read_table(folder / "table")
    assert (table.ids, [name.lower() for name in table.names]) == (list(map(str, IDS)), ["a", "b"])
    np.testing.assert_allclose(table.values, values, rtol=1e-15)


def series(folder):
    table = read_table(folder / "design.csv")
    return read_run_values(folder, "mass", SeriesQuantity(kind="series", files="series"), table, EnsembleSettings())


@seeded(100)
@given(
    savers(),
    SEEDS,
    st.sampled_from(["long", "wide", "side"]),
    st.sampled_from(["{}", "{}-01-01", "01.01.{}", "1 Jan {}"]),
)
def test_a_series_reads_back_the_same(folder, save, seed, layout, date):
    values, times = numbers(seed, 5, 3).tolist(), [date.format(year) for year in (1999, 2000, 2001)]
    header, rows = {
        "long": (["id", "time", "mass"], [[n, times[t], values[n][t]] for n in IDS for t in range(3)]),
        "wide": (["id", *times], [[n, *values[n]] for n in IDS]),
        "side": (["time", *map(str, IDS)], [[times[t], *(values[n][t] for n in IDS)] for t in range(3)]),
    }[layout]
    save(folder / "series", header, rows)
    found = series(folder)
    assert found.time.tolist() == [1999, 2000, 2001]
    np.testing.assert_allclose(found.values, values, rtol=1e-15)


GRID = Grid(np.arange(3) * 1e5, np.arange(4) * 1e5, "m")


def points(folder):
    return read_points(folder / "points", ObservationSettings(file="points"), "thk", "m", GRID)


@seeded(40)
@given(savers(), SEEDS, st.permutations(range(3)))
def test_points_read_back_the_same(folder, save, seed, order):
    rows = np.c_[np.random.default_rng(seed).uniform(5e4, 2e5, (6, 2)), numbers(seed, 6)]
    save(folder / "points", np.array(["y", "x", "thk"])[order].tolist(), rows[:, order].tolist())
    found = points(folder)
    np.testing.assert_allclose(np.c_[found.places, found.values], rows, rtol=1e-15)


def read_map(path):
    with open_container(path) as container:
        field = StoredMap(container, EnsembleSettings(variable="thk", missing="unknown"), "ensemble")
        return field.reader()(), field.grid


def save_map(path, data, container, encoding):
    if container.startswith("zarr"):
        data.to_zarr(path, zarr_format=int(container[-1]), consolidated=False, encoding={"thk": encoding})
    elif container.startswith("NETCDF"):
        data.to_netcdf(path, format=container, engine="netcdf4", encoding={"thk": encoding})
    elif container == "npz":
        with path.open("wb") as file:
            np.savez(file, **{name: each.values for name, each in data.variables.items()})
    else:
        data.thk.encoding = encoding
        with h5py.File(path, "w") as file:
            for name, each in data.variables.items():
                packed = xr.conventions.encode_cf_variable(each)
                file.create_dataset(name, data=packed.values).attrs.update(packed.attrs)


@seeded(60)
@given(
    seed=SEEDS,
    container=st.sampled_from(["NETCDF3_CLASSIC", "NETCDF4", "zarr2", "zarr3", "hdf5", "npz"]),
    encoding=st.sampled_from(
        [
            {},
            {"dtype": "f4", "_FillValue": 0.0},
            {"dtype": "f4", "_FillValue": None, "missing_value": 1e20},
            {"dtype": "i2", "_FillValue": 0},
            {"dtype": "i2", "_FillValue": 32767, "scale_factor": 0.5, "add_offset": 2000.0},
        ]
    ),
    steps=st.tuples(*[st.sampled_from([1, -1])] * 2),
    order=st.permutations("yx"),
)
@example(seed=1, container="zarr2", encoding={"_FillValue": 0.0}, steps=(1, 1), order="yx")
def test_a_map_reads_back_the_same(tmp_path_factory, seed, container, encoding, steps, order):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((3, 4)) < 0.3, np.nan, rng.integers(1, 4000, (3, 4)))
    data = GRID.dataset({"thk": (("y", "x"), values, {})})
    data = data.isel(y=slice(None, None, steps[0]), x=slice(None, None, steps[1])).transpose(*order)
    save_map(path := tmp_path_factory.mktemp("map") / "run", data, container, dict(encoding))
    found, grid = read_map(path)
    np.testing.assert_array_equal(found, values)
    assert grid == GRID


@st.composite
def damage(draw):
    """A function that cuts bytes short, or changes, drops or adds one; it also gives the place."""
    how, share = draw(st.sampled_from(["cut", "change", "drop", "add"])), draw(st.integers(0, 999)) / 1000
    byte = draw(st.sampled_from([bytes([each]) for each in b'\0\xff\x80\n\r\t ,;.-"#%e019x[{\\']))

    def damaged(content):
        place = int(share * len(content))
        rest = {"cut": b"", "change": byte + content[place + 1 :], "drop": content[place + 1 :]}
        return content[:place] + rest.get(how, byte + content[place:]), place

    return damaged


def untouched(content, place):
    """The rows of values, from 0, but those on either side of the place."""
    lines = {content[:end].count(b"\n") - 1 for end in (place, place + 1)}
    return [row for row in range(content.count(b"\n") - 1) if row not in lines]


VALUES = [[n + 0.25, 9.5 - n * n, 3.5 * n + 20] for n in range(5)]
ROWS = "".join(f"{n},{a},{b},{c}\n" for n, (a, b, c) in enumerate(VALUES))


@seeded(300)
@given(damage(), st.sampled_from([b",", b";", b"\t", b" "]))
def test_damage_to_a_table_changes_no_other_row(folder, damaged, delimiter):
    whole = f"id,a,b,c\n{ROWS}".encode().replace(b",", delimiter)
    content, place = damaged(whole)
    (folder / "table").write_bytes(content)
    with suppress(InputError):
        table = read_table(folder / "table", ["a", "b", "c"])
        found = dict(zip(table.ids, table.values.tolist(), strict=True))
        for row in untouched(whole, place):
            assert found.get(str(row)) == VALUES[row] or len(content) == place <= whole.index(
                str(VALUES[row][0]).encode()
            )


@seeded(200)
@given(damage())
def test_damage_to_a_series_changes_no_other_run(folder, damaged):
    header = b"id,2000,2001,2002\n"
    content, place = damaged(ROWS.encode())
    (folder / "series").write_bytes(header + content)
    with suppress(InputError):
        found = series(folder)
        for row in set(untouched(header + ROWS.encode(), len(header) + place)) & set(found.rows):
            assert found.values[found.rows.tolist().index(row)].tolist() == VALUES[row]


@seeded(100)
@given(damage())
def test_damage_to_points_changes_at_most_two_of_them(folder, damaged):
    rows = [(50_000.0 + 9000 * n, 60_000.5 * n, 7.5 + n) for n in range(5)]
    (folder / "points").write_bytes(
        damaged(("y,x,thk\n" + "".join("{},{},{}\n".format(*row) for row in rows)).encode())[0]
    )
    with suppress(InputError):
        found = points(folder)
        assert len(set(map(tuple, np.c_[found.places, found.values].tolist())) - set(rows)) <= 2


@pytest.mark.parametrize("ending", ["2.50", "2.5000E", "2.5000E-0"])
def test_a_table_that_stops_within_a_number_is_refused(folder, ending):
    (folder / "table").write_text("id,a\n" + "".join(f"{n},{n}.5000E-05\n" for n in range(4)) + f"4,{ending}")
    with pytest.raises(InputError, match="line 6: the file seems cut short"):
        read_table(folder / "table")


@pytest.fixture(scope="module")
def binaries(folder):
    data = GRID.dataset({"thk": (("y", "x"), np.arange(12.0).reshape(3, 4), {})})
    kinds = ("NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "npz")
    for kind in kinds:
        save_map(folder / kind, data, kind, {})
    np.save(folder / "npy.npy", data.thk.values)
    return [(folder / kind).read_bytes() for kind in (*kinds, "npy.npy")]


@seeded(200)
@given(st.integers(0, 3), st.integers(0, 999))
def test_a_map_that_is_cut_short_is_refused_or_whole(folder, binaries, kind, share):
    (folder / "map").write_bytes(binaries[kind][: share * len(binaries[kind]) // 1000])
    with suppress(InputError):
        assert read_map(folder / "map")[0].ravel().tolist() == list(range(12))


@seeded(300)
@given(st.integers(0, 3), damage())
def test_a_damaged_map_gives_a_map_or_a_message(folder, binaries, kind, damaged):
    (folder / "map").write_bytes(damaged(binaries[kind])[0])
    with suppress(InputError):
        values, grid = read_map(folder / "map")
        assert values.shape == grid.shape


@seeded(150)
@given(damage())
def test_a_damaged_study_keeps_its_other_keys_or_gives_a_message(folder, damaged):
    head = b'output = "out"\nseed = 7\n'
    tail = b'[ensemble]\nfiles = "runs\\r{id}.nc"\ntime = 2100-01-01\n[parameters]\na.b = { min = 1, max = 2e3 }\n'
    (folder / "study.toml").write_bytes(head + damaged(tail)[0])
    with suppress(InputError):
        assert load_study(folder / "study.toml").seed == 7


WORDS = st.lists(
    st.sampled_from([*"m/ .-^*(1)09e:T", "km", "yr", "ice", "10^", "days", " since ", "2100", "-01"]), max_size=8
).map("".join)


@seeded(300)
@given(WORDS, WORDS)
def test_any_units_or_date_give_an_answer_or_a_message(first, second):
    there, back = conversion_factor(first, second), conversion_factor(second, first)
    assert there is back is None or there * back == pytest.approx(1)
    for units in (first, f"days since {first}"):
        with suppress(InputError):
            assert find_step(Steps(np.arange(3.0), 0.01, None), Clock(units, ""), second, "a.nc", "ensemble") in range(
                3
            )
