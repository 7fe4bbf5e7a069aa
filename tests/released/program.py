"""A user's program, written against commit 08ee703. Every later release must run it as it stands.

If a part fails, mend the package and not this file. It relies on what the manual of that commit states, and on no
exact posterior or wording. Each part takes a `User` and an empty folder.
"""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr

import hpc_scdc
from tests.released import domes, outputs
from tests.released.domes import NAMES, SHAPE, TRUTH, X_KM, Y_KM
from tests.released.user import sets, states

RUNS = 60
PRIOR = {
    "height": {"min": 1000, "max": 4000, "scale": "linear", "units": "m"},
    "radius": {"min": 0.7, "max": 1.3},
    "friction": {"min": 0.01, "max": 100, "scale": "log"},
}
STUDY = {
    "output": "results",
    "preset": "default",
    "seed": 3,
    "ensemble": {
        "files": "runs/{id}/thk_*.nc",
        "table": "design.csv",
        "variable": "THK",
        "missing": "zero",
        "units": "m",
        "fill_value": 9999,
        "clip_negative": True,
        "time": 100,
        "coordinate_units": "km",
        "projection": "EPSG:3031",
        "transform": "none",
        "coarsen": 2,
        "skip_bad_runs": True,
        "same_time": True,
        "id_column": "trial",
        "decimal": ",",
        "window": {"x": [-100, 100], "y": [-120, 120]},
    },
    "parameters": PRIOR,
    "dask": {"cluster": "local", "workers": 1, "cores": 1, "wait_minutes": 10},
    "holdout": {"block": 2, "validation": 0.14, "test": 0.14},
    "emulator": {
        "components": 8,
        "members": 2,
        "member_steps": 150,
        "patches": 12,
        "channels": 8,
        "multipliers": [1, 2],
        "blocks": 1,
        "attention": [1],
        "groups": 2,
        "embedding": 8,
        "basis_functions": 4,
        "dropout": 0.1,
        "sampling_steps": 1,
        "spread": True,
    },
    "training": {
        "steps": 8,
        "batch": 6,
        "learning_rate": 0.002,
        "schedule": "cosine",
        "weight_decay": 0.05,
        "averaging": 0.9,
        "loss": "robust",
        "pure_noise": 0.7,
        "keep": "best",
        "precision": "auto",
        "micro_batch": 3,
        "cache_mb": 16,
        "checkpoint_seconds": 20,
    },
    "evaluation": {"draws": 6},
    "observation": {
        "file": "observed.nc",
        "variable": "depth",
        "missing": "unknown",
        "units": "km",
        "fill_value": 99,
        "clip_negative": True,
        "time": "2020-01-01",
        "coordinate_units": "m",
        "projection": "EPSG:3031",
        "error": "depth_error",
        "correlation": 30,
        "margin": 0,
        "min_coverage": 0.6,
    },
    "calibration": {
        "name": "main",
        "particles": 100,
        "discrepancy": True,
        "discrepancy_rule": "full",
        "sampler": "weighted",
        "adjustment": True,
        "acceptance": 0.25,
        "perturbation": 0.15,
        "batch": 50,
        "tolerance": 0.05,
        "min_stages": 2,
        "max_stages": 3,
        "max_proposals": 20000,
        "checkpoint_seconds": 20,
    },
    "siamese": {
        "linear_path": True,
        "channels": [4, 4],
        "kernels": [3, 3],
        "layers": [16, 4],
        "pooled": [2, 2],
        "cells": 100,
        "points": 48,
        "draws": 2,
        "retraining_points": 16,
        "steps": 6,
        "retraining_steps": 2,
        "batch": 16,
        "learning_rate": 0.002,
    },
    "validation": {
        "full": False,
        "targets": 3,
        "proposals": 400,
        "particles": 40,
        "noise": 30,
        "bias": 200,
        "bias_width": 50,
    },
    "projection": {"table": "outcomes.csv", "outcomes": ["volume"], "id_column": "trial", "rows": 5},
}
SAME_SEED = ("--set", "seed=3")
SHORT = {"calibration.particles": 30, "calibration.max_stages": 2}
TINY = SHORT | {
    "emulator.components": 4,
    "emulator.members": 2,
    "emulator.member_steps": 20,
    "emulator.channels": 4,
    "training.steps": 2,
    "evaluation.draws": 4,
    "siamese.points": 16,
    "siamese.retraining_points": 8,
    "siamese.steps": 2,
    "siamese.retraining_steps": 1,
    "validation.proposals": 100,
    "validation.particles": 10,
    "validation.targets": 2,
    "dask.workers": 1,
}


