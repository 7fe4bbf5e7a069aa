"""The steps on real files: their outputs, and when they are redone."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.problems.toys import Toy
from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import emulate
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.steps import train
from tests.tiny import TOY, copy_study, scdc, write_tiny_study
from tests.workflow.toy_studies import TWO_MODES, TWO_MODES_TRUTH, against_exact, calibrate_toy, modes

SMALL = """
[emulator]
components = 12
members = 2
member_steps = 100
patches = 12
channels = 8
[training]
steps = 10
[holdout]
test = 0
[calibration]
particles = 600
batch = 128
[siamese]
points = 96
retraining_points = 32
steps = 20
retraining_steps = 5
"""


def read(path):
    return json.loads(path.read_text())


def observation_file(study, field):
    with xr.open_dataset(study.parent / "runs.nc") as runs:
        runs.thickness.isel(run=0, drop=True).copy(data=field).to_netcdf(study.parent / "observed.nc")
    study.write_text(study.read_text().replace("run = 0", 'file = "observed.nc"'))


def test_a_stochastic_simulator_gets_its_exact_posterior(tmp_path):
    toy = Toy(active=2, inert=2, shape=(14, 12))
    found = against_exact(toy, *calibrate_toy(toy, tmp_path, seed=1, runs=200, settings=SMALL))
    assert all(0.8 < ratio < 1.3 for ratio in found["sd_over_exact"])
    # Features learned from so few runs are themselves uncertain by about half a standard deviation.
    assert np.abs(found["mean_error_in_sd"]).max() < 1
    assert 0.07 < found["inert_mass_in_outer_tenth"] < 0.13


def test_both_of_two_modes_are_found(tmp_path):
    found = modes(TWO_MODES, *calibrate_toy(TWO_MODES, tmp_path, 1, 160, SMALL, TWO_MODES_TRUTH))
    assert 0.35 < found["lower_mass"] < 0.65
    assert 0.35 < found["upper_mass"] < 0.65


def test_the_outputs_agree_with_each_other_and_with_the_runs(finished_study):
    out = finished_study.parent / "out"
    folder = out / "calibrations" / "main"
    table, summary = pd.read_csv(folder / "posterior.csv"), read(folder / "summary.json")
    truth = pd.read_csv(finished_study.parent / "parameters.csv").iloc[0]
    posterior = xr.load_dataset(folder / "posterior.nc", group="posterior")
    assert table.shape == (100, 3)
    for name in TOY.names:
        np.testing.assert_allclose(posterior[name].sel(chain=0), table[name])
        assert summary["parameters"][name]["intervals"]["90"] == pytest.approx(
            table[name].quantile([0.05, 0.95]).tolist()
        )
        assert summary["parameters"][name]["truth"] == pytest.approx(truth[name])
    with h5py.File(folder / "stages.h5") as stages:
        last = stages[f"stage_{len(stages) - 1}"]
        assert np.isin(posterior["active0"], last["adjusted"][:, 0]).all()
        np.testing.assert_array_equal(last["adjusted"], last["particles"])
        assert 10 < summary["effective_sample_size"] <= len(np.unique(last["particles"], axis=0)) + 1e-6
    assert summary["fit"]["posterior"]["unweighted"]["mae"] < summary["fit"]["prior"]["unweighted"]["mae"]
    assert 0 not in train.trained_split(load_study(finished_study)).seen
    validation = read(out / "validation.json")
    assert list(validation["disturbed"]["parameters"]) == TOY.names
    assert validation["clean"]["parameters"]["active0"]["error"] < 0.5


def test_the_baselines_are_what_they_say(finished_study):
    split, scores = (
        train.trained_split(load_study(finished_study)),
        read(finished_study.parent / "out/evaluation.json"),
    )
    fields = xr.load_dataset(finished_study.parent / "runs.nc").thickness.values
    theta, truth = (
        pd.read_csv(finished_study.parent / "parameters.csv")[TOY.names].to_numpy(),
        fields[split.test],
    )
    nearest = [min(split.train, key=lambda run: np.linalg.norm(theta[run] - row)) for row in theta[split.test]]
    for name, guess in (("mean_field", fields[split.train].mean(axis=0)), ("nearest_run", fields[nearest])):
        assert scores[name]["mae"] == pytest.approx(np.abs(guess - truth)[truth > 0].mean(), rel=1e-4)
        assert scores["emulator"]["mae"] < scores[name]["mae"]


def test_test_runs_never_steer_the_emulator_or_a_calibration(finished_study, tmp_path):
    study = copy_study(finished_study, tmp_path / "study")
    others = [run for run in train.trained_split(load_study(study)).test if run != 0]
    runs = xr.load_dataset(study.parent / "runs.nc")
    runs.thickness[others] *= 3
    runs.to_netcdf(study.parent / "runs.nc")
    for step in ("ingest", "train", "calibrate"):
        run_step(load_study(study), step)
    assert list((study.parent / "out/superseded").glob("train-*"))
    posterior = "out/calibrations/main/posterior.csv"
    assert (study.parent / posterior).read_text() == (finished_study.parent / posterior).read_text()


def test_a_new_observation_keeps_the_emulator_and_a_wild_one_is_called_out(trained_study, tmp_path, capsys):
    study = copy_study(trained_study, tmp_path / "study")
    field = 4 * TOY.run(np.full((1, 3), 0.5), np.random.default_rng(0))[0]
    field[:2] = np.nan
    observation_file(study, field)
    loaded = load_study(study, {"calibration.name": "wild", "calibration.max_stages": 1})
    assert train.plan(loaded).state() == "done"
    run_step(loaded, "calibrate")
    warnings = read(loaded.calibration_folder / "summary.json")["warnings"]
    assert {"observation_unlike_ensemble", "model_error", "not_converged"} <= {w["code"] for w in warnings}
    terminal = capsys.readouterr().out
    assert all(warning["message"] in terminal for warning in warnings)
    assert (xr.load_dataset(loaded.calibration_folder / "fields.nc").weights[:2] == 0).all()


def test_a_stale_emulator_is_never_used(trained_study):
    seen = int(train.trained_split(load_study(trained_study)).train[0])
    for change, cause in (
        ({"training.steps": 5}, "training.steps"),
        ({"observation.run": seen}, "the run kept out"),
    ):
        with pytest.raises(InputError, match=f"out of date \\({cause} changed\\). Run `scdc train`"):
            run_step(load_study(trained_study, change), "calibrate")


def test_the_full_validation_is_a_real_calibration(finished_study, tmp_path):
    study = load_study(
        copy_study(finished_study, tmp_path / "study"), {"validation.full": True, "validation.targets": 1}
    )
    run_step(study, "validate")
    with h5py.File(study.folder / "validation.h5") as file:
        [target] = file["ids"].asstr()
        run_step(load_study(study.file, {"observation.run": int(target)}), "calibrate")
        np.testing.assert_allclose(file["clean"][0], pd.read_csv(study.calibration_folder / "posterior.csv"))


def test_the_paper_preset_runs_whole_at_reduced_width(tmp_path):
    narrow = {"preset": "paper", "emulator.components": 0, "emulator.patches": 0, "emulator.channels": 2}
    narrow |= {
        "emulator.groups": 1,
        "emulator.sampling_steps": 2,
        "emulator.basis_functions": 8,
        "training.steps": 2,
    }
    narrow |= {"siamese.channels": [2] * 6, "siamese.layers": [8, 4], "calibration.max_stages": 2}
    study = load_study(write_tiny_study(tmp_path, runs=20), narrow | {"calibration.discrepancy": True})
    for step in ("ingest", "train", "evaluate", "calibrate"):
        run_step(study, step)
    with h5py.File(study.calibration_folder / "stages.h5") as stages:
        np.testing.assert_array_equal(stages["stage_1/adjusted"], stages["stage_1/particles"])
        np.testing.assert_allclose(stages["stage_1/weights"], 0.01)
    maps = xr.load_dataset(study.calibration_folder / "fields.nc")
    assert (maps.weights.values[maps.observation == 0] == 0).all()


def test_emulate_writes_fields_for_a_tables_rows(trained_study, tmp_path):
    (tmp_path / "rows.csv").write_text("id,inert0,active1,active0\n7,0.5,0.5,0.1\n9,0.5,0.5,0.9\n")
    scdc("emulate", trained_study, tmp_path / "rows.csv", tmp_path / "out.nc", "--draws", 40)
    fields = xr.load_dataset(tmp_path / "out.nc").thickness
    assert (fields.dims, fields.run.values.tolist(), fields.units) == (("run", "draw", "y", "x"), [7, 9], "m")
    truth = TOY.run(np.repeat([[0.1, 0.5, 0.5], [0.9, 0.5, 0.5]], 200, axis=0), np.random.default_rng(0))
    np.testing.assert_allclose(fields.mean("draw"), truth.reshape(2, 200, *TOY.shape).mean(axis=1), atol=30)
    assert (fields.values[:, :, truth[0] == 0] == 0).all()
    with pytest.raises(InputError, match="did not write it"):
        emulate.run(load_study(trained_study), tmp_path / "rows.csv", trained_study.parent / "runs.nc", 1)
