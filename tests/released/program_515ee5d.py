"""A user's program for what commit 515ee5d added to 08ee703. Every later release must run it as it stands.

If a part fails, mend the package and not this file. As in `program`, each part takes a `User` and an empty folder.
"""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_scdc
from tests.released import domes, outputs, program
from tests.released.domes import NAMES, SHAPE, TRUTH, X_KM, Y_KM, YEARS
from tests.released.program import RUNS, TINY, copy_of, write
from tests.released.user import sets

LAWS = {"power": 0.0, "budd": 10.0}
PRIOR = program.PRIOR | {"law": {"choices": list(LAWS), "weights": [3, 1]}}
# No quantity shows the friction, so its posterior is this prior, cut to the range.
PRIOR["friction"] = PRIOR["friction"] | {"prior": {"distribution": "norm", "loc": 40, "scale": 12}}
QUICK = TINY | {"emulator.member_steps": 150, "emulator.components": 8, "siamese.points": 48}
QUICK |= {"calibration.particles": 100, "siamese.steps": 6}
TABLE_KEYS = ("table", "id_column", "decimal")
READING = {key: value for key, value in program.STUDY["ensemble"].items() if key not in TABLE_KEYS}
TABLED = {"id_column": "member", "time_column": "when", "fill_value": -9999}
QUANTITIES = {
    "thk": READING | {"kind": "map", "signed": False, "observation": program.STUDY["observation"]},
    "loss": TABLED
    | {
        "kind": "series",
        "files": "series.csv",
        "variable": "lost",
        "units": "Gt",
        "skip_bad_runs": False,
        "observation": {
            "file": "record.csv",
            "variable": "seen",
            "time_column": "when",
            "units": "Mt",
            "fill_value": -9999,
            "period": [2010, 2070],
            "cumulative": False,
            "correlation": 10,
            "error": 60,
            "model_error": 20,
        },
    },
    "late": TABLED
    | {"kind": "scalar", "files": "series.csv", "variable": "lost", "units": "Gt", "time": 2090, "skip_bad_runs": True},
    "slip": {
        "kind": "scalar",
        "units": "m",
        "skip_bad_runs": False,
        "observation": {"value": 0.0109, "units": "km", "error": 0.001, "model_error": 0.0002},
    },
}


def write_quantities(folder):
    """The untidy maps of `program`, with a series that the last run lacks, a scalar, and a choice."""
    table, fields = program.write_untidy_files(folder)
    table["law"] = np.resize(list(LAWS), RUNS)
    table["slip"] = table.law.map(LAWS) + table.radius
    table.to_csv(folder / "design.csv", index_label="id")
    (folder / f"runs/{RUNS:03}/thk_final.nc").unlink()
    loss = pd.DataFrame([domes.loss(row) for _, row in table.iterrows()])
    loss.iloc[-1] = np.nan
    long = loss.fillna(-9999).rename_axis(index="member", columns="when").stack().rename("lost").reset_index()
    long.assign(unwanted=long.lost * 2).to_csv(folder / "series.csv", index=False)
    record = 1000 * domes.loss(TRUTH).astype(float)
    # One gap, and one reading beyond the period that would pull the posterior away.
    record[2040], record[2100] = -9999, 1e6
    record.rename("seen").to_csv(folder / "record.csv", index_label="when")
    return table, fields, loss


