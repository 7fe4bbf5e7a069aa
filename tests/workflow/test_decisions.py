"""What the data decide is logged and stored; and adding runs moves none to another side of the split."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hpc_scdc


def numbers(folder, runs):
    theta = np.random.default_rng(0).random((80, 2))[:runs]
    settings = {"preset": "quick", "quantities.v.observation.error": 0.05, "emulator.process_runs": 40}
    settings |= {"calibration.particles": 50, "calibration.max_stages": 1, "siamese.steps": 1}
    return hpc_scdc.create_study(
        folder, {"v": theta.sum(axis=1)}, {"a": theta[:, 0], "b": theta[:, 1]}, {"v": 1}, settings
    )


def described(out):
    return json.loads((out / "emulator/emulator.json").read_text())


def test_each_choice_is_logged_and_stored_with_its_evidence(tmp_path, capsys):
    out = [hpc_scdc.run(numbers(tmp_path, 60), step) for step in ("ingest", "train", "calibrate")][-1]
    said, made = (
        capsys.readouterr().out,
        described(out)["decisions"] + hpc_scdc.load_posterior(out).summary["decisions"],
    )
    choices = {each["subject"]: each["choice"] for each in made}
    assert choices["chance coordinates"] == "none" and choices["likelihood, form"].endswith("linear")
    assert choices["v, runs"].startswith("40 runs (emulator.process_runs)")
    assert choices["v, Gaussian processes"].startswith("1 principal component")
    assert all(f"{each['subject']}: {each['choice']} ({each['evidence']})" in said for each in made)


def test_a_resumed_calibration_remembers_what_was_decided_before(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/0.3.0.zip", tmp_path)
    out = tmp_path / "study/out"
    whole = hpc_scdc.load_posterior(out).summary["decisions"]
    shutil.rmtree(out / "steps")
    shutil.copytree(tmp_path / "calibrate", out / "steps")
    resumed = hpc_scdc.load_posterior(hpc_scdc.run(tmp_path / "study/study.toml", "calibrate")).summary["decisions"]
    assert "thickness, summaries" in [each["subject"] for each in resumed]
    assert {each["subject"] for each in resumed} == {each["subject"] for each in whole}


@pytest.mark.parametrize("side", ["test_ids", "validation_ids"])
def test_a_split_that_an_earlier_release_stored_stays_when_the_emulator_is_trained_anew(tmp_path, side):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/0.1.0.zip", tmp_path)
    study, before = tmp_path / "study/study.toml", described(tmp_path / "study/out")["training"][side]
    for steps in (1, 2):
        after = described(hpc_scdc.run(study, "train", {"training.steps": steps}))
        assert after["format_version"] == 3 and after["training"][side] == before
        assert after["decisions"][0]["subject"] == "split"


def test_more_runs_leave_the_others_on_their_side(tmp_path):
    few, more = (
        described([hpc_scdc.run(numbers(tmp_path / str(runs), runs), step) for step in ("ingest", "train")][-1])[
            "training"
        ]
        for runs in (57, 80)
    )
    for side in ("test_ids", "validation_ids"):
        assert few[side] and few[side] == [run for run in more[side] if int(run) < 57]
