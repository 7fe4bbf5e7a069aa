"""Several calibrations of one study: made together, listed, remembered and compared."""

import json
import re
import shutil
import warnings

import pandas as pd
import pytest
from typer.testing import CliRunner

import hpc_scdc
from hpc_scdc import InputError
from hpc_scdc.cli import app
from hpc_scdc.report import style
from hpc_scdc.study import load_study
from hpc_scdc.study.load import named_calibrations
from hpc_scdc.workflow.calibrations import every_calibration
from hpc_scdc.workflow.gathering import gather
from hpc_scdc.workflow.pipeline import steps_left
from hpc_scdc.workflow.steps import train
from tests.report.test_page import rows, shown
from tests.tiny import copy_study

QUICK = {"calibration.max_stages": 1, "calibration.particles": 30}
NAMED = """
[calibrations."a few"]
"calibration.particles" = 40
calibration.max_stages = 1
"""
SMALL = """
output = "out"
[ensemble]
table = "t.csv"
[parameters]
melt = { min = 0, max = 1, prior = { distribution = "norm", loc = 0.5, scale = 0.1 } }
[quantities.loss]
kind = "series"
observation = { file = "seen.csv", error = 2 }
"""


def written(folder, text):
    (folder / "study.toml").write_text(SMALL + text)
    return folder / "study.toml"


