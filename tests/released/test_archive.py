"""All that commit 08ee703 stored still opens, and the work that it left unfinished is taken up."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_scdc
from tests.released import domes, outputs
from tests.released.user import scdc, sets, states

ARCHIVE = Path(__file__).parents[1] / "fixtures/released/08ee703.zip"
NUMBERS = json.loads(zipfile.Path(ARCHIVE, "numbers.json").read_text())
GIVEN = {name: sets(overrides) for name, overrides in NUMBERS["overrides"].items()}


@pytest.fixture
def unpacked(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    # As `cp -p` would keep them; a zip file does not.
    for path in tmp_path.glob("sheet/out/simulations/runs/*.nc"):
        os.utime(path, (NUMBERS["run_file_time"],) * 2)
    return tmp_path


@pytest.fixture
def study(unpacked):
    return unpacked / "domes/study.toml"


@pytest.fixture
def out(unpacked):
    return unpacked / "domes/out"


def draws_of(folder):
    return hpc_scdc.load_emulator(folder).draw(np.array(NUMBERS["rows"]), draws=2, seed=1)


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("main", {"ingest": "done", "train": "done", "evaluate": "stopped", "calibrate": "done", "project": "done"}),
        ("published", {"calibrate": "done"}),
        ("published-stopped", {"calibrate": "stopped"}),
        ("early", {"calibrate": "stopped"}),
        ("late", {"calibrate": "stopped"}),
        ("validate", {"validate": "stopped"}),
        ("training", {"ingest": "done", "train": "stopped"}),
    ],
)
def test_no_step_has_gone_stale(study, settings, expected):
    found = states(scdc("status", study, *GIVEN[settings]))
    assert {step: found[step] for step in expected} == expected


def test_finished_steps_are_not_made_again(study, out):
    before = contents(out / "emulator"), contents(out / "calibrations/main")
    for step in ("ingest", "train", "calibrate", "project"):
        hpc_scdc.run(study, step)
    assert (contents(out / "emulator"), contents(out / "calibrations/main")) == before


def test_the_results_open_and_make_a_report(study, out):
    domes.assert_finds_the_truth(outputs.calibration(out / "calibrations/main", 500, domes.SHAPE))
    domes.assert_within_prior(outputs.calibration(out / "calibrations/published", 40, domes.SHAPE), 40)
    assert list(outputs.projection(out / "calibrations/main", 500, rows=20)) == ["volume"]
    scdc("report", study)
    outputs.report(out)
    page = (out / "report.html").read_text()
    assert "friction" in page and "volume" in page


def test_the_emulator_draws_the_same_fields(study, out):
    np.testing.assert_allclose(draws_of(out), NUMBERS["fields"], rtol=1e-3, atol=0.1)
    emulated = study.with_name("emulated.nc")
    before = xr.load_dataset(emulated)
    # Only a file that is known for the command's own is replaced.
    scdc("emulate", study, study.with_name("rows.csv"), emulated, "--draws", 2)
    xr.testing.assert_allclose(xr.load_dataset(emulated)[list(before.data_vars)], before, rtol=1e-3, atol=0.1)


def test_a_superseded_emulator_comes_back_with_its_calibration(study, out):
    (shelved,) = out.glob("superseded/*/emulator/weights.safetensors")
    weights = shelved.read_bytes()
    scdc("train", study, *GIVEN["paper"])
    assert (out / "emulator/weights.safetensors").read_bytes() == weights and not shelved.exists()
    np.testing.assert_allclose(draws_of(out), NUMBERS["paper_fields"], rtol=1e-3, atol=0.1)
    assert states(scdc("status", study, *GIVEN["paper"]))["calibrate"] == "done"
    outputs.calibration(out / "calibrations/paper", 20, domes.SHAPE)


def test_an_unfinished_training_ends_with_the_released_emulator(study):
    assert "going on from step 9" in scdc("train", study, *GIVEN["training"])
    np.testing.assert_allclose(draws_of(study.with_name("training")), NUMBERS["fields"], rtol=1e-3, atol=0.1)


def test_an_unfinished_published_calibration_ends_with_the_released_draws(unpacked, study, out):
    shutil.unpack_archive(ARCHIVE.with_name("08ee703-published.zip"), unpacked)
    given = sets(json.loads((unpacked / "overrides.json").read_text()))
    assert "going on from stage 1" in scdc("calibrate", study, *given)
    resumed = outputs.calibration(out / "calibrations/network", 40, domes.SHAPE)
    np.testing.assert_allclose(resumed, pd.read_csv(unpacked / "posterior.csv"), rtol=1e-3)


def test_the_published_sampler_on_the_released_linear_path_keeps_its_finished_stage(study, out):
    assert "going on from stage 1" in scdc("calibrate", study, *GIVEN["published-stopped"])
    domes.assert_within_prior(outputs.calibration(out / "calibrations/published-stopped", 40, domes.SHAPE), 40)
    folders = (out / "calibrations" / name for name in ("published", "published-stopped"))
    released, resumed = (h5py.File(folder / "stages.h5") for folder in folders)
    with released, resumed:
        np.testing.assert_allclose(resumed["stage_0/adjusted"], released["stage_0/adjusted"])


@pytest.mark.parametrize("name", ["early", "late"])
def test_an_unfinished_default_calibration_is_taken_up(study, out, name):
    assert "going on from" in scdc("calibrate", study, *GIVEN[name])
    draws = outputs.calibration(out / "calibrations" / name, 100, domes.SHAPE)
    domes.assert_within_prior(draws, 100)
    domes.assert_finds_the_truth(draws)
    assert states(scdc("status", study, *GIVEN[name]))["calibrate"] == "done"


def test_an_unfinished_evaluation_ends_with_the_released_scores(study, out):
    scdc("evaluate", study)
    scores, released = outputs.evaluation(out, domes.SHAPE), NUMBERS["evaluation"]
    for run, expected in zip(scores["each_run"], released["each_run"], strict=True):
        assert run["id"] == expected["id"]
        assert (run["mae"], run["crps"]) == pytest.approx((expected["mae"], expected["crps"]), rel=1e-2)


def test_an_unfinished_full_validation_keeps_its_finished_target(study, out):
    scdc("validate", study, *GIVEN["validate"])
    assert outputs.validation(out, targets=2)["procedure"] == "full"
    with h5py.File(out / "validation.h5") as file:
        np.testing.assert_allclose(file["clean"][0, :, 0], NUMBERS["first_target_heights"], atol=0.01)


def test_an_unfinished_ingest_ends_with_the_simulated_runs(unpacked):
    study, out = unpacked / "sheet/study.toml", unpacked / "sheet/out"
    found = states(scdc("status", study))
    assert (found["simulate"], found["ingest"]) == ("done", "stopped")
    scdc("ingest", study)
    runs = [xr.load_dataset(out / f"simulations/runs/run_{run}.nc").thickness for run in range(4)]
    np.testing.assert_allclose(xr.open_zarr(out / "ensemble.zarr").thickness, runs, rtol=1e-6)


def test_superseded_simulations_come_back_and_can_be_added_to(unpacked):
    study, out = unpacked / "sheet/study.toml", unpacked / "sheet/out"
    (shelved,) = out.glob("superseded/*/simulations")
    runs, design = contents(shelved / "runs"), pd.read_csv(shelved / "parameters.csv")
    scdc("simulate", study, *GIVEN["other-seed"], "--set", "simulator.runs=5")
    assert contents(out / "simulations/runs", "run_[0-3].nc") == runs and not shelved.exists()
    pd.testing.assert_frame_equal(pd.read_csv(out / "simulations/parameters.csv")[:4], design)
    assert list(pd.read_csv(out / "simulations/outcomes.csv")["id"]) == list(range(5))
