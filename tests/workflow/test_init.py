"""`scdc init` writes a study that `scdc check` understands."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check, init
from hpc_scdc.workflow.costs.memory import Size
from hpc_scdc.workflow.costs.seconds import estimate_costs

ICE = np.zeros((8, 6))
ICE[6:] = 1000


def write_map(path, name="thk"):
    path.parent.mkdir(parents=True, exist_ok=True)
    coords = {axis: (axis, np.arange(size) * 5.0, {"units": "km"}) for axis, size in (("y", 8), ("x", 6))}
    xr.Dataset({name: (("y", "x"), ICE, {"units": "m"}), "bed": (("y", "x"), -ICE)}, coords).to_netcdf(path)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "design.csv").write_text("id;ice.E;C (Pa/m)\n0;1,0123;1e-9\n1;2,5;1e-7\n2;3,987;1e-5\n")
    return tmp_path


def test_runs_that_are_not_uniform_are_told_of(folder, capsys):
    rng = np.random.default_rng(0)
    table = {"even": rng.random(200), "bell": rng.normal(10, 1, 200), "levels": np.resize([0.1, 0.25, 0.9], 200)}
    pd.DataFrame(table | {"rise": rng.random(200)}).rename_axis("id").to_csv("design.csv")
    init.run([], Path("study.toml"), quantities=["rise"])
    assert "not spread evenly over bell, but" in capsys.readouterr().out
    assert re.findall(r"(\w+) = .*unlike the runs", Path("study.toml").read_text()) == ["bell"]


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("runs/g1000m_v2_id_{0}_0_50.nc", "runs/g1000m_v2_id_{id}_0_50.nc"),
        ("run{0:03}/out_{0:03}.nc", "run{id}/out_{id}.nc"),
        ("runs/{0}/job{1}.nc", "runs/{id}/job*.nc"),
    ],
)
def test_the_pattern_is_found(folder, name, pattern):
    for number in range(3):
        write_map(folder / name.format(number, 905 - number))
    init.run([], Path("study.toml"))
    assert load_study("study.toml").ensemble.files == pattern


def test_two_files_a_run_are_not_guessed_between(folder):
    for number in range(3):
        write_map(folder / f"{number}/start.nc")
        write_map(folder / f"{number}/end.nc")
    with pytest.raises(InputError, match=r"could be any of \{id\}/end\.nc, \{id\}/start\.nc"):
        init.run([], Path("study.toml"))
    init.run([Path("{id}/end.nc")], Path("study.toml"))
    assert load_study("study.toml").ensemble.files == "{id}/end.nc"


@pytest.fixture
def study(folder):
    for number in range(3):
        write_map(folder / f"runs/{number}.nc")
    write_map(folder / "bedmap.nc", "ice_thickness")
    init.run([Path("runs")], Path("study.toml"), observation=Path("bedmap.nc"))
    return load_study("study.toml")


def test_the_study_says_what_was_found_and_is_never_overwritten(study):
    assert (study.ensemble.variable, study.observation.variable) == ("thk", "ice_thickness")
    assert {name: (p.min, p.max, p.scale) for name, p in study.parameters.items()} == {
        "ice.E": (1.01, 3.99, "linear"),
        "C (Pa/m)": (1e-9, 1e-5, "log"),
    }
    with pytest.raises(InputError, match="exists already"):
        init.run([Path("runs")], Path("study.toml"))


def test_check_shows_what_was_understood_and_changes_nothing(study, folder, capsys):
    before = sorted(folder.rglob("*"))
    capsys.readouterr()
    check.run(study)
    printed = capsys.readouterr().out
    assert sorted(folder.rglob("*")) == before
    for fact in (
        "3 for the 3 rows",
        "8 x 6 cells",
        "5 x 5 km",
        "75% of the cells are zero",
        "log-uniform",
        "train: ",
    ):
        assert fact in printed
    drawing = [line for line in printed.splitlines() if line.startswith("|")]
    assert (set(drawing[0]), set(drawing[-1])) == (set("|@ "), set("| "))
    check.run(study, folder / "maps.png")
    assert (folder / "maps.png").read_bytes().startswith(b"\x89PNG")


def test_check_estimates_memory_and_says_when_the_machine_is_too_small(study, monkeypatch):
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": 2**20, "SC_PAGE_SIZE": 4096}.get)
    small, large = (" ".join(estimate_costs(study, [Size((side, side), 100)], 2)) for side in (50, 4000))
    assert "has only" not in small
    assert "has only 4 GB. Set ensemble.coarsen" in large
    # The 100 runs alone are 6.4 GB, and a calibration holds them.
    assert float(re.search(r"calibrate: .*?, in ([\d.]+) GB", large)[1]) > 6.4


def test_check_refuses_what_ingest_would(study, folder):
    (folder / "runs/1.nc").write_bytes(b"")
    with pytest.raises(InputError, match=r"run 1: .*empty"):
        check.run(study)


def test_choices_are_proposed_but_factorial_levels_stay_continuous(folder, capsys):
    columns = {
        "law": ["power", 'a "b"', "none"] * 4,
        "wet": ["TRUE", "FALSE"] * 6,
        "flag": [0, 0, 1] * 4,
        "gcm": [1, 2, 3.0, 4] * 3,
        "melt": [0.1, 1, 3, 10] * 3,
        "tau": [1, 3, 10] * 4,
        "note": [f"job {letter}" for letter in "abcdefghijkl"],
    }
    pd.DataFrame(columns).to_csv("design.csv", index_label="id")
    for number in range(12):
        write_map(folder / f"runs/{number}.nc")
    init.run([Path("runs")], Path("study.toml"))
    study = load_study("study.toml")
    found = {name: p.choices for name, p in study.parameters.items()}
    labels = {"law": ('a "b"', "none", "power"), "wet": (False, True), "flag": (0, 1), "gcm": (1, 2, 3, 4)}
    assert repr(found) == repr(labels | {"melt": None, "tau": None})
    assert re.search(r"gcm = .*# .*\{ min = 1, max = 4 \}", Path("study.toml").read_text())
    assert "text column 'note' is left out" in capsys.readouterr().out