def write(path, settings):
    path.write_text(tomli_w.dumps(settings))
    return path


def copy_of(study, folder):
    return shutil.copytree(study.parent, folder / "copy") / study.name


def finer(field):
    return np.kron(field, np.ones((2, 2)))


def write_untidy_files(folder):
    """Files that are read rightly only if the study's keys are heeded."""
    table, fields = domes.ensemble(RUNS)
    y, x = 10.0 * np.arange(26) - 115, 10.0 * np.arange(22) - 95
    for run, field in enumerate([*fields, fields[0]]):
        wanted = np.pad(finer(field), (0, 2), constant_values=77)
        wanted[0, :2] = 9999, -500
        steps = xr.DataArray(np.stack([wanted, wanted + 50]), {"time": [100, 200], "y": y, "x": x}, name="thk")
        (folder / f"runs/{run:03}").mkdir(parents=True)
        steps.to_netcdf(folder / f"runs/{run:03}/thk_final.nc")
    (folder / f"runs/{RUNS:03}/thk_final.nc").write_text("the disk was full")
    rows = pd.concat([table, table[:1]], ignore_index=True)
    rows[::-1].to_csv(folder / "design.csv", sep=";", decimal=",", index_label="trial")
    outcomes = pd.DataFrame({"volume": table.height * table.radius**2, "unwanted": table.radius * 2})
    outcomes.to_csv(folder / "outcomes.csv", sep=";", decimal=",", index_label="trial")

    observed = finer(domes.dome(TRUTH)) / 1000
    error = 0.02 + 0.02 * observed
    observed[0, 0], observed[12, 10:12] = -0.5, 99
    axes = {"time": pd.to_datetime(["2020-01-01", "2021-01-01"]), "y": 1000 * y[:24], "x": 1000 * x[:20]}
    maps = {"depth": [observed, observed * 0], "depth_error": [error, error]}
    xr.Dataset({name: (tuple(axes), np.stack(each)) for name, each in maps.items()}, axes).to_netcdf(
        folder / "observed.nc"
    )
    return table, fields


def ingest_and_train(user, folder):
    table, fields = write_untidy_files(folder)
    study, out = write(folder / "study.toml", STUDY), folder / "results"
    user.scdc("check", study, "--png", folder / "maps.png", *SAME_SEED)
    assert (folder / "maps.png").read_bytes().startswith(b"\x89PNG")
    assert states(user.scdc("status", study, *SAME_SEED))["ingest"] == "new"
    left, where = user.scdc("steps", study, *SAME_SEED).splitlines()
    assert (left, where) == ("ingest train evaluate calibrate validate report", str(out))

    user.scdc("ingest", study, *SAME_SEED)
    stored = xr.open_zarr(out / "ensemble.zarr")
    variable = next(name for name in stored.data_vars if name.lower() == "thk")
    assert stored[variable].dims == ("run", "y", "x") and stored[variable].units == "m"
    assert stored.parameters.dims == ("run", "parameter") and list(stored.parameter.values) == NAMES
    np.testing.assert_allclose(stored[variable], fields, atol=0.01)
    np.testing.assert_allclose(stored.parameters, table, rtol=1e-6)
    observed, expected = xr.load_dataset(out / "calibrations/main/observation.nc"), domes.dome(TRUTH)
    expected[6, 5] = np.nan
    np.testing.assert_allclose(observed[variable], expected, atol=0.01)
    np.testing.assert_allclose(observed["error"][5], 20 + 0.02 * expected[5], rtol=1e-4)

    user.scdc("train", study, "--set", "minutes=1e-9", expect=75)
    assert states(user.scdc("status", study))["train"] == "stopped"
    user.scdc("train", study, *SAME_SEED)
    assert {"emulator.json", "weights.safetensors"} <= {path.name for path in (out / "emulator").iterdir()}
    assert states(user.scdc("status", study, "--set", "training.steps=9"))["train"] == "stale"
    return study


