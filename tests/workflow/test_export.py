"""`scdc export`, against the layout that FACTS reads, sums done by hand, and `sha256sum`."""

import json
import shutil
import subprocess
import zipfile

import netCDF4
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from hpc_scdc import InputError
from hpc_scdc.cli import app
from hpc_scdc.report import style
from hpc_scdc.storage.formats import write_netcdf
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.exports.facts import FactsOptions, write_facts
from tests.tiny import copy_study

YEARS = np.array([2000.0, 2010, 2050, 2100])
RATES = np.arange(1.0, 51)
"""Each draw grows by its rate a year, and twice as fast under the second scenario."""


def exported(folder, name="mass", units="Gt", scenarios=("low", "high/x"), keys=None, file="greenland", **options):
    quantities = {name: keys or {"kind": "series"}, "thk": {"files": "{id}.nc", "times": "all"}}
    study = make_study({"output": "out", "quantities": quantities}, folder / f"{file}.toml")
    values = 7 + np.multiply.outer(np.outer([1, 2], RATES), YEARS - 2000)
    series = xr.DataArray(values, {"scenario": list(scenarios or "ab"), "draw": range(50), "time": YEARS})
    series = (series if scenarios else series.isel(scenario=0, drop=True)).assign_attrs(units=units)
    if keys and "regions" in keys:
        series = (series * xr.DataArray([1, 10], {"region": [3, 4]})).assign_attrs(units=units)
    # Another series has a time that this one lacks.
    predictions = series.reindex(time=[*YEARS, 2200.0]).to_dataset(name=name)
    write_netcdf(study.calibration_folder / "predictions.nc", "predictions", predictions)
    return write_facts(study, folder / "facts", FactsOptions(**options))


def rise(path):
    return xr.load_dataset(path)["sea_level_change"][..., 0]


def test_each_scenario_has_a_file_as_facts_reads_it_with_the_same_shuffled_draws(tmp_path):
    low, high = exported(tmp_path)
    assert [low.name, high.name] == ["scdc.main.low_GIS_globalsl.nc", "scdc.main.high-x_GIS_globalsl.nc"]
    with netCDF4.Dataset(high) as file:
        change = file["sea_level_change"]
        assert (file.data_model, change.dimensions) == ("NETCDF4", ("samples", "years", "locations"))
        assert (change.dtype, change.units, file["samples"].dtype, file["years"].dtype) == ("f4", "mm", "i8", "i4")
        assert [file[each][:].tolist() for each in ("locations", "lat", "lon")] == [[-1], [np.inf], [np.inf]]
        assert (file["samples"][:].tolist(), file["years"][:].tolist()) == (list(range(50)), YEARS.tolist())
        assert set(file.ncattrs()) == {"description", "history", "source", "scenario", "baseyear"}
        assert (file.scenario, file.baseyear) == ("high/x", 2005)
    last = rise(low).sel(years=2100).values
    assert np.sort(-last) == pytest.approx(95 * RATES / 362.5) and (np.diff(last) > 0).any()
    np.testing.assert_allclose(rise(high), 2 * rise(low), rtol=1e-6)


def test_the_years_and_the_number_of_samples_are_those_asked_for(tmp_path):
    options = {"base": 2020, "years": "2020:2060:20", "samples": 120, "id": "mine", "sheet": "wais", "scenario": "s"}
    (path,) = exported(tmp_path, "slr", "cm", scenarios=(), **options)
    assert path.name == "mine_WAIS_globalsl.nc" and rise(path).years.values.tolist() == [2020, 2040, 2060]
    rates, counts = np.unique(rise(path).sel(years=2040) / 200, return_counts=True)
    assert not rise(path).sel(years=2020).any() and rates == pytest.approx(RATES)
    assert (counts.sum(), set(counts)) == (120, {2, 3})


DERIVED = {"from": "thk", "operation": "sea_level", "bed": "bed.nc"}