def several_quantities(user, folder):
    table, fields, loss = write_quantities(folder)
    settings = {"output": "out", "ensemble": {"table": "design.csv"}, "parameters": PRIOR, "quantities": QUANTITIES}
    settings["emulator"] = {"cells": 40, "process_runs": 45, "chance_steps": 0}
    settings["siamese"] = {"kernel_runs": 40, "view_cells": 100}
    study = write(folder / "study.toml", settings)
    out = user.call(hpc_scdc.run, study, "ingest", QUICK)
    stored = xr.open_zarr(out / "ensemble.zarr")
    np.testing.assert_allclose(stored.thk, fields, atol=0.01)
    np.testing.assert_allclose(stored.loss, loss, rtol=1e-5)
    np.testing.assert_allclose(stored.loss_time, YEARS)
    np.testing.assert_allclose(stored.late, loss[[2080, 2100]].mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(stored.slip, table.slip, rtol=1e-5)
    np.testing.assert_array_equal(stored.parameters.sel(parameter="law"), table.law == "budd")
    for step in ("train", "evaluate", "calibrate", "validate"):
        user.call(hpc_scdc.run, study, step, QUICK)
    scores = outputs.stamped(out / "evaluation.json", "evaluation")["quantities"]
    assert scores.keys() == QUANTITIES.keys()
    assert all(each["emulator"]["mae"] < each["mean_field"]["mae"] for each in scores.values())
    return study


def load_the_forecast(user, folder):
    out = user.once(several_quantities).parent / "out"
    posterior, main = hpc_scdc.load_posterior(out), out / "calibrations/main"
    draws, predictions, weights = posterior.draws, posterior.predictions, posterior.run_weights
    pd.testing.assert_frame_equal(draws, pd.read_csv(main / "posterior.csv"), check_dtype=False)
    domes.assert_finds_the_truth(draws)
    assert (draws.law == "budd").mean() > 0.8 and 25 < draws.friction.median() < 55
    chances = {each["label"]: each for each in posterior.summary["parameters"]["law"]["choices"]}
    assert (chances["budd"]["prior"], chances["budd"]["posterior"]) == (0.25, pytest.approx(1, abs=0.2))
    for_arviz = xr.load_dataset(main / "posterior.nc", group="posterior").law
    assert list(np.array(json.loads(for_arviz.choices))[for_arviz.values.ravel().astype(int)]) == list(draws.law)

    xr.testing.assert_allclose(predictions, outputs.stamped(main / "predictions.nc", "predictions"))
    assert predictions.loss.dims == ("draw", "time") and predictions.late.dims == ("draw",)
    assert predictions.sizes["draw"] == len(draws) and predictions.loss.units == "Gt"
    assert predictions.loss.sel(time=2100).median() == pytest.approx(domes.loss(TRUTH)[2100], rel=0.15)
    assert predictions.late.std() < predictions.late_prior.std() / 2
    assert np.corrcoef(predictions.late, 0.9 * draws.height + 750 * draws.radius**2)[0, 1] > 0.3

    table = pd.read_csv(out.with_name("design.csv"), index_col="id")
    assert list(map(int, weights.index)) == list(table.index) and weights.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(weights, pd.read_csv(main / "run_weights.csv").weight)
    assert weights.to_numpy() @ table.height > 2700


def draw_every_quantity(user, folder):
    study = user.once(several_quantities)
    emulator = hpc_scdc.load_emulator(study.with_name("out"))
    assert list(emulator.names) == [*NAMES, "law"]
    rows = pd.DataFrame([TRUTH | {"law": law} for law in LAWS])
    drawn = emulator.draw(rows, 4, seed=0)
    assert isinstance(drawn, xr.Dataset) and drawn.thk.shape == (2, 4, *SHAPE) and drawn.late.dims == ("run", "draw")
    assert drawn.loss.dims == ("run", "draw", "loss_time")
    np.testing.assert_allclose(drawn.slip.mean("draw"), [0.9, 10.9], atol=0.5)
    np.testing.assert_allclose(drawn.loss[0].mean("draw"), domes.loss(TRUTH), atol=200)
    with pytest.raises(hpc_scdc.InputError, match="law"):
        emulator.draw(TRUTH | {"law": "coulomb"})
    rows.to_csv(folder / "rows.csv", index=False)
    user.scdc("emulate", study, folder / "rows.csv", folder / "drawn.nc", "--draws", 4, *sets(QUICK))
    written = outputs.stamped(folder / "drawn.nc", "fields")
    for name in QUANTITIES:
        np.testing.assert_allclose(written[name], drawn[name], atol=0.01)


def calibrate_on_some(user, folder):
    study = copy_of(user.once(several_quantities), folder)
    keys = QUICK | {"calibration.name": "range", "calibration.quantities": ["late"]}
    out = user.call(hpc_scdc.run, study, "calibrate", keys | {"quantities.late.observation.range": [2000, 2800]})
    posterior = hpc_scdc.load_posterior(out / "calibrations/range")
    assert list(posterior.summary["quantities"]) == ["late"]
    assert 2000 < posterior.predictions.late.median() < 2800 and posterior.draws.height.median() < 2300


def start_from_dicts(user, folder):
    table, fields = domes.ensemble(12)
    loss, observed = pd.DataFrame([domes.loss(row) for _, row in table.iterrows()]), domes.dome(TRUTH)
    runs = {"thk": domes.as_map(fields), "change": fields - 1500, "loss": loss, "top": fields.max(axis=(1, 2))}
    points = pd.DataFrame({"x (km)": X_KM[3:6], "y (km)": Y_KM[5:8], "thk": observed[[5, 6, 7], [3, 4, 5]]})
    seen = {"thk": points, "change": observed - 1500, "loss": domes.loss(TRUTH)[1:4], "top": (3000, 3400)}
    keys = {"dask.workers": 1, "quantities.change.signed": True, "quantities.change.transform": "log1p"}
    keys |= {"quantities.change.observation.error": 20, "quantities.change.observation.model_error": 50}
    keys |= {"quantities.loss.observation.cumulative": True, "quantities.loss.skip_bad_runs": True}
    study = user.call(hpc_scdc.create_study, folder, runs, table, seen, keys)
    out = user.call(hpc_scdc.run, study, "ingest")
    stored = xr.open_zarr(out / "ensemble.zarr")
    for name, values in runs.items():
        np.testing.assert_allclose(stored[name], values, atol=0.01)
    assert stored.change.dims == ("run", "change_y", "change_x")
    placed = xr.load_dataset(out / "calibrations/main/observation_change.nc").change
    np.testing.assert_allclose(placed, seen["change"], atol=0.01)

    standing_in = {name: {"kind": kind} for name, kind in (("thk", "map"), ("loss", "series"), ("top", "scalar"))}
    for name, entry in standing_in.items():
        entry |= {"files": f"{name}.nc", "observation": {"run": 3}}
        stored[name].drop_encoding().to_netcdf(folder / f"{name}.nc")
    table.to_csv(folder / "design.csv", index_label="id")
    settings = {"output": "twin", "ensemble": {"table": "design.csv"}, "quantities": standing_in}
    assert "top" in user.scdc("check", write(folder / "twin.toml", settings))


def maps_without_coordinates(user, folder):
    table, fields = domes.ensemble(12)
    for run, field in enumerate(fields):
        np.save(folder / f"run{run}.npy", np.stack([field[::-1].T, np.zeros(SHAPE).T]))
        xr.DataArray(field, {"y": Y_KM / 2, "x": X_KM / 2}, name="ice").to_netcdf(folder / f"run{run}.nc")
    table.to_csv(folder / "design.csv", index_label="id")
    np.save(folder / "observed.npy", np.stack([domes.dome(TRUTH).T, np.zeros(SHAPE).T]))
    reading = {"axes": ["time", "x", "y"], "time_index": 0, "clip_negative": False}
    ice = reading | {"files": "run{id}.npy", "y_order": "descending", "skip_bad_runs": False, "same_time": False}
    ice["observation"] = reading | {"file": "observed.npy", "y_order": "ascending", "missing": "zero"}
    settings = {"output": "out", "ensemble": {"table": "design.csv"}, "dask": {"workers": 1}}
    study = write(folder / "study.toml", settings | {"quantities": {"ice": ice}})
    out = user.call(hpc_scdc.run, study, "ingest")
    np.testing.assert_allclose(xr.open_zarr(out / "ensemble.zarr").ice, fields, atol=0.01)
    placed = xr.load_dataset(out / "calibrations/main/observation.nc").ice
    np.testing.assert_allclose(placed, domes.dome(TRUTH), atol=0.01)
    orders = {"quantities.ice.y_order": "ascending", "quantities.ice.observation.y_order": "descending"}
    user.scdc("check", study, *sets(orders))
    for units in ("m", "km", "degrees"):
        ice = {"files": "run{id}.nc", "coordinate_units": units}
        ice["observation"] = {"file": "run0.nc", "coordinate_units": units}
        user.scdc("check", write(study, settings | {"quantities": {"ice": ice}}))


def runs_on_a_mesh(user, folder):
    table, _ = domes.ensemble(12)
    table.to_csv(folder / "design.csv", index_label="id")
    y, x = 1e4 * np.mgrid[:9, :7]
    corners = np.arange(63).reshape(9, 7)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, 8, 7])
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2}
    topology |= {"node_coordinates": "node_x node_y", "face_node_connectivity": "faces"}
    mesh = xr.Dataset({"mesh": ((), 0, topology), "faces": (("face", "corner"), corners)})
    mesh = mesh.assign(node_x=("node", x.ravel(), {"units": "m"}), node_y=("node", y.ravel(), {"units": "m"}))
    for run, height in enumerate(table.height):
        ice = "node", height * x.ravel() / 6e4 - 500, {"mesh": "mesh", "location": "node"}
        mesh.assign(ice=ice).to_netcdf(folder / f"run{run}.nc")
    ice = {"files": "run{id}.nc", "variable": "ice", "resolution": 20_000, "signed": True}
    settings = {"output": "out", "ensemble": {"table": "design.csv"}, "dask": {"workers": 1}}
    user.scdc("check", write(folder / "named.toml", settings | {"quantities": {"ice": ice}}))
    settings |= {"ensemble": settings["ensemble"] | ice, "observation": {"run": 0, "error": 10, "model_error": 30}}
    study = write(folder / "study.toml", settings)
    stored = xr.open_zarr(user.call(hpc_scdc.run, study, "ingest") / "ensemble.zarr").ice
    assert stored.shape == (12, 4, 3) and stored.min() < 0
    np.testing.assert_allclose(stored.mean(["y", "x"]), table.height / 2 - 500, atol=0.1)
    user.scdc("check", study, *sets({"ensemble.signed": False, "ensemble.clip_negative": True}))


