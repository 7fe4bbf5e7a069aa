"""A map with more cells than `emulator.cells`, and an ensemble with more runs than the caps."""

import json
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_scdc
from benchmarks.problems.toys import write_study
from hpc_scdc.emulators.lowrank import cells, refining
from hpc_scdc.parallel import devices
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.picking import Picking
from hpc_scdc.quantities.map.thinning import Thinning
from tests.parallel.second_device import ELSEWHERE, Generator, SecondDevice

pytestmark = pytest.mark.xdist_group("large grids")
NAMES, TRUTH = ["radius", "height", "ripple"], np.array([[0.3, 0.6, 0.7]])
Y, X = np.meshgrid(np.linspace(-1, 1, 41), np.linspace(-1, 1, 34), indexing="ij")
CHEQUER = (-1) ** np.indices(X.shape).sum(axis=0)
SETTINGS = """preset = "quick"
emulator = { cells = 200, process_runs = 60, components = 12, members = 3, member_steps = 300, patches = 12 }
training = { steps = 10 }
siamese = { kernel_runs = 50, points = 32, retraining_points = 16, steps = 10, retraining_steps = 2 }
calibration = { max_stages = 2, min_stages = 2, particles = 200 }
observation = { file = "observed.nc", error = 30, margin = 0 }
evaluation = { draws = 8 }
"""


def domes(theta):
    """The third parameter's ripple changes sign from cell to cell, so no interpolation can give it."""
    radius, height, ripple = theta.T[..., None, None]
    dome = (1500 + 1500 * height) * np.sqrt((1 - (X**2 + Y**2) / (0.6 + 0.35 * radius) ** 2).clip(min=0))
    return np.float32(dome + 200 * ripple * CHEQUER * (X**2 + Y**2 < 0.2))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, theta = tmp_path_factory.mktemp("large"), np.random.default_rng(0).random((100, 3))
    study = write_study(folder, NAMES, theta, domes(theta), SETTINGS)
    observed = xr.load_dataset(folder / "runs.nc").isel(run=0, drop=True)
    observed["thickness"].values = domes(TRUTH)[0]
    observed.to_netcdf(folder / "observed.nc")
    observed.where(np.random.default_rng(0).random(X.shape) < 0.05).to_netcdf(folder / "sparse.nc")
    with pytest.MonkeyPatch.context() as patch, (folder / "said").open("w") as said, redirect_stdout(said):
        patch.setattr(cells, "BAND_BYTES", 100_000)
        patch.setattr(refining, "_CELLS_IN_A_PIECE", 150)
        for step in ("ingest", "train", "evaluate", "calibrate"):
            hpc_scdc.run(study, step)
    return study


def test_a_thinned_map_is_filled_from_the_nearest_cells():
    thinning, whole = Thinning((2, 9), 3), np.arange(18).reshape(2, 9)
    assert thinning(whole).tolist() == [[0, 3, 6]]
    assert thinning.between()(whole).tolist() == [[10, 13, 16]]
    assert thinning.filled(thinning(whole)).tolist() == [[0, 0, 3, 3, 3, 6, 6, 6, 6]] * 2


def test_every_cell_is_drawn_with_its_own_detail(study):
    draws, truth = hpc_scdc.load_emulator(study.parent / "out").draw(TRUTH, 32).values[0], domes(TRUTH)[0]
    assert np.abs(draws.mean(axis=0) - truth)[X**2 + Y**2 < 0.2].max() < 20
    wrong = ((draws > 0).mean(axis=0) > 0.5) != (truth > 0)
    assert (np.abs(np.hypot(X, Y) - (0.6 + 0.35 * TRUTH[0, 0]))[wrong] < (Y[1, 0] - Y[0, 0]) / 2).all()
    assert (draws[:, X**2 + Y**2 > 0.91] == 0).all() and (draws[:, X**2 + Y**2 < 0.2].std(axis=0) > 0).all()


def test_it_is_scored_on_cells_that_the_networks_never_saw(study):
    scores = json.loads((study.parent / "out/evaluation.json").read_text())
    assert scores["stride"] == 3 and scores["emulator"]["mae"] < 0.3 * scores["nearest_run"]["mae"]
    assert xr.load_dataset(study.parent / "out/evaluation.nc")["x"].values[:2].tolist() == [20, 80]


def test_the_posterior_finds_the_truth_and_its_maps_are_whole(study):
    draws = hpc_scdc.load_posterior(study.parent / "out").draws
    assert draws.mean().tolist() == pytest.approx(TRUTH[0], abs=0.08)
    fields = xr.load_dataset(study.parent / "out/calibrations/main/fields.nc")
    np.testing.assert_array_equal(fields["observation"], domes(TRUTH)[0])
    assert np.abs(fields["posterior_mean"] - fields["observation"]).values[X**2 + Y**2 < 0.2].max() < 60
    assert fields["model_error"].shape == X.shape