@pytest.mark.parametrize(
    ("given", "millimetres"),
    [
        ({"name": "sea_level", "units": "m"}, 1000),
        ({"name": "q", "units": "cm SLE"}, 10),
        ({"name": "volume", "units": "km3"}, -0.917 / 362.5),
        ({"name": "mass", "units": "kg"}, -1e-12 / 362.5),
        ({"name": "mass_loss", "factor": 0.5}, 0.5),
        ({"name": "sea_level", "units": "m", "keys": DERIVED}, -1000),
        ({"name": "q", "units": "m", "keys": DERIVED | {"regions": "basins.nc"}, "region": "4"}, -10_000),
    ],
)
def test_units_become_mm_of_rise(tmp_path, given, millimetres):
    last = rise(exported(tmp_path, **given)[0]).sel(years=2100)
    assert float(last.mean()) == pytest.approx(95 * RATES.mean() * millimetres, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"name": "mass_loss"}, r"leaves open .* 0\.00275862 if the sea rises"),
        ({"keys": {"kind": "series", "variable": "discharge"}}, "leaves open"),
        ({"name": "vaf", "units": "m SLE"}, "leaves open"),
        ({"name": "front", "units": "m"}, "does not say that it is a sea level"),
        ({"name": "slr", "units": "m ice"}, "does not say"),
        ({"units": "Gt/yr"}, "does not say"),
        ({"name": "slr", "units": ""}, "has no units"),
        ({"factor": 0.0}, "converts nothing"),
        ({"quantity": "thk"}, "none of the study's series"),
        ({"file": "study"}, "give --sheet"),
        ({"sheet": "GrIS"}, "give --sheet"),
        ({"base": 1990}, "runs from 2000 to 2100"),
        ({"years": "2020:2150:10"}, "runs from 2000 to 2100"),
        ({"years": "2020"}, "FIRST:LAST:STEP"),
        ({"id": "../up"}, "part of a file's name"),
        ({"region": "3"}, "has no regions"),
        ({"scenario": "ssp585"}, "Remove --scenario"),
        ({"scenarios": ("a b", "a/b")}, "both be written"),
        ({"name": "q", "units": "m", "keys": DERIVED | {"regions": "basins.nc"}}, "one of 3, 4"),
    ],
)
def test_nothing_doubtful_is_guessed_or_written(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        exported(tmp_path, **given)
    assert not (tmp_path / "facts").exists()


def export(*words):
    return CliRunner().invoke(app, ["export", *map(str, words)], catch_exceptions=False).stdout


@pytest.mark.skipif(not shutil.which("sha256sum"), reason="sha256sum is not installed")
def test_the_archive_holds_the_study_its_results_and_checksums_of_its_inputs(finished_study, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "render", lambda draw: style.Picture(b"png", b"pdf"))
    study = copy_study(finished_study, tmp_path / "study")
    inputs = {path for path in study.parent.rglob("*") if path.is_file() and "out" not in path.parts} - {study}
    for words, message in (
        ((), "say what to export"),
        (("--archive", tmp_path / "a.tar"), "ends in .zip"),
        (("--archive", study / "a.zip"), "Check that path"),
        (("--archive", tmp_path / "a.zip", "--set", "calibration.particles=50"), "is out of date"),
        (("--facts", tmp_path), "forecasts no series"),
    ):
        with pytest.raises(InputError, match=message):
            export(study, *words)
    export(study, "--archive", tmp_path / "a.zip")
    zipfile.ZipFile(tmp_path / "a.zip").extractall(kept := tmp_path / "kept")
    checked = subprocess.run(["sha256sum", "-c", kept / "inputs.sha256"], cwd=study.parent, capture_output=True)
    assert set(checked.stdout.decode().splitlines()) == {f"{each.relative_to(study.parent)}: OK" for each in inputs}
    assert (kept / "study/study.toml").read_bytes() == study.read_bytes()
    for name in ("report.html", "comparison.tex", "calibrations/main/posterior.csv", "calibrations/main/fields.nc"):
        assert (kept / "results" / name).read_bytes() == (study.parent / "out" / name).read_bytes()
    main = json.loads((kept / "manifest.json").read_text())["calibrations"]["main"]
    assert (main["seed"], main["settings"]["calibration"]["particles"]) == (0, 100)
    assert main["steps"]["calibrate"]["versions"]["numpy"] == np.__version__

    for path in inputs:
        if path.suffix != ".csv":
            path.unlink()
    assert "no longer there" in export(study, "--archive", tmp_path / "a.zip")
    assert json.loads(zipfile.ZipFile(tmp_path / "a.zip").read("manifest.json"))["inputs_not_found"]