def every_later_step(user, folder):
    study = copy_of(user.once(ingest_and_train), folder)
    out = study.parent / "results"
    for step in ("evaluate", "calibrate", "validate", "project"):
        user.scdc(step, study, *SAME_SEED)
    scores = outputs.evaluation(out, SHAPE)
    assert scores["draws"] == 6 and scores["emulator"]["mae"] < scores["mean_field"]["mae"]
    domes.assert_finds_the_truth(outputs.calibration(out / "calibrations/main", 100, SHAPE))
    assert outputs.validation(out, targets=3)["disturbance"]["bias"] == 200
    outcomes = outputs.projection(out / "calibrations/main", 100, rows=5)
    assert list(outcomes) == ["volume"] and outcomes["volume"]["posterior"]["median"] == pytest.approx(2592, rel=0.25)
    assert user.scdc("steps", study).splitlines()[0] == "report"
    return study


def load_the_posterior(user, folder):
    out = user.once(every_later_step).parent / "results"
    main = out / "calibrations/main"
    for posterior in (user.call(hpc_scdc.load_posterior, main), user.call(hpc_scdc.load_posterior, folder=str(out))):
        assert isinstance(posterior, hpc_scdc.Posterior)
        pd.testing.assert_frame_equal(posterior.draws, pd.read_csv(main / "posterior.csv"))
        assert posterior.summary == json.loads((main / "summary.json").read_text())
        assert posterior.summary["parameters"]["height"]["units"] == "m"
    with pytest.raises(hpc_scdc.InputError):
        hpc_scdc.load_posterior(folder)


def draw_fields(user, folder):
    study = user.once(ingest_and_train)
    out = study.parent / "results"
    emulator = user.call(hpc_scdc.load_emulator, out)
    assert isinstance(emulator, hpc_scdc.Emulator) and list(emulator.names) == NAMES
    rows = pd.DataFrame([TRUTH, TRUTH | {"height": 1600.0}])
    fields = user.call(emulator.draw, rows[NAMES[::-1]], 3, 3)
    assert fields.dims == ("run", "draw", "y", "x") and fields.shape == (2, 3, *SHAPE) and fields.units == "m"
    assert "grid_mapping" in fields.attrs | fields.encoding
    np.testing.assert_allclose(fields.x / fields.x[-1], X_KM / X_KM[-1])
    np.testing.assert_allclose(fields.max(["y", "x"]).mean("draw"), [3200, 1600], rtol=0.2)
    fields.mean(["run", "draw"]).to_netcdf(folder / "mean.nc")

    moved = user.call(hpc_scdc.load_emulator, folder=str(shutil.copytree(out / "emulator", folder / "elsewhere")))
    np.testing.assert_array_equal(user.call(moved.draw, parameters=rows.to_numpy(), draws=3, seed=3), fields)
    np.testing.assert_array_equal(moved.draw(rows.to_dict("list"), 3, 3), fields)
    np.testing.assert_array_equal(moved.draw(TRUTH), moved.draw(TRUTH, 1, 0))
    assert (moved.draw(rows, 3, seed=4) != fields).any()
    with pytest.raises(hpc_scdc.InputError, match="height"):
        emulator.draw(TRUTH | {"height": 5000})

    rows.to_csv(folder / "rows.csv", index=False)
    for options, draws in (((), 1), (("--draws", 3, *SAME_SEED), 3)):
        user.scdc("emulate", study, folder / "rows.csv", folder / "fields.nc", *options)
        written = outputs.stamped(folder / "fields.nc", "fields")
        assert written[fields.name].shape == (2, draws, *SHAPE)
        np.testing.assert_allclose(written.parameters, rows)
    np.testing.assert_allclose(written[fields.name], fields, atol=0.01)


