"""`scdc simulate` under controls, and the built-in simulator's history."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.parallel import clusters
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.simulators.design import append_design, extend_design
from hpc_scdc.study.controls import Control
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.steps import ingest, simulate
from tests.workflow.test_simulate import study_of, table

SPACE = ParameterSpace((Parameter("a", 0, 1), Parameter("b", 0.1, 10, "log")))
CONTROLS = {
    "scenario": Control(choices=("low", "high")),
    "mesh": Control(choices=("coarse", "fine"), best="fine", cost=(1, 5)),
}
SMALL = {"runs": 2, "shape": [24, 16]}


@pytest.fixture(autouse=True)
def no_workers(monkeypatch):
    monkeypatch.setattr(clusters, "dask_workers", lambda *_: nullcontext())
    monkeypatch.setattr(clusters, "completed", lambda _, function, items: ((each, function(each)) for each in items))


@pytest.mark.parametrize(("runs", "fine", "coarse"), [(240, 20, 100), (60, 8, 22), (12, 3, 3)])
def test_levels_share_the_cost_and_are_nested_hypercubes(tmp_path, runs, fine, coarse):
    design = extend_design(tmp_path / "design.csv", SPACE, runs, 0, CONTROLS)
    sets = {key: set(rows.a) for key, rows in design.groupby(["mesh", "scenario"])}
    assert design.index.tolist() == list(range(runs))
    assert (len(sets["fine", "low"]), len(sets["coarse", "low"])) == (fine, coarse)
    assert sets["fine", "low"] == sets["fine", "high"] <= sets["coarse", "low"] == sets["coarse", "high"]
    assert sorted(int(a * fine) for a in sets["fine", "low"]) == list(range(fine))


def test_a_design_grows_without_changing_and_an_added_run_joins_its_set(tmp_path):
    path = tmp_path / "design.csv"
    first = extend_design(path, SPACE, 61, 0, CONTROLS)
    theta = SPACE.to_unit(first[["a", "b"]].to_numpy()[[50]]).astype(np.float32).astype(float)
    append_design(path, SPACE, np.vstack([theta, [0.5, 0.5]]), CONTROLS, [{"mesh": "fine", "scenario": "low"}] * 2)
    grown = extend_design(path, SPACE, 87, 0, CONTROLS)
    assert grown.iloc[:61].to_dict() == first.to_dict()
    assert grown.loc[61].tolist() == [first.a[50], first.b[50], "low", "fine"]
    assert grown.loc[62].tolist() == [0.5, pytest.approx(1), "low", "fine"]
    assert grown.mesh[63:].value_counts().to_dict() == {"coarse": 20, "fine": 4}


def test_the_first_set_takes_stated_values_under_every_setting(tmp_path):
    drawn = extend_design(tmp_path / "drawn.csv", SPACE, 60, 0, CONTROLS)
    stated = extend_design(tmp_path / "stated.csv", SPACE, 60, 0, CONTROLS, {"a": 0.25})
    assert stated.a[:4].tolist() == [0.25] * 4 and len(stated[:4].drop_duplicates()) == 4
    assert stated.b.equals(drawn.b) and stated[4:].equals(drawn[4:])
    grown = extend_design(tmp_path / "stated.csv", SPACE, 120, 0, CONTROLS, {"a": 0.25})
    assert (grown.a == 0.25).sum() == 4


def test_a_first_run_is_made_as_stated_and_what_it_cannot_take_is_told(tmp_path, capsys):
    def study(**first):
        simulator = {"runs": 2, "first_run": first, "command": ["sh", "-c", "echo {melt} > output.nc"]}
        return study_of(tmp_path, simulator, parameters={"melt": {"min": 1, "max": 2}})

    simulate.run(made := study(melt=1.25))
    assert (made.simulations_folder / "runs/run_0.nc").read_text().strip() == "1.25"
    assert simulate.plan(study(melt=1.5)).state() != "done"
    with pytest.raises(InputError, match="names `mlet`, which is no parameter"):
        simulate.run(study(mlet=1.25))
    simulate.run(made := study(melt=3))
    assert "first_run is not used for melt" in "".join(capsys.readouterr())
    assert table(made, "parameters.csv")["melt"].between(1, 2).all()


def test_a_command_gets_each_control_like_a_parameter(tmp_path):
    simulator = {"runs": 2, "command": ["sh", "-c", "echo {scenario} {cells} > output.nc"]}
    controls = {"scenario": {"choices": ["low", "-x"]}, "cells": {"choices": [21]}}
    study = study_of(tmp_path, simulator, parameters={"melt": {"min": 1, "max": 2}}, controls=controls)
    simulate.run(study)
    melt = table(study, "parameters.csv")["melt"]
    assert (study.simulations_folder / "runs/run_0.nc").read_text() == "low 21\n"
    given = json.loads((study.simulations_folder / "work/run_1/parameters.json").read_text())
    assert given == {"melt": pytest.approx(melt[0]), "scenario": "-x", "cells": 21}


def test_the_built_in_simulator_knows_scenarios_and_meshes(tmp_path):
    controls = {"scenario": {"choices": [1, 8]}, "mesh": {"choices": [2, 1], "best": 1}}
    quantities = {"history": {"times": "all"}}
    study = study_of(tmp_path, SMALL | {"runs": 4, "ocean_noise": 0.5}, controls=controls, quantities=quantities)
    simulate.run(study)
    ingest.run(study)
    maps = {name: each.read([0])[0] for name, each in Ensemble.open(study.ensemble_store).arrays.items()}
    assert (maps["history 1 1"].shape, maps["history 8 2"].shape) == ((25, 24, 16), (25, 12, 8))
    np.testing.assert_array_equal(maps["history 1 1"][:21], maps["history 8 1"][:21])
    assert maps["history 8 1"][-1].sum() < maps["history 1 1"][-1].sum()
    assert xr.load_dataset(study.simulations_folder / "bed.nc").bed.shape == (24, 16)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"controls": {"gcm": {"choices": ["a"]}}}, "has no control `gcm`. It has `scenario`"),
        ({"controls": {"scenario": {"choices": ["rcp45"]}}}, "labels of controls.scenario are numbers"),
        ({"controls": {"mesh": {"choices": [1.5]}}}, "labels of controls.mesh are whole numbers"),
        ({"controls": {"mesh": {"choices": [1, 2]}}}, "Give its `best`"),
        ({"controls": {"mesh": {"choices": [1, 3], "best": 1}}}, "mesh = 3 leaves fewer than 8 of the 16 cells"),
        ({"controls": {"scenario": {"choices": [1, 2, 3]}}}, "runs = 2 is less than the 3 settings"),
        ({"ensemble": {"times": "all"}}, 'set variable = "history"'),
    ],
)
def test_what_the_built_in_simulator_lacks_is_refused(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        simulate.run(study_of(tmp_path, SMALL, **sections))


def test_runs_without_a_history_are_made_again_to_the_same_values(tmp_path):
    without = study_of(tmp_path, SMALL, quantities={"thickness": {}})
    simulate.run(without)
    before = xr.load_dataset(path := without.simulations_folder / "runs/run_1.nc")
    assert "history" not in before and not (without.simulations_folder / "bed.nc").exists()
    study = study_of(tmp_path, SMALL, quantities={"history": {"times": "all"}})
    assert simulate.plan(study).state() == "stopped"
    simulate.run(study)
    after = xr.load_dataset(path)
    assert after.drop_vars("history").identical(before)
    np.testing.assert_array_equal(after.history.sel(time=0), before.thickness)
    np.testing.assert_allclose(after.history.sum(["y", "x"]) * 80**2 / 1000, before.volume, rtol=1e-5)
    assert simulate.plan(study).state() == simulate.plan(without).state() == "done"


def test_a_quantity_that_a_scenario_does_not_affect_is_stored_once_for_every_set(tmp_path):
    rows = {"a": [0.1, 0.1, 0.2, 0.3], "scenario": ["low", "high", "high", "low"]}
    pd.DataFrame(rows | {"now": [1, 1, 2, 3], "later": [10, 11, 21, 30]}).to_csv(tmp_path / "t.csv", index_label="id")

    def study(**control):
        quantities = {"now": {"kind": "scalar", "observation": {"value": 2}}, "later": {"kind": "scalar"}}
        settings = {"output": "out", "ensemble": {"table": "t.csv"}, "parameters": {"a": {"min": 0, "max": 1}}}
        controls = {"scenario": {"choices": ["low", "high"]} | control}
        return make_study(settings | {"quantities": quantities, "controls": controls}, tmp_path / "study.toml")

    ingest.run(made := study(affects=["later"]))
    stored = Ensemble.open(made.ensemble_store).arrays
    assert list(stored) == ["now", "later low", "later high"]
    assert stored["now"].read([0, 1, 2]).tolist() == [1, 2, 3]
    assert stored["later high"].read([0, 1]).tolist() == [11, 21]
    for control, message in [
        ({}, "say which scenario reality had"),
        ({"affects": ["latter"]}, "affects has 'latter'; choose from now, later"),
        ({"affects": ["later"], "best": "low"}, "a fidelity changes every quantity"),
    ]:
        with pytest.raises(InputError, match=message):
            study(**control)
