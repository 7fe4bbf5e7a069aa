"""`scdc init` proposes controls, and offers a map's times."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import init
from hpc_scdc.workflow.steps.ingest import prepare
from tests.workflow.test_ingest import run_data
from tests.workflow.test_ingest_controls import write_series

STUDY = Path("study.toml")
SETS = {"a": np.arange(6) + 0.5, "b": np.arange(6) ** 2 + 0.25}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drafted(table, **options):
    pd.DataFrame(table).to_csv("design.csv", index_label="id")
    STUDY.unlink(missing_ok=True)
    init.run([], STUDY, **options)
    prepare(study := load_study(STUDY))
    return study


def twice(**columns):
    return {name: np.tile(values, 2) for name, values in SETS.items()} | {
        k: np.repeat(v, 6) for k, v in columns.items()
    }


def test_files_that_differ_in_a_scenario_are_one_quantity(tmp_path):
    for label in ("ssp585", "ssp126"):
        write_series(tmp_path, label, range(6), [2000, 2010, 2020], 1)
    Path("gauge.csv").write_text("year,level\n2000,0\n2010,4\n")
    study = drafted(SETS)
    assert (study.quantities["level"].files, list(study.controls)) == ("level_{scenario}.csv", ["scenario"])
    assert [each.name for each in study.observed] == ["level ssp126"]
    assert not drafted(SETS, quantities=["level_ssp585"]).controls


def test_folders_of_two_meshes_are_a_fidelity_even_if_one_has_more_runs():
    for label, runs, cells in (("8km", 4, 1), ("16km", 6, 2)):
        Path(label).mkdir()
        for run in range(runs):
            run_data(run).coarsen(x=cells, y=cells).mean().to_netcdf(f"{label}/run_{run}.nc")
    study = drafted(SETS)
    assert (study.quantities["thk"].files, study.controls["mesh"].best) == ("{mesh}/run_{id}.nc", "8km")
    assert '# times = "all"' in STUDY.read_text()


def test_a_column_along_which_rows_repeat_is_a_control_and_their_cost_no_parameter():
    for run in range(12):
        run_data(run, (0, 100)).to_netcdf(f"run_{run}.nc")
    study = drafted(twice(solver=["stokes", "ssa"], cpu_hours=[30, 2]))
    assert study.controls["solver"].model_dump() == {
        "choices": ("ssa", "stokes"),
        "best": "stokes",
        "cost": (2, 30),
        "affects": None,
    }
    assert list(study.parameters) == ["a", "b"] and "times" not in STUDY.read_text()
    assert drafted(twice(forcing=["wet", "dry"]), overrides={"observation.run": 0}).observation.under == {
        "forcing": "dry"
    }
    assert not drafted(twice(law=["budd", "weertman"]) | {"a": np.arange(12) + 0.5}).controls
    assert not drafted(twice(law=["p", "q"]), overrides={"parameters.law.choices": ["p", "q"]}).controls


def test_a_choice_of_a_factorial_or_a_saltelli_design_stays_a_parameter():
    for run in range(40):
        run_data(run, (0, 100)).to_netcdf(f"run_{run}.nc")
    levels = pd.MultiIndex.from_product([[0.5, 1.5, 2.5], [0.1, 0.2, 0.4], ["p", "q"]], names=["a", "b", "law"])
    assert not drafted(levels.to_frame(index=False)).controls
    first, second = np.random.default_rng(0).random((2, 8, 3))
    first[:, 2], second[:, 2] = np.arange(8) % 2, 1 - np.arange(8) % 2
    rows = [
        np.where(swapped, b, a)
        for a, b in zip(first, second, strict=True)
        for swapped in np.r_[np.eye(4, 3), [[1] * 3]]
    ]
    assert not drafted(pd.DataFrame(rows, columns=["a", "b", "law"]).replace({"law": {0: "p", 1: "q"}})).controls