def start_from_one_table(user, folder):
    table, _ = domes.ensemble(12)
    table.assign(volume=table.height * table.radius**2, area=table.radius**2).to_csv(folder / "results.csv")
    study = folder / "study.toml"
    user.scdc("init", folder / "results.csv", "--quantity", "volume", "--quantity", "area", "--study", study)
    user.scdc("ingest", study)
    emulator = hpc_scdc.load_emulator(user.call(hpc_scdc.run, study, "train"))
    assert list(emulator.names) == NAMES
    drawn = emulator.draw(TRUTH, 20).mean("draw")
    assert (drawn.volume.item(), drawn.area.item()) == pytest.approx((2592, 0.81), rel=0.2)


def calibrate_a_function_of_dicts(user, folder):
    def model(values, rng):
        return {"thk": domes.dome(values), "loss": domes.loss(values), "slip": LAWS[values["law"]] + values["radius"]}

    seen = {"thk": domes.dome(TRUTH), "loss": domes.loss(TRUTH)[1:4], "slip": (8, 14)}
    keys = {key: value for key, value in QUICK.items() if key.startswith(("siamese.", "calibration."))}
    keys |= {"preset": "quick", "quantities.loss.observation.error": 60}
    found = user.call(hpc_scdc.calibrate_function, model, PRIOR, seen, 60, keys)
    domes.assert_finds_the_truth(found.draws)
    assert (found.draws.law == "budd").mean() > 0.9 and 25 < found.draws.friction.median() < 55
    assert found.predictions.loss.sel(time=2100).median() == pytest.approx(domes.loss(TRUTH)[2100], rel=0.1)
    assert found.summary["forecasts"].keys() == {"loss", "slip"} and found.run_weights is None


