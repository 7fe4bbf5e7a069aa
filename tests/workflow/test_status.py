"""`scdc status`, and the report of a study that is not finished."""

import re

import pytest

from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import status
from hpc_scdc.workflow.plan import perform
from hpc_scdc.workflow.steps import calibrate, report
from tests.tiny import copy_study, write_tiny_study


def shown(capsys, study, overrides=None):
    capsys.readouterr()
    status.run(load_study(study, overrides), ["my study.toml"])
    printed = capsys.readouterr().out
    states = dict(re.findall(r"^([a-z]+) +(not run|\w+)", printed, re.MULTILINE))
    return states, printed


def test_a_new_study_is_told_to_ingest_and_is_left_untouched(tmp_path, capsys):
    states, printed = shown(capsys, write_tiny_study(tmp_path), {"holdout.test": 0})
    assert states == dict.fromkeys(["ingest", "train", "calibrate", "report"], "not run") | dict.fromkeys(
        ["evaluate", "validate"], "skipped"
    )
    assert "Next: scdc ingest 'my study.toml'" in printed
    assert not (tmp_path / "out").exists()


def test_a_changed_setting_makes_its_step_and_all_after_it_stale(finished_study, capsys):
    states, printed = shown(capsys, finished_study, {"training.steps": 13})
    assert [name for name, state in states.items() if state == "stale"] == [
        "train",
        "evaluate",
        "calibrate",
        "validate",
    ]
    assert "training.steps changed" in printed
    assert "Next: scdc train" in printed


def test_a_step_is_running_and_then_stopped(trained_study, tmp_path, capsys):
    study = copy_study(trained_study, tmp_path / "study")

    def work():
        states, printed = shown(capsys, study)
        assert (states["train"], states["calibrate"]) == ("done", "running")
        assert "wait for `calibrate`" in printed
        raise Stopped

    with pytest.raises(Stopped):
        perform(calibrate.plan(load_study(study)), work)
    assert shown(capsys, study)[0]["calibrate"] == "stopped"


def test_a_half_finished_study_gets_a_partial_report_that_follows_its_state(trained_study, tmp_path, capsys):
    study = copy_study(trained_study, tmp_path / "study")
    page, figure = study.parent / "out/report.html", study.parent / "out/report_figures/losses.pdf"
    report.run(load_study(study))
    assert re.findall(r'<figure id="figure-(\w+)"', page.read_text()) == ["losses"]
    assert "There is no posterior yet" in page.read_text()
    assert "Not finished: run <code>scdc calibrate</code>" in page.read_text()
    report.run(load_study(study))
    assert "report: up to date" in capsys.readouterr().out
    figure.write_bytes(b"as drawn before")
    report.run(load_study(study, {"calibration.name": "other"}))
    assert figure.read_bytes() == b"as drawn before"
    report.run(load_study(study, {"training.steps": 13}))
    assert "out of date: train (training.steps changed). <code>scdc status</code>" in page.read_text()
    (study.parent / "out/emulator/emulator.json").unlink()
    report.run(load_study(study))
    assert not figure.exists()


def test_a_damaged_result_is_named(finished_study, tmp_path):
    study = copy_study(finished_study, tmp_path / "study")
    (study.parent / "out/calibrations/main/fields.nc").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"fields\.nc is damaged"):
        report.run(load_study(study))
