"""`scdc init` finds outputs and observations of every kind, and says where it cannot tell."""

import gzip
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check, init
from tests.io.test_real_files import DATA
from tests.workflow.several import RUNS, YEARS, write_folder

STUDY = Path("study.toml")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "estimate_costs", lambda *_: [])
    return write_folder(tmp_path)


def drafted(*paths, **options):
    """The study that `init` writes, which `check` must accept."""
    STUDY.unlink(missing_ok=True)
    init.run(list(map(Path, paths)), STUDY, **options)
    check.run(study := load_study(STUDY))
    return study


def kinds(study):
    return {name: each.kind for name, each in study.quantities.items()}


def observed(study):
    return {each.name: (each.observation.file, each.observation.error) for each in study.observed}


def test_a_folder_of_every_kind():
    study = drafted()
    assert kinds(study) == {"thk": "map", "dhdt": "map", "volume": "series", "mass": "series"}
    assert (study.quantities["thk"].signed, study.quantities["dhdt"].signed) == (False, True)
    assert observed(study) == {"dhdt": ("altimetry.csv", "sigma"), "mass": ("gravimetry.csv", "5%")}


def test_one_map_keeps_the_shorthand_and_the_rest_is_offered():
    study = drafted("runs", table=Path("design.csv"))
    assert (study.ensemble.variable, study.quantities) == ("thk", {})
    STUDY.write_text(re.sub(r"(?m)^# (?=\[quantities|kind|files|variable|signed)", "", STUDY.read_text()))
    check.run(study := load_study(STUDY))
    assert [each.name for each in study.stated_quantities] == ["thk", "dhdt", "volume"]


def test_a_variable_with_negative_values_is_signed():
    study = drafted("runs", table=Path("design.csv"), variable="dhdt", observation=Path("altimetry.csv"))
    assert study.quantities["dhdt"].signed
    assert observed(study) == {"dhdt": ("altimetry.csv", "sigma")}


@pytest.mark.parametrize("layout", ["wide", "on its side", "a file a run", "netCDF"])
def test_series_are_found_in_every_layout(layout):
    wide = pd.read_csv("mass.csv").pivot(index="id", columns="year", values="mass (Gt)")
    Path("mass.csv").unlink()
    shutil.rmtree("runs")
    if layout == "a file a run":
        for run in range(RUNS):
            wide.loc[run].rename("mass").to_csv(f"ts_{run}.csv")
    elif layout == "netCDF":
        xr.DataArray(wide.values, {"run": wide.index.values, "time": YEARS}, name="mass").to_netcdf("all.nc")
    else:
        (wide if layout == "wide" else wide.T).to_csv("mass.csv")
    study = drafted()
    assert kinds(study) == {"mass": "series"}
    assert observed(study) == {"mass": ("gravimetry.csv", "5%")}


def test_an_observation_that_fits_two_quantities_is_only_offered(capsys):
    shutil.copy("mass.csv", "high.csv")
    paths = ("design.csv", "mass.csv", "high.csv", "gravimetry.csv")
    assert not drafted(*paths).observed
    assert "not clear which quantity gravimetry.csv observes" in capsys.readouterr().out
    assert STUDY.read_text().count('# file = "gravimetry.csv"') == 2
    study = drafted(*paths, overrides={"quantities.mass_high.observation.file": "gravimetry.csv"})
    assert (list(study.quantities), list(observed(study))) == (["mass", "mass_high"], ["mass_high"])


def test_outputs_are_not_told_from_parameters_by_chance():
    shutil.rmtree("runs")
    pd.read_csv("design.csv").eval("late = melt * slip").to_csv("design.csv", index=False)
    with pytest.raises(InputError, match=r"--quantity NAME \(melt, slip, peak, late\)"):
        drafted("design.csv")
    with pytest.raises(InputError, match=r"'peek' is not among the outputs.*peak"):
        drafted("design.csv", quantities=["peek"])
    study = drafted("design.csv", quantities=["peak"])
    assert (list(study.parameters), kinds(study)) == (["melt", "slip"], {"peak": "scalar"})
    assert re.search(r"(?ms)^# late = \{ min.*^# \[quantities.late\]", STUDY.read_text())


@pytest.mark.skipif(not DATA.is_dir(), reason="the real ensembles are not here")
def test_real_ensembles():
    study = drafted(DATA / "greenland_series")
    (mass,) = study.observed
    assert (len(study.parameters), len(study.quantities), mass.observation.cumulative) == (11, 2, True)
    assert mass.observation.error == "Cumulative mass balance uncertainty (Gt)"
    assert study.controls["scenario"].choices == ("rcp26", "rcp45", "rcp85")
    study = drafted(DATA / "greenland_meshes")
    assert (list(study.parameters), study.controls["model"].best) == ([f"x{n}" for n in range(1, 9)], "HOfine")
    study = drafted(DATA / "antarctica_scalars", quantities=["RCP85_2100"])
    assert (list(study.parameters), list(study.quantities)) == (["OCFAC", "CREVLIQ", "VCLIF", "BIAS"], ["RCP85_2100"])


def test_an_observed_series_is_found_under_a_legend_and_on_one_sheet_of_several():
    Path("new").mkdir()
    Path("new/design.csv").write_text("id,a\n" + "".join(f"{run},{run}.5\n" for run in range(20)))
    rows = (f"{run},{year},{run * (year - 2000) / 10}\n" for run in range(20) for year in range(2000, 2010))
    Path("new/runs.csv").write_text("id,year,rise (mm SLE)\n" + "".join(rows))
    legend = "HDR 1 TIME (year.decimal)\nHDR 2 Mass (Gigatonnes)\nHDR 3 1-sigma uncertainty (Gigatonnes)\n"
    Path("mass.txt.gz").write_bytes(gzip.compress(f"{legend}2002.5 -100 30\n2003.5 -400 30\n".encode()))
    found = drafted("new", observation=Path("mass.txt.gz")).quantities["rise"].observation
    assert (found.variable, found.error) == ("column B", "column C")
    with pd.ExcelWriter("book.xlsx") as book:
        for sheet, units in (("Mass", "Gt"), ("Level", "mm sea level")):
            pd.DataFrame({"Year": [2002, 2003], f"Change ({units})": [1, 2]}).to_excel(
                book, sheet_name=sheet, index=False
            )
    assert drafted("new", observation=Path("book.xlsx")).quantities["rise"].observation.sheet == "Level"
