"""Make `tests/fixtures/released/515ee5d.zip`. It is kept to show how, and the archive is never made again.

It uses internals of commit 515ee5d to stop work at chosen points, so it runs only in a checkout of that commit
with this folder copied in: `python -m tests.released.make_515ee5d`.
"""

import json
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from safetensors.numpy import load_file
from scipy.special import expit

import hpc_scdc
from tests.released import domes
from tests.released.make_archive import pack, stop_after
from tests.released.user import sets

RUNS = 64
PRIOR = {
    "height": {"min": 1000, "max": 4000, "units": "m"},
    "radius": {"min": 0.7, "max": 1.3},
    "friction": {"min": 0.01, "max": 100, "scale": "log"},
}
LAW = {"parameters": PRIOR | {"law": {"choices": ["power", "budd", "coulomb"], "weights": [2, 1, 1]}}}
ROWS = {"height": [1500, 2500, 3500], "radius": [0.8, 1, 1.2], "friction": [0.1, 1, 10]}
ROWS["law"] = LAW["parameters"]["law"]["choices"]
SMALL = {
    "preset": "quick",
    "parameters": PRIOR,
    "dask.workers": 1,
    "emulator.components": 6,
    "emulator.members": 2,
    "emulator.member_steps": 200,
    "emulator.channels": 4,
    "emulator.embedding": 8,
    # The last weights, little averaged, so that the U-Net leaves a mark on the draws.
    "training.steps": 20,
    "training.keep": "last",
    "training.averaging": 0.5,
    "evaluation.draws": 8,
    "calibration.particles": 100,
    "calibration.min_stages": 2,
    "calibration.max_stages": 2,
    "siamese.channels": [2, 2],
    "siamese.kernels": [3, 3],
    "siamese.layers": [8, 4],
    "siamese.points": 48,
    "siamese.retraining_points": 16,
    "siamese.steps": 8,
    "siamese.retraining_steps": 4,
}
NO_CHANCE = {"emulator.chance_steps": 0}
THINNED = NO_CHANCE | {"emulator.cells": 40}
NO_PATH = {"emulator.components": 0, "emulator.spread": False, "emulator.sampling_steps": 2, "emulator.attention": [1]}
OVERRIDES = {"calibration": {"calibration.name": "stopped"}, "training": {"output": "training"}}
BASIN = np.s_[6:10, 2:7]
# Draws are seeded in batches, and this is more than one batch.
MANY_DRAWS = 40


def studies():
    """The table, and by each study's name: the runs, the observations, and the keys."""
    (table, thk), rng = domes.ensemble(RUNS), np.random.default_rng(0)
    table["law"] = np.resize(ROWS["law"], RUNS)
    law, observed = table.law.map({"power": 0, "budd": 1, "coulomb": -0.5}).to_numpy(), domes.dome(domes.TRUTH)
    loss = pd.DataFrame([domes.loss(row) for _, row in table.iterrows()])

    tipped = thk.copy()
    tipped[(rng.random(RUNS) < expit(np.log10(table.friction)), *BASIN)] = 0
    # No run knows one corner, which is then NaN in every draw.
    change = (thk - thk.mean(axis=0)) + 200 * law[:, None, None] * np.linspace(0, 1, domes.SHAPE[1])
    change[:, 0, 0] = np.nan
    numbers = {
        "loss": loss.mul(1 + 0.2 * law, axis=0).mask(pd.Series(table.index % 9 == 4), axis=0),
        "kinked": np.where(table.index % 7 == 3, np.nan, np.abs(table.radius - 1) + (table.height > 2500)),
        "constant": np.full(RUNS, 917.0),
    }
    signed = {"quantities.change.signed": True, "quantities.change.transform": "log1p", "emulator.sampling_steps": 2}
    return table, {
        "lone": (domes.as_map(thk), None, NO_CHANCE),
        "chance": (
            {"thk": domes.as_map(tipped), "volume": tipped.sum(axis=(1, 2))},
            {"thk": observed},
            {"quantities.thk.observation.error": 60},
        ),
        "thinned": (domes.as_map(thk), None, THINNED | {"emulator.sampling_steps": 2, "ensemble.transform": "log1p"}),
        "thinned-series": (
            {"thk": domes.as_map(thk), "loss": loss},
            {"thk": observed, "loss": domes.loss(domes.TRUTH)[1:3]},
            THINNED | {"quantities.thk.observation.error": 60},
        ),
        "signed": ({"change": domes.as_map(change), "loss": loss}, None, LAW | NO_CHANCE | signed),
        "no-spread": (domes.as_map(thk), None, LAW | NO_CHANCE | {"emulator.spread": False, "emulator.patches": 12}),
        "numbers": (numbers, None, LAW | NO_CHANCE),
        "no-path": (domes.as_map(thk), None, NO_PATH),
        "no-path-series": ({"thk": domes.as_map(thk), "loss": loss}, None, NO_PATH | {"emulator.sampling_steps": 1}),
    }


