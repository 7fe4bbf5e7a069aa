"""The Greenland tutorial word for word, on made-up files of the real layout; and the other's practice files."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

from hpc_scdc.study.presets import PRESETS
from tests.manual.pages import DOCS, blocks, commands, text, typed
from tests.tiny import SETTINGS

PAGE = "tutorials/greenland.md"
# In cm a year, for each unit of FICE. The record is of a FICE of 6 under RCP4.5.
RATES = {26: 0.01, 45: 0.02, 85: 0.04}


def write_downloads(parameters):
    """As the repository and IMBIE have them. Each run's sea level rises at a rate that FICE alone sets."""
    unit = qmc.LatinHypercube(len(parameters), rng=0).random(40)
    table = pd.DataFrame(
        {
            name: np.float64(keys["choices"])[(column * len(keys["choices"])).astype(int)]
            if "choices" in keys
            else keys["min"] + column * (keys["max"] - keys["min"])
            for (name, keys), column in zip(parameters.items(), unit.T, strict=True)
        }
    ).rename_axis("id")
    samples, response = (Path("pism-emulator/data", name) for name in ("samples", "response"))
    samples.mkdir(parents=True)
    response.mkdir()
    table.to_csv(samples / "lhs_samples_500.csv")
    for rcp, rate in RATES.items():
        for year in range(2009, 2101):
            rise = (rate * table["FICE"] * (year - 2009)).rename("limnsw(cm)")
            rise.drop(rcp // 10).to_csv(response / f"dgmsl_rcp_{rcp}_year_{year}.csv")
    elapsed = np.arange(1, 349) / 12
    record = {
        "Year": 1992 + elapsed - 1 / 12,
        "Cumulative mass balance (Gt)": -3625 * RATES[45] * 6 * elapsed,
        "Cumulative mass balance uncertainty (Gt)": 56 * np.sqrt(elapsed),
    }
    pd.DataFrame(record).to_csv("imbie_greenland_2021_Gt.csv", index=False)


def test_the_greenland_tutorial_leads_to_three_scenarios_and_facts_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = tomllib.loads(SETTINGS) | {"validation": {"proposals": 200, "particles": 40}}
    del small["observation"]
    monkeypatch.setitem(PRESETS, "default", small)
    study = "\n".join(blocks(PAGE, "toml"))
    write_downloads(tomllib.loads(study)["parameters"])
    joining, asking = blocks(PAGE, "python")
    exec(joining, {})
    Path("study.toml").write_text(study)
    for words in commands(PAGE):
        typed(words)
    exec(asking, found := {})

    assert Path("out/report_figures/forecast_sea_level.pdf").read_bytes().startswith(b"%PDF")
    assert float((found["high"] - found["low"]).median()) == pytest.approx((RATES[85] - RATES[26]) * 6 * 91, rel=0.05)
    for rcp, rate in RATES.items():
        file = f"facts/scdc.main.rcp{rcp}_GIS_globalsl.nc"
        assert file in text(PAGE)
        rise = xr.load_dataset(file).sea_level_change
        assert rise.years.values.tolist() == list(range(2020, 2101, 10))
        assert float(rise.sel(years=2100).median()) == pytest.approx(10 * rate * 6 * 91, rel=0.05)


def test_the_practice_files_are_understood_as_the_tutorial_shows(tmp_path, monkeypatch):
    page = "tutorials/own-ensemble.md"
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DOCS / "tutorials/make_example.py"), run_name="__main__")
    typed(commands(page)[0])
    study = Path("study.toml")
    study.write_text(study.read_text().partition("[quantities.thk]")[0] + blocks(page, "toml")[0])
    printed = typed(["check", "study.toml"])
    assert "Caution" not in printed
    assert set(blocks(page, "text")[1].splitlines()) <= set(printed.splitlines())
