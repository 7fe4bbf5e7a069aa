"""`scdc project`: how it joins outcomes to runs, and what it refuses."""

import json

import numpy as np
import pandas as pd
import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.steps import project
from tests.tiny import copy_study


@pytest.fixture
def study(finished_study, tmp_path):
    return load_study(copy_study(finished_study, tmp_path / "study"))


def projected(study, change):
    """The projection of the parameter table, as `change` alters it."""
    table = study.file.with_name("outcomes.csv")
    change(pd.read_csv(study.file.with_name("parameters.csv"))).to_csv(table, index=False)
    project.run(study, table)
    return json.loads((study.calibration_folder / "projection.json").read_text())


def test_the_observed_run_is_the_truth_and_is_never_fitted_to(study):
    found = projected(study, lambda rows: rows.assign(rise=rows.active0 + 100 * (rows.id == 0))[:50])
    assert (list(found["outcomes"]), found["runs"], found["warnings"]) == (["rise"], 49, [])
    rise = found["outcomes"]["rise"]
    assert rise["truth"] > 100
    draws = pd.read_csv(study.calibration_folder / "posterior.csv")
    assert rise["posterior"]["mean"] == pytest.approx(draws.active0.mean(), abs=0.01)
    # The table is remembered, and watched.
    assert project.plan(study).state() == "done"
    study.file.with_name("outcomes.csv").write_text("id,rise\n")
    assert project.plan(study).changes() == ["the table"]


def test_an_outcome_that_the_parameters_do_not_explain_keeps_its_spread(study):
    noise = np.random.default_rng(0).standard_normal(60)
    found = projected(study, lambda rows: rows.assign(rise=noise))
    assert found["warnings"][0]["code"] == "outcome_poorly_predicted"
    assert found["outcomes"]["rise"]["posterior"]["sd"] == pytest.approx(noise.std(), rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows, "no varying numbers but the parameters"),
        (lambda rows: rows.assign(id=rows.id + 1000, rise=rows.active0), "only 0 of its rows"),
        (lambda rows: rows.assign(rise=rows.active0).drop(columns="id")[1:], "has no ids"),
        (lambda rows: rows.assign(rise=rows.active0.where(rows.id != 5)), r"line 7 \(id 5\): rise is empty"),
        (lambda rows: rows.assign(rise=2.5 + (rows.id == 0)), "rise is the same in every run"),
    ],
)
def test_a_table_that_cannot_be_joined_is_refused(study, change, message):
    with pytest.raises(InputError, match=f"outcomes.csv.*{message}"):
        projected(study, change)


def test_the_outcomes_come_from_the_sheet_that_is_named(study):
    rows, table = pd.read_csv(study.file.with_name("parameters.csv")), study.file.with_name("outcomes.xlsx")
    with pd.ExcelWriter(table) as book:
        for name in ("low", "high"):
            rows.assign(**{name: rows.active0}).to_excel(book, sheet_name=name, index=False)
    project.run(load_study(study.file, {"projection.sheet": "high"}), table)
    assert list(json.loads((study.calibration_folder / "projection.json").read_text())["outcomes"]) == ["high"]


def test_it_needs_a_posterior_and_a_table(trained_study, study):
    with pytest.raises(InputError, match="Run `scdc calibrate`"):
        project.run(load_study(trained_study))
    with pytest.raises(InputError, match="names no table of outcomes"):
        project.run(study)