def other_samplers(user, folder):
    study = copy_of(user.once(ingest_and_train), folder)
    variants = {
        "published": {"calibration.sampler": "published", "observation.error": "10%", "observation.margin": 1},
        "network alone": {"siamese.linear_path": False, "calibration.discrepancy_rule": "published"},
        "unadjusted": {"calibration.adjustment": False, "calibration.discrepancy": False, "observation.error": 150},
    }
    for name, keys in variants.items():
        user.scdc("calibrate", study, *sets(SHORT | keys), "--set", f"calibration.name={name}")
        draws = outputs.calibration(study.parent / "results/calibrations" / name, 30, SHAPE)
        domes.assert_within_prior(draws, 30)


def validate_in_full(user, folder):
    study = copy_of(user.once(ingest_and_train), folder)
    keys = SHORT | {"calibration.max_stages": 1, "validation.full": True, "validation.targets": 1}
    out = user.call(hpc_scdc.run, study=study, step="validate", overrides=keys)
    assert outputs.validation(out, targets=1)["procedure"] == "full"


def the_paper_preset(user, folder):
    study = copy_of(user.once(ingest_and_train), folder)
    out = study.parent / "results"
    weights = (out / "emulator/weights.safetensors").read_bytes()
    paper = {key: STUDY[key] for key in ("output", "ensemble", "parameters")} | {
        "preset": "paper",
        "ensemble": STUDY["ensemble"] | {"transform": "log1p"},
        "emulator": {"channels": 4, "multipliers": [1], "attention": [], "embedding": 8, "sampling_steps": 2},
        "training": {"steps": 3, "batch": 4},
        "observation": STUDY["observation"],
        "calibration": {"particles": 20, "max_stages": 2},
        "siamese": {"channels": [2, 2], "kernels": [3, 3], "layers": [8, 4], "points": 16, "retraining_points": 8},
    }
    paper = write(study.with_name("paper.toml"), paper)
    keys = {"siamese.steps": 2, "siamese.retraining_steps": 1, "emulator.spread": False, "training.keep": "last"}
    keys |= {"training.schedule": "constant", "training.loss": "published", "training.precision": "float32"}
    for step in ("train", "calibrate"):
        user.call(hpc_scdc.run, paper, step, keys)
    domes.assert_within_prior(outputs.calibration(out / "calibrations/main", 20, SHAPE), 20)
    user.call(hpc_scdc.run, paper, "train", keys | {"training.precision": "bfloat16", "training.steps": 1})
    assert np.isfinite(hpc_scdc.load_emulator(out).draw(TRUTH)).all()

    assert any(path.read_bytes() == weights for path in (out / "superseded").rglob("weights.safetensors"))
    user.scdc("train", study)
    assert (out / "emulator/weights.safetensors").read_bytes() == weights


