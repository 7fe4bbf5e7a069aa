"""Meshes, Chombo, MATLAB and ESRI ASCII files through `init`, `check` and `ingest`, as runs and as observations."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest

from hpc_scdc.ensemble import meshes
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check, init
from hpc_scdc.workflow.steps import ingest
from tests.io.writers import SUFFIXES, areas, as_format, chombo, esri, netcdf, squares, triangles, ufemism, ugrid
from tests.workflow.test_ingest import write_table

STUDY, RUNS = Path("study.toml"), range(10)
ICE = np.arange(24.0).reshape(4, 6).clip(min=3) * 10 - 30
CORNER = {"x0": -2e5, "y0": 1e5}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, tasks):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "estimate_costs", lambda *_: [])
    Path("runs").mkdir()
    write_table(tmp_path, RUNS)


def ingested(observation=None, quantities=(), runs="runs", **keys):
    """The runs (run, y, x), their grid, and the observation. `keys` are the map's."""
    section = f"quantities.{quantities[0]}" if quantities else "ensemble"
    STUDY.unlink(missing_ok=True)
    stated = {"observation": observation, "quantities": quantities}
    init.run(
        [Path(runs)], STUDY, table=Path("table.csv"), overrides={f"{section}.{k}": v for k, v in keys.items()}, **stated
    )
    check.run(study := load_study(STUDY))
    ingest.run(study)
    stored = Ensemble.open(study.ensemble_store)
    seen = [read_observation(path).values for path in Path("out").rglob("observation*.nc")]
    return stored.first.read(range(len(stored))), stored.first.quantity.grid, *seen


@pytest.mark.parametrize("shorthand", [True, False])
@pytest.mark.parametrize("name", SUFFIXES)
def test_every_format_as_runs_and_as_an_observation(name, shorthand):
    for run in RUNS:
        as_format(name, Path(f"runs/r{run}"), ICE * (1 + run), **CORNER)
    seen = as_format(name, Path("seen"), np.kron(ICE, np.ones((2, 2))), 500.0, **CORNER)
    runs, grid, observed = ingested(seen, () if shorthand else ["grid" if name == "esri" else "thk"])
    np.testing.assert_allclose(runs, [ICE * (1 + run) for run in RUNS], rtol=1e-6)
    np.testing.assert_allclose(observed, ICE, rtol=1e-6)
    assert (grid.x[0], grid.y[0], grid.units) == (-199_500, 100_500, "m")


def test_esri_grids_that_are_called_txt():
    for run in RUNS:
        esri(Path(f"runs/r{run}.txt"), ICE + run, **CORNER)
    np.testing.assert_allclose(ingested()[0], [ICE + run for run in RUNS])


@pytest.mark.parametrize("quantities", [(), ["thk"]])
def test_runs_with_their_own_meshes_share_one_grid(quantities):
    """One is wider than the others, and one is in km. The observation has the mesh and the values of run 0."""
    volumes = []
    for run in RUNS:
        x, y, corners = triangles(run, 50 + 30 * run, width=14e3 if run == 7 else 12e3)
        values = np.random.default_rng(run).uniform(0, 500, (2, len(corners)))
        scale, units = (1e3, "km") if run == 3 else (1, "m")
        ugrid(Path(f"runs/r{run}.nc"), x / scale, y / scale, corners, values, units=units, time=("time", [10, 20]))
        volumes.append(values[0] @ areas(x, y, corners))
        if not run:
            ugrid(Path("seen.nc"), x, y, corners, values[0])
    runs, grid, observed = ingested(Path("seen.nc"), quantities, resolution=1000, time=10)
    assert grid.shape == (8, 14)
    np.testing.assert_allclose(np.nansum(runs, axis=(1, 2)) * 1e6, volumes, rtol=1e-6)
    assert np.isnan(runs).sum(axis=(1, 2)).tolist() == [16] * 7 + [0] + [16] * 2
    np.testing.assert_allclose(observed, runs[0], rtol=1e-6)


def test_no_mesh_is_cropped_unasked(monkeypatch):
    monkeypatch.setattr(meshes, "_VALUES_SURVEYED", 1)
    for run in RUNS:
        shape = (4, 9 if run == 1 else 6)
        ugrid(Path(f"runs/r{run}.nc"), *squares(shape, x0=9e5 * (run == 2)), np.ones(np.prod(shape)))
    with pytest.raises(InputError, match=r"(?s)run 1: .*reaches beyond.*run 2: .*off the grid"):
        ingested()
    runs, *_ = ingested(window={"x": [0, 4000]}, coarsen=2, skip_bad_runs=True)
    np.testing.assert_allclose(runs, np.ones((9, 2, 2)))


def test_all_runs_on_one_mesh_in_one_file():
    x, y, corners = squares(ICE.shape)
    stacked = {"thk": ("face run", ICE.reshape(-1, 1) + RUNS[::-1]), "run": ("run", RUNS[::-1])}
    ugrid(Path("runs/all.nc"), x, y, corners, ICE.ravel(), **stacked)
    np.testing.assert_allclose(ingested(runs="runs/all.nc")[0], [ICE + run for run in RUNS], rtol=1e-6)


def test_resolution_is_refused_for_a_grid():
    for run in RUNS:
        netcdf(Path(f"runs/r{run}.nc"), {"thk": ("y x", ICE)})
    with pytest.raises(InputError, match="on a grid already"):
        ingested(resolution=2)


@pytest.mark.parametrize(
    ("quantities", "keys", "year"),
    [((), {}, 2100), ((), {"time": 2030}, 2030), (["thk"], {"time": "2090-01-01"}, 2090)],
)
def test_bisicles_has_a_file_for_each_time(quantities, keys, year):
    """They are numbered by the model's step, which differs from run to run. Time means lie among them."""
    for run in RUNS:
        Path(f"runs/r{run}").mkdir()
        for time in (2000, 2030, 2060, 2090, 2100):
            name = f"runs/r{run}/plot.{(time - 2000) * (run + 20):06}"
            chombo(Path(f"{name}.2d.hdf5"), [(1e3, [(0, 0, ICE + time + run)])], time=time)
        chombo(Path(f"{name}.CF.2d.hdf5"), [(1e3, [(0, 0, ICE)])], time=time)
    np.testing.assert_allclose(ingested(None, quantities, **keys)[0], [ICE + year + run for run in RUNS])


def test_files_that_are_not_in_order_of_time_are_not_chosen_among():
    for run in RUNS:
        for scenario in (26, 85):
            chombo(Path(f"runs/r{run}_rcp{scenario}.hdf5"), [(1e3, [(0, 0, ICE)])], time=2100)
    with pytest.raises(InputError, match="all have the id"):
        ingested(runs="runs/r{id}_rcp*.hdf5", variable="thk")


def test_ufemism_has_a_file_for_each_mesh():
    for run in RUNS:
        Path(f"runs/r{run}").mkdir()
        for number in range(1, 3 + run % 2):
            x, y, corners = triangles(number, 20)
            path = ufemism(Path(f"runs/r{run}/main_output_ANT_{number:05}.nc"), x, y, corners, 0 * x + number)
            with netCDF4.Dataset(path, "a") as file:
                file["time"][:] = [900, 1000] if number == 2 + run % 2 else [100 * number, 100 * number + 50]
    np.testing.assert_allclose(ingested()[0].mean(axis=(1, 2)), [2, 3] * 5)