def simulators(user, folder):
    settings = {"output": "out", "simulator": {"runs": 2, "shape": [10, 8], "ocean_noise": 0.3}, "dask": {"workers": 1}}
    made = user.call(hpc_scdc.run, write(folder / "noisy.toml", settings), "simulate") / "simulations"
    assert outputs.stamped(made / "runs/run_1.nc", "simulation").thickness.max() > 100

    script = "import numpy, sys; numpy.save(sys.argv[1], numpy.full((4, 3), float(sys.argv[2])))"
    command = {"command": [sys.executable, "-c", script, "{output}", "{ranks}"], "result": "ice.npy"}
    settings |= {"output": "own", "parameters": program.PRIOR, "simulator": command | {"runs": 2}}
    study = write(folder / "own.toml", settings)
    user.scdc("simulate", study, *sets({"simulator.ranks": 1, "simulator.nodes": 1}))
    assert [np.load(path).max() for path in (folder / "own/simulations/runs").iterdir()] == [1, 1]
    queue = {"dask.cluster": "slurm", "dask.omit": ["memory", "cores", "walltime"]}
    left = user.scdc("steps", study, *sets(queue | {"simulator.ranks": 64, "simulator.nodes": 2}))
    assert left.startswith("ingest train")


PARTS = [
    several_quantities,
    load_the_forecast,
    draw_every_quantity,
    calibrate_on_some,
    start_from_dicts,
    maps_without_coordinates,
    runs_on_a_mesh,
    start_from_one_table,
    calibrate_a_function_of_dicts,
    simulators,
]
