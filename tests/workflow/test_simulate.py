"""`scdc simulate` from a study to its folder of runs."""

import pandas as pd
import pytest
import xarray as xr

from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.parallel import stop
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.steps import simulate

# Counts its calls, fails for run 1 until mended, and writes its parameter as its field and outcome.
MODEL = """#!/bin/sh
echo "$1" >> "$3/calls"
[ "$1" = 1 ] && [ ! -e "$3/mended" ] && { echo diverged; exit 9; }
echo "$2" > output.nc
echo "{\\"rise\\": $2}" > outcomes.json
"""


def study_of(folder, simulator, **sections):
    settings = {"output": "out", "simulator": simulator, "dask": {"workers": 1}, **sections}
    return make_study(settings, folder / "study.toml")


@pytest.fixture
def own(tmp_path):
    (tmp_path / "model").write_text(MODEL)
    (tmp_path / "model").chmod(0o755)

    def study(runs, top=2):
        simulator = {"runs": runs, "command": ["./model", "{id}", "{melt}", "{study}"]}
        return study_of(tmp_path, simulator, parameters={"melt": {"min": 1, "max": top}})

    return study


def calls(folder):
    return [int(run_id) for run_id in (folder / "calls").read_text().split()]


def table(study, name):
    return pd.read_csv(study.simulations_folder / name, index_col="id")


def test_the_built_in_simulator_gives_fields_and_their_outcomes(tmp_path):
    study = study_of(tmp_path, {"runs": 3, "shape": [24, 16]})
    simulate.run(study)
    assert table(study, "parameters.csv").shape == (3, 10)
    volumes = table(study, "outcomes.csv").ice_volume_km3
    assert volumes.is_unique
    for run_id in range(3):
        thickness = xr.load_dataset(study.resolve(study.runs.files.format(id=run_id))).thickness
        assert thickness.sizes == {"y": 24, "x": 16}
        assert volumes[run_id] == pytest.approx(float(thickness.sum()) / 1000 * 80**2, rel=1e-5)


def test_failed_runs_are_left_out_and_no_finished_run_is_ever_repeated(own, tmp_path, capsys):
    simulate.run(own(3))
    folder = own(3).simulations_folder
    assert "1 of 3 runs failed" in capsys.readouterr().out
    assert "status 9" in (folder / "failed/run_1.txt").read_text()
    assert (folder / "work/run_1/log.txt").read_text() == "diverged\n"
    assert list(table(own(3), "outcomes.csv").index) == [0, 2]
    simulate.run(own(3))
    assert "up to date" in capsys.readouterr().out

    (tmp_path / "mended").touch()
    (folder / "failed/run_1.txt").unlink()
    simulate.run(own(5))
    assert calls(tmp_path) == [0, 1, 1, 2, 1, 3, 4]
    melt = table(own(5), "parameters.csv")["melt"]
    assert [float((folder / f"runs/run_{i}.nc").read_text()) for i in range(5)] == pytest.approx(list(melt))
    assert table(own(5), "outcomes.csv").rise.equals(melt)

    simulate.run(own(2))
    assert len(table(own(2), "parameters.csv")) == len(table(own(2), "outcomes.csv")) == 2

    # Another prior sets the runs aside, and the first brings them back.
    with stop.listening(), pytest.raises(Stopped):
        stop.set_budget(0)
        simulate.run(own(5, top=3))
    assert not list(folder.glob("runs/*"))
    assert simulate.plan(own(5, top=3)).state() == "stopped"
    simulate.run(own(5))
    assert len(list(folder.glob("runs/*"))) == 5
    assert len(calls(tmp_path)) == 7


def test_if_every_run_fails_the_command_fails_and_will_try_again(tmp_path):
    study = study_of(tmp_path, {"runs": 2, "command": ["false"]}, parameters={"a": {"min": 0, "max": 1}})
    with pytest.raises(InputError, match=r"every run failed.*status 1"):
        simulate.run(study)
    assert not list(study.simulations_folder.glob("failed/*"))
    assert simulate.plan(study).state() == "stopped"


@pytest.mark.parametrize(
    ("simulator", "parameters", "told"),
    [
        (None, {}, "has no .simulator"),
        ({"command": ["true"]}, {}, "nothing to vary"),
        ({"command": "model --fast"}, {}, "write a list"),
        ({"command": ["true"], "geometry": "g.nc"}, {}, "for the built-in"),
        ({"command": ["true"], "result": "../a.nc"}, {}, "inside the run's folder"),
        ({"command": ["true"]}, {"id": {"min": 0, "max": 1}}, "placeholder's name"),
        ({"geometry": "absent.nc"}, {}, "absent.nc: no such file"),
        ({"region_x": [26, 62]}, {}, "fractions"),
        ({}, {"MELT": {"min": 0, "max": 1}}, "no parameter `MELT`"),
        ({}, {"TAU": {"min": 0, "max": 1}}, "TAU cannot be 0"),
    ],
)
def test_a_faulty_study_is_refused_before_anything_is_written(tmp_path, simulator, parameters, told):
    with pytest.raises(InputError, match=told):
        simulate.run(study_of(tmp_path, simulator, parameters=parameters))
    assert not (tmp_path / "out").exists()