def scdc(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    return done.stdout


def listed(study, *words):
    return dict(re.findall(r"^- (.*?)  +(not run|\w+)", scdc("status", study, *words), re.MULTILINE))


@pytest.mark.parametrize(
    "keys",
    [
        '"quantities.loss.observation.error" = 5',
        "quantities.loss.observation.error = 5",
        "[calibrations.wide.quantities.loss]\nobservation = { error = 5 }",
    ],
)
def test_keys_may_be_dotted_or_nested_and_leave_their_neighbours(tmp_path, keys):
    study = load_study(written(tmp_path, f"[calibrations.wide]\n{keys}"))
    for wide in (*named_calibrations(study), load_study(study.file, {"calibration.name": "wide"})):
        observation = wide.quantities["loss"].observation
        assert (wide.calibration.name, observation.file, observation.error) == ("wide", "seen.csv", 5)
    assert study.quantities["loss"].observation.error == 2


def test_a_prior_replaces_the_other_and_set_yields_only_where_it_is_for_the_whole_study(tmp_path):
    prior = 'parameters.melt.prior = { distribution = "beta", a = 2, b = 3 }'
    path, flags = written(tmp_path, f"[calibrations.b]\n{prior}\ncalibration.particles = 40"), QUICK
    (named,) = named_calibrations(load_study(path, flags))
    assert named.parameters["melt"].prior == {"distribution": "beta", "a": 2, "b": 3}
    assert (named.calibration.particles, named.calibration.max_stages) == (40, 1)
    assert load_study(path, flags | {"calibration.name": "b"}).calibration.particles == 30


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[calibrations.b]\ntraining.steps = 5", r"\[calibrations.b\] changes training.steps, but"),
        ("[calibrations.b]\nseed = 5", "changes seed, but"),
        ('[calibrations.b]\npreset = "quick"', "changes emulator.components"),
        ("[calibrations.b]\nparameters.melt.max = 2", "changes parameters.melt.max"),
        ('[calibrations.b]\nquantities.loss.transform = "log"', "changes quantities.loss.transform"),
        ("[calibrations.b]\ncalibration.particls = 5", r"in \[calibrations.b\]: .*mean `calibration.particles`"),
        ('[calibrations.b]\ncalibration.quantities = ["no"]', r"in \[calibrations.b\]: .*names 'no'"),
        ('[calibrations.b]\ncalibration.name = "c"', "the heading gives the name"),
        ('[calibrations.b]\n"output.x" = 1', r"in \[calibrations.b\]: output.x: `output` is a value"),
        ("[calibrations.Main]", "is taken"),
        ('[calibrations."../b"]', "the name becomes a folder"),
        ("[calibrations]\nparticles = 5", r"\[calibrations.NAME\]"),
    ],
)
def test_a_fault_in_an_entry_is_told_when_the_study_is_loaded(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_study(written(tmp_path, text))


def test_a_run_that_the_emulator_knows_cannot_be_observed(finished_study, tmp_path):
    study = copy_study(finished_study, tmp_path / "study")
    seen = train.trained_split(load_study(study)).train[0]
    study.write_text(f"{study.read_text()}\n[calibrations.b]\nobservation.run = {seen}")
    with pytest.raises(InputError, match=rf"\[calibrations.b\]: the emulator has learned from run {seen}"):
        hpc_scdc.run(study, "calibrate")


def test_calibrations_are_made_listed_remembered_and_compared(finished_study, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "render", lambda draw: style.Picture(b"png", b"pdf"))
    study = copy_study(finished_study, tmp_path / "study")
    study.write_text(study.read_text() + NAMED)
    out = study.parent / "out"
    assert listed(study) == {"main": "done", "a few": "not run"}
    assert steps_left(load_study(study))[0] == "calibrate"
    hpc_scdc.run(study, "calibrate", QUICK | {"calibration.name": "loose", "observation.error": 50})
    hpc_scdc.run(study)
    sizes = {each.name: len(pd.read_csv(each / "posterior.csv")) for each in (out / "calibrations").iterdir()}
    assert sizes == {"main": 100, "a few": 40, "loose": 30}
    assert listed(study) == listed(study, "--set", "calibration.name=loose") == dict.fromkeys(sizes, "done")
    assert "Nothing is left to do" in scdc("status", study) and steps_left(load_study(study)) == ["report"]

    assert "calibrate/loose: up to date" in scdc("calibrate", study, "--set", "calibration.name=loose")
    assert "calibrations/loose/report.html" in scdc("report", study, "--set", "calibration.name=loose")
    with warnings.catch_warnings(action="error"):
        medians = {name: hpc_scdc.load_posterior(out / "calibrations" / name).draws.median() for name in sizes}
    scdc("report", study)
    page, table = (out / "report.html").read_text(), pd.read_csv(out / "comparison.csv", index_col="name")
    assert "\u201cmain\u201d" in page and "compared_parameters" in shown(page)
    assert "observation.error = 50" in rows(page, "calibrations")[3][-1]
    assert re.findall(r'href="(calibrations/.*?)"', page) == [
        f"calibrations/{name}/report.html" for name in ("a%20few", "loose")
    ]
    for name, median in medians.items():
        assert table[f"{name}: median"].to_dict() == pytest.approx(median.to_dict())
    own = (out / "calibrations/loose/report.html").read_text()
    assert "\u201cloose\u201d" in own and "out of date" not in own.lower() and "coverage" not in shown(own)

    # Other keys state it anew; an entry that is edited is out of date; and one whose study is unknown still stands.
    assert listed(study, "--set", "calibration.name=loose", "--set", "observation.error=9")["loose"] == "stale"
    study.write_text(study.read_text().replace("= 40\ncal", "= 41\ncal"))
    (out / "steps/calibrate-loose.origin").unlink()
    assert listed(study) == {"main": "done", "a few": "stale", "loose": "done"}
    assert "Next: scdc calibrate" in scdc("status", study)
    shutil.rmtree(out / "calibrations/loose")
    assert "loose" not in listed(study)


def test_each_calibration_keeps_its_own_validation(finished_study, tmp_path):
    study = copy_study(finished_study, tmp_path / "study")
    out = study.parent / "out"
    before = json.loads((out / "validation.json").read_text())
    keys = QUICK | {"calibration.name": "b", "validation.targets": 1}
    for step in ("calibrate", "validate"):
        hpc_scdc.run(study, step, keys)
    assert re.search(r"^validate +done", scdc("status", study), re.MULTILINE)
    found = {each.name: gather(each.study, each.steps).validation for each in every_calibration(load_study(study))}
    assert found["main"] == before and len(found["b"]["ids"]) == 1


def test_one_calibration_may_start_from_the_posterior_of_an_earlier_one(finished_study, tmp_path):
    study = copy_study(finished_study, tmp_path / "study")
    later = NAMED.replace("a few", "later") + 'prior.draws = "out/calibrations/a few/posterior.csv"'
    study.write_text(study.read_text() + NAMED.replace("40", "100") + later)
    assert re.search("- later +not run +it waits for out/calibrations/a few", scdc("status", study))
    assert steps_left(load_study(study))[0] == "calibrate"
    hpc_scdc.run(study, "calibrate")
    assert listed(study) == {"main": "done", "a few": "done", "later": "done"}