def files_without_coordinates(user, folder):
    table, fields = domes.ensemble(12)
    for run, field in enumerate(fields, 1):
        np.save(folder / f"run{run}.npy", np.stack([field[::-1].T, np.zeros(SHAPE).T]))
    with pd.ExcelWriter(folder / "design.xlsx") as book:
        (table / 2).to_excel(book, sheet_name="draft", index=False)
        table.to_excel(book, sheet_name="final", index=False)
    observed = np.where(domes.dome(TRUTH) > 0, domes.dome(TRUTH), np.nan)
    np.save(folder / "observed.npy", np.stack([observed.T, observed.T / 2]))
    reading = {"axes": ["time", "x", "y"], "time_index": 0, "clip_negative": False}
    runs = {"files": "run{id}.npy", "table": "design.xlsx", "sheet": "final", "first_id": 1, "decimal": "."}
    runs |= {"y_order": "descending", "missing": "unknown", "skip_bad_runs": False, "same_time": False}
    seen = {"file": "observed.npy", "y_order": "ascending", "missing": "zero"}
    settings = {"output": "out", "ensemble": reading | runs, "observation": reading | seen, "dask": {"workers": 1}}
    study = write(folder / "study.toml", settings)
    user.scdc("ingest", study)
    stored = xr.open_zarr(folder / "out/ensemble.zarr")
    variable = next(name for name, values in stored.data_vars.items() if values.dims == ("run", "y", "x"))
    assert [int(run) for run in stored.run.values] == list(range(1, 13))
    np.testing.assert_allclose(stored[variable], fields, atol=0.01)
    np.testing.assert_allclose(stored.parameters, table, rtol=1e-6)
    for order, rows in (("ascending", slice(None)), ("descending", slice(None, None, -1))):
        user.scdc("ingest", study, "--set", f"observation.y_order={order}")
        placed = xr.load_dataset(folder / "out/calibrations/main/observation.nc")[variable]
        np.testing.assert_allclose(placed, domes.dome(TRUTH)[rows], atol=0.01)
    user.scdc("check", study, "--set", "ensemble.y_order=ascending")


def start_from_files(user, folder):
    table, fields = domes.ensemble(12)
    (folder / "runs").mkdir()
    for run, field in enumerate([*fields, domes.dome(TRUTH)]):
        path = folder / (f"runs/ice_{run}.nc" if run < 12 else "observed.nc")
        xr.DataArray(field, {"y": Y_KM / 2, "x": X_KM / 2}, name="ice").to_netcdf(path)
    table.to_csv(folder / "design.csv", index_label="id")
    study = folder / "mine.toml"
    options = ("--table", folder / "design.csv", "--observation", folder / "observed.nc", "--variable", "ice")
    in_km = {"ensemble.coordinate_units": "km", "observation.coordinate_units": "km"}
    user.scdc("init", folder / "runs", *options, "--study", study, *sets(in_km))
    assert user.scdc("steps", study).split()[:4] == ["ingest", "train", "evaluate", "calibrate"]
    for units in ("m", "km", "degrees"):
        assert "height" in user.scdc("check", study, *sets(dict.fromkeys(in_km, units)))


def own_simulator(user, folder):
    np.save(folder / "shape.npy", domes.dome(TRUTH | {"height": 1}))
    (folder / "model.py").write_text(
        "import json, pathlib, sys\n"
        "import numpy as np\n"
        "height, values, output, run, folder, study, braces = sys.argv[1:]\n"
        "assert json.load(open(values))['height'] == float(height)\n"
        "assert pathlib.Path(folder).samefile('.') and braces == '{}' and run != '2'\n"
        "np.save(output, float(height) * np.load(f'{study}/shape.npy'))\n"
        "pathlib.Path('outcomes.json').write_text(json.dumps({'rise': float(height) / 1000}))\n"
    )
    places = ["{height}", "{parameters}", "{output}", "{id}", "{folder}", "{study}", "{{}}"]
    command = {"command": [sys.executable, "{study}/model.py", *places], "result": "ice.npy", "time_limit_minutes": 5}
    settings = {"output": "out", "simulator": command, "parameters": PRIOR, "dask": {"workers": 1}}
    study, made = write(folder / "study.toml", settings), folder / "out/simulations"
    # No worker can connect so soon, and that is no fault of the input.
    user.scdc("simulate", study, "--set", "dask.wait_minutes=1e-9", "--set", "simulator.runs=4", expect=1)
    user.scdc("simulate", study, "--set", "simulator.runs=4")
    design = pd.read_csv(made / "parameters.csv", index_col="id")
    assert list(design.columns) == NAMES and len(design) == len(pd.read_csv(made / "design.csv")) == 4
    rise = pd.read_csv(made / "outcomes.csv", index_col="id").rise
    np.testing.assert_allclose(rise, design.height[[0, 1, 3]] / 1000)
    assert len(list((made / "runs").iterdir())) == 3
    assert (made / "failed/run_2.txt").exists() and "AssertionError" in (made / "work/run_2/log.txt").read_text()