def test_every_cap_that_bites_names_its_key(study):
    said = (study.parent / "said").read_text()
    for words in (
        "one cell in 3 each way (14 x 12)",
        "60 runs (emulator.process_runs)",
        "50 runs (siamese.kernel_runs)",
    ):
        assert words in said


@pytest.mark.parametrize("kind", ["cells", "points"])
def test_an_observation_that_misses_every_kept_cell_is_read_where_it_is(study, kind):
    whole = xr.load_dataset(study.parent / "observed.nc")
    # Among the kept cells' neighbours the ripple has the other sign.
    seen = (np.indices(X.shape) % 3 == np.array([0, 1])[:, None, None]).all(axis=0) & (X**2 + Y**2 < 0.5)
    whole.where(seen).to_netcdf(study.parent / "cells.nc")
    rows, columns = np.nonzero(seen)
    values = domes(TRUTH)[0]
    x = 0.9 * whole["x"].values[columns] + 0.1 * whole["x"].values[columns + 1]
    between = 0.9 * values[rows, columns] + 0.1 * values[rows, columns + 1]
    pd.DataFrame({"x": x, "y": whole["y"].values[rows], "thickness": between}).to_csv(
        study.parent / "points.csv", index=False
    )
    keys = {"observation.file": "cells.nc" if kind == "cells" else "points.csv", "calibration.name": kind}
    out = hpc_scdc.run(study, "calibrate", keys)
    posterior = hpc_scdc.load_posterior(out / "calibrations" / kind)
    assert posterior.draws.mean().tolist() == pytest.approx(TRUTH[0], abs=0.15)
    fields = xr.load_dataset(out / "calibrations" / kind / "fields.nc")
    np.testing.assert_array_equal(np.isfinite(fields["observation"]), seen)
    gaps = (fields["posterior_mean" if kind == "cells" else "mean_at_points"] - fields["observation"]).values[seen]
    assert posterior.summary["fit"]["posterior"]["unweighted"]["mae"] == pytest.approx(np.abs(gaps).mean(), rel=0.01)


def test_a_picked_cell_is_read_through_its_stencil():
    values, stencil, points = np.full((3, 6), np.nan), np.zeros((9, 3, 6)), np.zeros((3, 6))
    values[0, 1], values[1, 1], points[0, 1], points[1, 1] = 5, 6, 1, 2
    stencil[4, 0, 1], stencil[[4, 8], 1, 1] = 1, (0.75, 0.25)
    whole = Observation(values, points=points, stencil=stencil)
    picking = Picking.of(Thinning((3, 6), 3), whole)
    assert picking(np.arange(18.0).reshape(3, 6)).tolist() == [[0.75 * 7 + 0.25 * 14, 3]]
    np.testing.assert_array_equal(picking.observation(whole).values, [[6, np.nan]])


def test_every_step_of_a_large_map_keeps_to_its_device(study, tmp_path, monkeypatch):
    monkeypatch.setattr("torch.Generator", Generator)
    monkeypatch.setattr(devices, "choose_device", lambda *_: ELSEWHERE)
    keys = {"output": str(tmp_path), "observation.file": "sparse.nc", "emulator.member_steps": 5}
    hpc_scdc.run(study, "ingest", keys)
    for step in ("train", "evaluate", "calibrate"):
        with SecondDevice() as device:
            hpc_scdc.run(study, step, keys)
        assert device.calls_elsewhere > 100 and not device.unrepeatable
    assert hpc_scdc.load_posterior(tmp_path).draws["height"].mean() == pytest.approx(TRUTH[0, 1], abs=0.15)


def test_runs_beyond_the_processes_cap_shape_the_patterns(tmp_path):
    """One cell has ice in every run but those of the sample, which a first training shows."""
    theta = np.random.default_rng(0).random((200, 3))
    settings = 'preset = "quick"\nholdout.test = 0\ntraining.steps = 1\n'
    settings += "emulator = { process_runs = 20, components = 4, members = 2, member_steps = 300, patches = 0 }\n"
    maps = domes(theta)[:, ::4, ::4].copy()
    study = write_study(tmp_path / "first", NAMES, theta, maps, settings)
    for step in ("ingest", "train"):
        out = hpc_scdc.run(study, step)
    sampled = hpc_scdc.load_emulator(out).first.model.residual_runs
    maps[:, 0, 0] = 500 + 1000 * theta[:, 1]
    maps[sampled, 0, 0] = 0
    study = write_study(tmp_path / "second", NAMES, theta, maps, settings)
    for step in ("ingest", "train"):
        out = hpc_scdc.run(study, step)
    draws = hpc_scdc.load_emulator(out).draw(np.array([[0.5, 0.2, 0.5], [0.5, 0.8, 0.5]]), 32).values[..., 0, 0]
    assert [np.median(each[each > 0]) for each in draws] == pytest.approx([700, 1300], abs=150)