def check_parts(emulators):
    """Training chooses some parts by itself, so a setting alone does not show that they are there."""
    arrays = {each.name: load_file(each / "weights.safetensors") for each in emulators}
    notes = {each.name: json.loads((each / "emulator.json").read_text()) for each in emulators}

    def holding(prefix):
        return {name for name, own in arrays.items() if any(k.startswith(prefix) and v.any() for k, v in own.items())}

    def where(test):
        return {name for name, own in notes.items() if name != "numbers" and test(own["model"])}

    assert holding("chance/") == {"chance"} and arrays["chance"]["chance/steps"] > 1
    assert holding("refined/") == where(lambda model: model.get("stride", 1) > 1) == {"thinned", "thinned-series"}
    assert holding("denoiser/") - holding("path/") == {"no-path", "no-path-series"}
    assert {"lone", "chance", "thinned"} <= holding("path/likeness/weights") & holding("path/regression/weights")
    assert holding("labels") == {"signed", "no-spread", "numbers"}
    assert "lone" in where(lambda model: all(model["spread"] or [0]))
    assert "no-spread" in where(lambda model: not model["spread"] and np.max(model["patch"]) > 1)
    assert where(lambda model: model["settings"]["sampling_steps"] == 2) == {"thinned", "signed", "no-path"}
    assert where(lambda model: model["scaling"]["transform"] == "log1p") == {"thinned", "signed"}
    assert notes["signed"]["signed"] and not arrays["signed"]["known"].all()
    numbers = arrays["numbers"]
    assert {*numbers["smooth"], *numbers["quantity1/smooth"]} == {True, False} and len(numbers["smooth"]) > 1
    assert not len(numbers["quantity2/basis"])
    assert len({tuple(numbers[f"{part}missed_runs"]) for part in ("", "quantity1/", "quantity2/")}) == 3


def make(root, scratch):
    from hpc_scdc.emulators.diffusion.training import Trainer
    from hpc_scdc.inference.sampler import Sampler

    table, cases = studies()
    emulators = {}
    (root / "draws").mkdir()
    for name, (runs, observed, keys) in cases.items():
        # Without an observation, only the emulator is kept.
        folder = (root if observed else scratch) / name
        study = hpc_scdc.create_study(folder, runs, table[list((SMALL | keys)["parameters"])], observed, SMALL | keys)
        hpc_scdc.run(study, "ingest")
        if name == "thinned-series":
            hpc_scdc.run(study, "ingest", OVERRIDES["training"])
        # Unpacking would change their times.
        for path in folder.glob("runs*.nc"):
            path.unlink()
        out = hpc_scdc.run(study, "train")
        shutil.copytree(out / "emulator", scratch / "all" / name)
        kept = out if observed else shutil.copytree(out / "emulator", root / "emulators" / name)
        emulators[name] = str(kept.relative_to(root))
        drawn = hpc_scdc.load_emulator(kept).draw(ROWS, MANY_DRAWS if name == "numbers" else 3, seed=1)
        drawn.to_netcdf(root / f"draws/{name}.nc")
    check_parts(list((scratch / "all").iterdir()))

    chance, thinned = root / "chance/study.toml", root / "thinned-series/study.toml"
    stop_after(Sampler, "_conclude", lambda *_: True, "calibrate", chance, *sets(OVERRIDES["calibration"]))
    stop_after(Trainer, "update", lambda trainer, *_: trainer.step == 9, "train", thinned, *sets(OVERRIDES["training"]))
    # They are in `start.safetensors` by now, and only add size.
    for path in root.glob("*/training/steps/train.work/member-*"):
        path.unlink()
    whole = shutil.copytree(chance.parent, scratch / "whole")
    out = hpc_scdc.run(whole / "study.toml", "calibrate", OVERRIDES["calibration"])
    with h5py.File(out / "calibrations/stopped/stages.h5") as file:
        first_stage = file["stage_0/particles"][:].tolist()
    notes = {"emulators": emulators, "rows": ROWS, "overrides": OVERRIDES, "first_stage": first_stage}
    (root / "numbers.json").write_text(json.dumps(notes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as kept, tempfile.TemporaryDirectory() as scratch:
        make(Path(kept), Path(scratch))
        pack(Path(kept), Path(__file__).parents[1] / "fixtures/released/515ee5d.zip")