def own_geometry(user, folder):
    y, x = np.mgrid[-1:1:20j, -1:1:16j]
    maps = {"bed": 300 - 900 * np.hypot(x, y), "thickness": 2500 * np.sqrt(np.clip(0.6 - x**2 - y**2, 0, None))}
    maps["accumulation"] = np.full(x.shape, 0.3)
    axes = {"y": 40e3 * np.arange(20), "x": 40e3 * np.arange(16)}
    xr.Dataset({name: (("y", "x"), values) for name, values in maps.items()}, axes).to_netcdf(folder / "geometry.nc")
    simulator = {"runs": 2, "geometry": "geometry.nc", "coarsen": 2, "region_x": [0.1, 0.5], "region_y": [0.2, 0.6]}
    study = write(folder / "study.toml", {"output": "out", "simulator": simulator, "dask": {"workers": 1}})
    made = user.call(hpc_scdc.run, study, "simulate") / "simulations"
    thickness = outputs.stamped(made / "runs/run_1.nc", "simulation").thickness
    assert thickness.shape == (10, 8) and 100 < thickness.max() < 6000
    assert {"id", "ice_volume_km3", "sea_level_rise_m"} <= set(pd.read_csv(made / "outcomes.csv"))
    names = ["OCFAC", "CALV", "CRH", "CRHASE", "TAU", "LITH", "GEO", "SUBPIN", "USCH", "LAPSE"]
    assert list(pd.read_csv(made / "parameters.csv")) == ["id", *names]


def demo(user, folder):
    prior = {"parameters.OCFAC.min": 0.1, "parameters.OCFAC.max": 10, "parameters.GEO.min": 50}
    prior |= {"parameters.GEO.max": 90}
    settings = TINY | prior | {"simulator.runs": 16, "simulator.shape": [10, 8], "observation.run": 1}
    study, keys = folder / "study.toml", sets(settings)
    user.scdc("demo", folder, *keys)
    assert list(outputs.calibration(folder / "calibrations/main", 30, (10, 8)).columns) == ["OCFAC", "GEO"]
    truth = hpc_scdc.load_posterior(folder).summary["parameters"]["GEO"]["truth"]
    assert truth == pytest.approx(pd.read_csv(folder / "simulations/parameters.csv").GEO[1])
    outputs.report(folder)

    made = (folder / "calibrations/main/posterior.csv").stat().st_mtime_ns
    for command in ("run", "report"):
        user.scdc(command, study, *keys)
    assert user.call(hpc_scdc.run, str(study), overrides=settings) == folder.resolve()
    for step in ("simulate", "ingest", "train", "evaluate", "calibrate", "validate", "report", "project"):
        assert user.call(hpc_scdc.run, study, step, settings) == folder.resolve()
    assert (folder / "calibrations/main/posterior.csv").stat().st_mtime_ns == made

    table = pd.read_csv(folder / "simulations/outcomes.csv")[["id", "ice_volume_km3"]]
    table.to_csv(folder / "volumes.csv", index=False)
    user.scdc("project", study, folder / "volumes.csv", *keys, "--set", "projection.rows=3")
    assert list(outputs.projection(folder / "calibrations/main", 30, rows=3)) == ["ice_volume_km3"]


def start_from_arrays(user, folder):
    table, fields = domes.ensemble(12)
    observed, keys = domes.dome(TRUTH), {"preset": "quick", "observation.error": 20, "dask.workers": 1}
    study = user.call(hpc_scdc.create_study, folder / "a", domes.as_map(fields, "ice"), table, observed, keys)
    assert study == folder / "a/study.toml"
    out = user.call(hpc_scdc.run, study, "ingest")
    stored = xr.open_zarr(out / "ensemble.zarr")
    assert stored.ice.units == "m" and [int(run) for run in stored.run.values] == list(range(12))
    np.testing.assert_allclose(stored.ice, fields, atol=0.01)
    np.testing.assert_allclose(stored.y, 1000 * Y_KM)
    np.testing.assert_allclose(xr.load_dataset(out / "calibrations/main/observation.nc").ice, observed, atol=0.01)
    with pytest.raises(hpc_scdc.Stopped):
        hpc_scdc.run(study, overrides={"minutes": 1e-9})

    arrays = {"fields": list(fields), "parameters": table.to_dict("list"), "observation": observed}
    named = user.call(hpc_scdc.create_study, folder=str(folder / "b"), **arrays, overrides={"holdout.test": 0})
    assert user.scdc("steps", named).splitlines()[0] == "ingest train calibrate report"
    unobserved = hpc_scdc.create_study(folder / "c", fields, table)
    assert states(user.scdc("status", unobserved))["calibrate"] == "skipped"


