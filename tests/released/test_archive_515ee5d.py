"""The emulators that commit 515ee5d stored give the draws that they gave, and its studies go on."""

import json
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import hpc_scdc
from tests.released import domes, outputs
from tests.released.user import scdc, sets, states

ARCHIVE = Path(__file__).parents[1] / "fixtures/released/515ee5d.zip"
NUMBERS = json.loads(zipfile.Path(ARCHIVE, "numbers.json").read_text())
GIVEN = {name: sets(overrides) for name, overrides in NUMBERS["overrides"].items()}
ROUNDING = 2e-4  # Of a quantity's sd: room for another processor, and too little to lose a part of the emulator in.


@pytest.fixture
def unpacked(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", NUMBERS["emulators"])
def test_the_emulator_gives_the_draws_that_it_gave(unpacked, name):
    expected, emulator = xr.load_dataset(unpacked / f"draws/{name}.nc"), unpacked / NUMBERS["emulators"][name]
    drawn = hpc_scdc.load_emulator(emulator).draw(NUMBERS["rows"], expected.sizes["draw"], seed=1)
    drawn = drawn if isinstance(drawn, xr.Dataset) else drawn.to_dataset()
    for quantity, values in expected.items():
        xr.testing.assert_allclose(drawn[quantity], values, rtol=1e-6, atol=ROUNDING * float(values.std()))
        assert drawn[quantity].attrs.get("units") == values.attrs.get("units")


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("chance", GIVEN["calibration"], {"ingest": "done", "train": "done", "calibrate": "stopped"}),
        ("thinned-series", [], {"ingest": "done", "train": "done"}),
        ("thinned-series", GIVEN["training"], {"ingest": "done", "train": "stopped"}),
    ],
)
def test_no_step_has_gone_stale(unpacked, name, given, expected):
    found = states(scdc("status", unpacked / name / "study.toml", *given))
    assert {step: found[step] for step in expected} == expected


@pytest.mark.parametrize(
    ("name", "forecast", "scored"), [("chance", "volume", domes.SHAPE), ("thinned-series", "loss", (6, 5))]
)
def test_the_stored_emulator_is_evaluated_and_calibrated_anew(unpacked, name, forecast, scored):
    study, out = unpacked / name / "study.toml", unpacked / name / "out"
    before = contents(out / "emulator")
    for step in ("train", "evaluate", "calibrate"):
        hpc_scdc.run(study, step, {"calibration.name": "anew"})
    assert contents(out / "emulator") == before

    scores = outputs.evaluation(out, scored)
    assert [run["id"] for run in scores["each_run"]] == json.loads(before["emulator.json"])["training"]["test_ids"]
    assert scores["emulator"]["crps"] < scores["mean_field"]["crps"] and forecast in scores["quantities"]
    domes.assert_finds_the_truth(outputs.calibration(out / "calibrations/anew", 100, domes.SHAPE))
    truth = {"volume": domes.dome(domes.TRUTH).sum(), "loss": domes.loss(domes.TRUTH)}[forecast]
    predicted = hpc_scdc.load_posterior(out / "calibrations/anew").predictions[forecast]
    np.testing.assert_allclose(predicted.median("draw"), truth, rtol=0.15, atol=50)


def test_an_unfinished_training_of_a_thinned_map_ends_near_the_released_emulator(unpacked):
    folder = unpacked / "thinned-series"
    assert "going on from step 9" in scdc("train", folder / "study.toml", *GIVEN["training"])
    # The spread and the series are fitted after the U-Net, and a later release may fit them in its own way.
    released, resumed = (
        hpc_scdc.load_emulator(folder / each).draw(NUMBERS["rows"], 200).mean("draw") for each in ("out", "training")
    )
    for name in ("thk", "loss"):
        assert abs(resumed[name] - released[name]).mean() < 0.03 * released[name].std()


def test_an_unfinished_calibration_with_chance_keeps_its_finished_stage(unpacked):
    study, folder = unpacked / "chance/study.toml", unpacked / "chance/out/calibrations/stopped"
    assert "going on from stage 1" in scdc("calibrate", study, *GIVEN["calibration"])
    with h5py.File(folder / "stages.h5") as file:
        assert len(file) > 1
        np.testing.assert_allclose(file["stage_0/particles"], NUMBERS["first_stage"], rtol=1e-6)
    draws = outputs.calibration(folder, 100, domes.SHAPE)
    domes.assert_within_prior(draws, 100)
    domes.assert_finds_the_truth(draws)
    assert states(scdc("status", study, *GIVEN["calibration"]))["calibrate"] == "done"
