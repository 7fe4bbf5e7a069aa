"""A tiny study with a text choice and a normal prior, from arrays to the report."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_scdc
from hpc_scdc.report.page import page
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import emulate
from hpc_scdc.workflow.standing import standing
from hpc_scdc.workflow.steps import simulate
from hpc_scdc.workflow.steps.report import gather
from tests.tiny import SETTINGS

Y, X = np.mgrid[-1:1:12j, -1:1:10j]
# The middle label's field does not lie between the others'.
TILTS = {"coulomb": -0.2, "<b>$power$": 0.6, "=budd": 0.1}
PARAMETERS = {
    "height": {"min": 1000, "max": 3000, "prior": {"distribution": "norm", "loc": 2000, "scale": 500}, "units": "m"},
    "law": {"choices": list(TILTS), "weights": [2, 1, 1]},
}


def dome(values, rng=None):
    return values["height"] * np.clip(1.5 - X**2 - Y**2, 0, None) * (1 + TILTS[values["law"]] * X)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    table = pd.DataFrame({"height": np.linspace(1000, 3000, 60), "law": list(TILTS) * 20})
    folder, fields = tmp_path_factory.mktemp("priors"), [dome(row) for _, row in table.iterrows()]
    overrides = tomllib.loads(SETTINGS) | {"parameters": PARAMETERS, "observation": {"run": 31, "error": "5%"}}
    study = hpc_scdc.create_study(folder, fields, table, overrides=overrides | {"projection.table": "rise.csv"})
    (table.height / 1000 + table.law.map(TILTS)).rename("rise").to_csv(folder / "rise.csv", index_label="id")
    for step in ("ingest", "train", "evaluate", "calibrate", "validate", "project", "report"):
        hpc_scdc.run(study, step)
    return load_study(study)


def test_the_emulator_takes_labels(study, tmp_path):
    emulator, rows = hpc_scdc.load_emulator(study.folder), [{"height": 2100, "law": law} for law in TILTS]
    fields = emulator.draw(pd.DataFrame(rows), draws=4).mean("draw")
    assert np.abs(fields - np.stack([dome(row) for row in rows])).mean() < 30
    with pytest.raises(hpc_scdc.InputError, match=r"law is '1' in row 1.*'coulomb'"):
        emulator.draw({"height": 2100, "law": 1})
    emulate.run(study, study.calibration_folder / "next_runs.csv", tmp_path / "next.nc", 1)
    assert json.loads(xr.load_dataset(tmp_path / "next.nc").parameters.choices) == {"law": list(TILTS)}


def test_the_results_name_the_true_label(study):
    posterior, true = hpc_scdc.load_posterior(study.folder), "<b>$power$"
    law = posterior.summary["parameters"]["law"]
    assert (law["truth"], law["most_likely"]) == (true, true)
    assert [choice["prior"] for choice in law["choices"]] == [0.5, 0.25, 0.25]
    assert (posterior.draws.law == true).mean() == law["choices"][1]["posterior"] > 0.9
    for name in ("posterior.csv", "next_runs.csv"):
        assert pd.read_csv(study.calibration_folder / name).law.mode()[0] == true
    text = (study.folder / "report.html").read_text()
    assert "most likely &lt;b&gt;$power$" in text and true not in text
    assert "norm(loc=2000, scale=500)" in text


def test_the_report_shows_the_errors_of_an_intervals_ends(study):
    results = gather(study, standing(study))
    errors = {"50": [1.234, 2.0], "80": [3.0, 4.0], "90": [5.678, 0.0]}
    results.calibration.summary["parameters"]["height"]["interval_errors"] = errors
    assert re.findall("<small>&plusmn;(.*?), &plusmn;(.*?)<", page(results, {}, "")) == [("1.2", "2"), ("5.7", "0")]


def test_files_that_the_first_release_would_misread_have_a_later_version(study):
    marks = [
        json.loads((study.folder / name).read_text()) for name in ("ensemble.zarr/.zattrs", "emulator/emulator.json")
    ]
    marks.append(xr.load_dataset(study.calibration_folder / "posterior.nc", group="posterior").attrs)
    assert min(mark["format_version"] for mark in marks) > 1


@pytest.mark.parametrize("change", [{"parameters.height.prior.loc": 2500}, {"parameters.law.weights": [1, 1, 1]}])
def test_another_prior_needs_no_new_runs_or_emulator(study, change):
    stale = [step.name for step in standing(load_study(study.file, change)) if step.state != "done"]
    assert stale == ["calibrate", "validate", "project"]
    own = {"simulator.command": ["model"]}
    before, after = (simulate.plan(load_study(study.file, own | more)).settings for more in ({}, change))
    assert before == after


def test_a_function_is_given_the_label_itself():
    tiny = tomllib.loads(SETTINGS)
    overrides = {
        f"{section}.{key}": value for section in ("calibration", "siamese") for key, value in tiny[section].items()
    }
    found = hpc_scdc.calibrate_function(dome, PARAMETERS, dome({"height": 2200, "law": "=budd"}), 60, overrides)
    assert (found.draws.law == "=budd").mean() > 0.9