def calibrate_a_function(user, folder):
    def model(values, rng):
        assert isinstance(values, dict) and isinstance(rng, np.random.Generator)
        return domes.dome(values) if values["height"] > 1100 else np.full(SHAPE, np.nan)

    prior = {"height": (1000, 4000), "radius": {"min": 0.7, "max": 1.3, "scale": "log", "units": "1"}}
    keys = {key: value for key, value in TINY.items() if key.startswith("siamese.")} | {"preset": "quick", "seed": 1}
    keys |= {"calibration.particles": 100, "calibration.max_stages": 2, "observation.correlation": 1}
    found = user.call(hpc_scdc.calibrate_function, model, prior, domes.dome(TRUTH), 60, keys)
    assert isinstance(found, hpc_scdc.Posterior)
    domes.assert_within_prior(found.draws, 100)
    domes.assert_finds_the_truth(found.draws)
    outputs.summary(found.summary, found.draws)
    keys |= SHORT | {"observation.error": 50, "calibration.discrepancy": True, "calibration.max_stages": 1}
    given = {"function": model, "parameters": prior, "observation": domes.dome(TRUTH), "runs": 30, "overrides": keys}
    domes.assert_within_prior(user.call(hpc_scdc.calibrate_function, **given).draws, 30)
    with pytest.raises(hpc_scdc.InputError):
        hpc_scdc.calibrate_function(lambda values, rng: -domes.dome(values), prior, domes.dome(TRUTH))


def prepare_for_a_queue(user, folder):
    queue = {"workers": 8, "cores": 4, "workers_per_job": 2, "memory_gb": 8, "walltime": "04:00:00"}
    queue |= {"queue": "compute", "account": "ice", "interface": "ib0", "wait_minutes": 30}
    queue |= {"directives": ["--qos=short"], "prologue": ["module load mpi"]}
    study = write(folder / "study.toml", {"output": "out", "simulator": {}, "dask": queue})
    for cluster in ("slurm", "pbs"):
        assert user.scdc("steps", study, "--set", f"dask.cluster={cluster}").startswith("simulate ingest train")

    (folder / "slurm").mkdir()
    (folder / "slurm/site.sh").write_text("# edited")
    user.scdc("templates", folder)
    assert (folder / "slurm/site.sh").read_text() == "# edited"
    assert (folder / "slurm/submit.sh").exists() and list((folder / "configs").glob("*.toml"))


def bad_input(user, folder):
    study = write(folder / "study.toml", {"output": "out", "training": {"stepz": 3}})
    assert "stepz" in user.scdc("train", study, expect=2)
    with pytest.raises(hpc_scdc.InputError, match="stepz"):
        hpc_scdc.run(study)
    done = subprocess.run([sys.executable, "-m", "hpc_scdc", "status", study], capture_output=True, text=True)
    assert done.returncode == 2 and "study.toml" in done.stderr and "Traceback" not in done.stderr


PARTS = [
    ingest_and_train,
    every_later_step,
    load_the_posterior,
    draw_fields,
    other_samplers,
    validate_in_full,
    the_paper_preset,
    files_without_coordinates,
    start_from_files,
    own_simulator,
    own_geometry,
    demo,
    start_from_arrays,
    calibrate_a_function,
    prepare_for_a_queue,
    bad_input,
]
