"""A new quantity trains only itself, and more runs start from the last fit."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import qmc

import hpc_scdc
from benchmarks.problems import melting
from benchmarks.problems.tipping import Tipping
from hpc_scdc.emulators.chance import denoiser
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.lowrank import committee
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step, run_training
from hpc_scdc.workflow.steps import train
from tests.emulators.test_model import domes
from tests.stopping import counted, stops, weights
from tests.tiny import mpirun, scdc

THETA = qmc.LatinHypercube(3, rng=np.random.default_rng(0)).random(66)
MAPS = domes(THETA)
KEYS = {
    "parameters": {f"p{i}": {"min": 0, "max": 1} for i in range(3)},
    "emulator": {"components": 4, "members": 2, "member_steps": 40, "patches": 12, "channels": 8, "embedding": 8},
    "training": {"steps": 20, "batch": 6, "keep": "last"},
    "dask.workers": 1,
}
UNDER_SCENARIOS = f"""
output = "out"
dask.workers = 1
ensemble.table = "table.csv"
parameters = {{ {", ".join(f"{name} = {{ min = 0, max = 1 }}" for name in melting.NAMES)} }}
controls.scenario.choices = ["low", "high"]
emulator = {{ components = 3, members = 2, member_steps = 10, patches = 12, channels = 4, embedding = 4, times = 3 }}
training = {{ steps = 2, batch = 4 }}
quantities.thk = {{ files = "{{scenario}}.nc", times = "all" }}
"""


def ingested(folder, fields, keys=None, theta=THETA):
    runs = len(next(iter(fields.values())))
    table = pd.DataFrame(theta[:runs]).add_prefix("p")
    study = load_study(hpc_scdc.create_study(folder, fields, table, None, KEYS), keys)
    run_step(study, "ingest")
    return study


def trained(*given, **more):
    run_step(study := ingested(*given, **more), "train")
    return study


def started_from(study):
    return train.description(study)["training"]["started_from"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("first") / "study", {"h": MAPS[:60]})


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first.file.parent, tmp_path / "study")


@pytest.fixture(scope="module")
def grown(first, tmp_path_factory):
    return trained(shutil.copytree(first.file.parent, tmp_path_factory.mktemp("grown") / "study"), {"h": MAPS})


def test_a_new_quantity_trains_only_itself_and_gives_what_a_new_fit_does(folder, tmp_path):
    fields = {"h": MAPS[:60], "b": THETA[:60, 1] ** 2}
    trained(folder, fields)
    fields = {"h": MAPS[:60], "a": np.sin(THETA[:60, 0]), "b": fields["b"]}
    with counted(Trainer, "update") as updates, counted(SeriesEmulator, "of_quantity") as series:
        study = trained(folder, fields)
    assert (len(updates), len(series), started_from(study)) == (0, 1, {})
    anew = trained(tmp_path / "anew", fields)
    assert weights(study) == weights(anew)
    kept, new = ({each["subject"] for each in train.description(s)["decisions"]} for s in (study, anew))
    assert kept == new | {"h, fit", "b, fit"}


def test_a_variant_in_between_loses_no_work(folder):
    trained(folder, {"h": MAPS[:60]}, {"training.steps": 2})
    with counted(Trainer, "update") as updates:
        trained(folder, {"h": MAPS[:60], "b": THETA[:60, 1]})
    assert not updates


def test_more_runs_go_on_from_the_last_fit_and_say_so(first, grown):
    before, after = (train.description(each) for each in (first, grown))
    assert started_from(grown) == {"h": before["digest"]}
    assert any(each["subject"] == "h, start" and before["digest"] in each["choice"] for each in after["decisions"])
    assert after["training"]["history"][-1]["step"] < before["training"]["history"][-1]["step"] / 3


def test_no_member_is_judged_on_a_run_that_it_has_ever_seen(first, grown):
    before, after = (hpc_scdc.load_emulator(each.folder).first.model.low_rank for each in (first, grown))
    old = np.isin(after.runs, before.runs)
    assert not old.all() and after.folds[old].tolist() == before.folds.tolist()


@pytest.mark.parametrize("keys", [{"emulator.cells": 60}, {"emulator.components": 0, "emulator.spread": False}])
def test_so_do_a_thinned_map_and_a_diffusion_alone(tmp_path, keys):
    before = train.description(trained(tmp_path, {"h": MAPS[:60]}, keys))["digest"]
    assert started_from(trained(tmp_path, {"h": MAPS}, keys)) == {"h": before}


def test_a_map_in_time_under_scenarios_is_kept_and_goes_on_though_its_runs_change_places(tmp_path):
    theta = np.random.default_rng(0).random((44, 4))
    for label, pace in (("low", 1), ("high", 1.5)):
        runs = melting.labelled(melting.thickness(theta, 2000 + pace * (melting.YEARS - 2000), 8))
        runs.assign_coords(run=range(44)).to_netcdf(tmp_path / f"{label}.nc")
    (file := tmp_path / "study.toml").write_text(UNDER_SCENARIOS)

    def emulator(rows, keys=None):
        table = pd.DataFrame(theta, columns=melting.NAMES).assign(v=theta[:, 0] ** 2)
        table.iloc[rows].to_csv(tmp_path / "table.csv", index_label="id")
        return [hpc_scdc.run(file, step, keys) for step in ("ingest", "train")][-1]

    before = hpc_scdc.load_emulator(emulator(slice(4, None))).first.section.pooled.low_rank
    grown = hpc_scdc.load_emulator(emulator(slice(None)))
    after = grown.first.section.pooled.low_rank
    assert list(started_from(load_study(file))) == ["thk"]
    assert after.folds[after.runs >= 2 * 4].tolist() == before.folds.tolist()
    with counted(Trainer, "update") as updates:
        wider = hpc_scdc.load_emulator(emulator(slice(None), {"quantities.v.kind": "scalar"}))
    assert not updates
    draws = [each.joint.only(list(grown.parts)).sample(theta[:2], np.random.default_rng(0)) for each in (grown, wider)]
    torch.testing.assert_close(*draws, rtol=0, atol=0)


def test_what_is_kept_of_a_warm_start_keeps_its_record(first, grown, tmp_path):
    study = trained(shutil.copytree(grown.file.parent, tmp_path / "study"), {"h": MAPS, "b": THETA[:, 1]})
    assert started_from(study) == {"h": train.description(first)["digest"]}


@pytest.mark.parametrize(
    ("maps", "keys"),
    [
        (np.concatenate([MAPS[:5], 1.1 * MAPS[5:10], MAPS[10:]]), {}),
        (MAPS[:55], {}),
        (MAPS, {"holdout.validation": 0.3}),
        (MAPS, {"parameters.p0.max": 2}),
        (MAPS, {"training.anew": True}),
    ],
    ids=["changed runs", "withdrawn runs", "runs now held out", "another range", "asked for"],
)
def test_otherwise_it_trains_anew(folder, maps, keys):
    study = trained(folder, {"h": maps}, keys)
    assert not started_from(study)
    assert "h, fit" not in [each["subject"] for each in train.description(study)["decisions"]]


def test_a_stopped_warm_start_ends_the_same_even_without_the_earlier_work(folder, grown):
    study = ingested(folder, {"h": MAPS})
    with stops(), counted(committee, "train_members", 1):
        run_step(study, "train")
    shutil.rmtree(study.folder / "superseded")
    with stops(), counted(Trainer, "update", 1):
        run_step(study, "train")
    run_step(study, "train")
    assert weights(study) == weights(grown)
    assert started_from(study) == started_from(grown)


def test_two_ranks_go_on_as_one_does(folder, grown):
    scdc("train", (study := ingested(folder, {"h": MAPS})).file, launcher=mpirun(2))
    assert started_from(study) == started_from(grown)
    one, two = (hpc_scdc.load_emulator(each.folder).draw(THETA[:3]) for each in (grown, study))
    np.testing.assert_allclose(two, one, atol=0.1)


def test_force_gives_a_new_fit_even_if_it_is_stopped(grown, tmp_path):
    study = load_study(shutil.copytree(grown.file.parent, tmp_path / "study") / grown.file.name)
    with stops(), counted(Trainer, "update", 3):
        run_training(study, force=True)
    assert "going on from step 3" in scdc("train", study.file, "--force").stdout
    assert weights(study) == weights(trained(tmp_path / "anew", {"h": MAPS})) != weights(grown)
    assert not started_from(study)


def test_a_damaged_earlier_emulator_is_passed_over(folder, capsys):
    study = ingested(folder, {"h": MAPS})
    (study.emulator_folder / "weights.safetensors").write_bytes(b"")
    run_step(study, "train")
    assert "is damaged, so nothing is taken from it" in capsys.readouterr().out
    assert not started_from(study)


def test_a_maps_chance_coordinates_serve_a_new_scalar(tmp_path, monkeypatch):
    monkeypatch.setattr(denoiser, "_UPDATES", 20)
    rng = np.random.default_rng(0)
    theta, collapsed = rng.random((100, 3)), rng.random((100, 1)) < 0.5
    maps = Tipping(1).fields(np.pad(theta, [(0, 0), (0, 3)]), collapsed)
    keys, volume = {"emulator.chance_steps": 2}, maps.sum(axis=(1, 2), dtype=float)
    before = train.description(trained(tmp_path, {"h": maps}, keys, theta))["digest"]
    with counted(Trainer, "update") as updates:
        study = trained(tmp_path, {"h": maps, "volume": volume}, keys, theta)
    assert not updates and started_from(study) == {"chance coordinates": before}
    emulator = hpc_scdc.load_emulator(study.folder)
    assert np.abs(emulator.parts["volume"].model.residuals.values).mean() < 0.3 * volume.std()
    points = emulator.chance.of_values(theta, {"h": maps, "volume": volume})
    assert abs(np.corrcoef(points[:, 3], collapsed[:, 0])[0, 1]) > 0.8
