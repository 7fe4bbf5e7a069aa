"""Geometry files in, run files out."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.simulators.builtin import BuiltIn, load_geometry
from hpc_scdc.study.simulator import SimulatorSettings


@pytest.fixture
def geometry():
    y, x = np.arange(17) * 50.0, np.arange(16) * 50.0
    maps = {"bed": 500 - 2 * x + 0 * y[:, None], "thickness": 1000 + y[:, None] - x}
    maps["accumulation"] = np.full((17, 16), 0.3)
    coordinates = {"y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    return xr.Dataset({k: (("y", "x"), v) for k, v in maps.items()}, coordinates, {"proj": "EPSG:3031"})


def test_a_flipped_and_transposed_geometry_is_coarsened_and_keeps_its_projection(geometry, tmp_path):
    geometry.isel(y=slice(None, None, -1)).transpose("x", "y").to_netcdf(tmp_path / "g.nc")
    settings = SimulatorSettings(geometry="g.nc", coarsen=2)
    loaded, projection = load_geometry(settings, tmp_path / "g.nc")
    assert loaded.thickness[:2, :2].tolist() == [[1000, 900], [1100, 1000]]

    simulator = BuiltIn.set_up(settings, loaded, projection)
    simulator.run(0, {"OCFAC": 2.0}, tmp_path / "run.nc")
    run = xr.load_dataset(tmp_path / "run.nc")
    assert run.y.values.tolist() == list(range(25_000, 800_000, 100_000))
    assert pyproj.CRS.from_cf(run[run.thickness.grid_mapping].attrs).to_epsg() == 3031
    volume = simulator.outcomes(0, tmp_path / "run.nc")["ice_volume_km3"]
    assert volume == pytest.approx(float(run.thickness.sum()) / 1000 * 100**2, rel=1e-5)


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (lambda g: g.drop_vars("bed"), "no `bed"),
        (lambda g: g.where(g.x > 0), "missing cells"),
        (lambda g: g.assign(accumulation=g.accumulation * 1000), "metres of ice a year"),
        (lambda g: g.assign(thickness=g.thickness / 1000), "cannot be in metres"),
        (lambda g: g.isel(x=slice(None, None, 2)), "equal squares"),
        (lambda g: g.isel(x=slice(5)), "fewer than 8"),
        (lambda g: g.assign_coords(x=g.x.assign_attrs(units="degrees_east")), "Project"),
    ],
)
def test_a_faulty_geometry_is_named_with_its_fault(geometry, tmp_path, spoil, told):
    spoil(geometry).to_netcdf(tmp_path / "g.nc")
    with pytest.raises(InputError, match=f"g.nc.*{told}"):
        load_geometry(SimulatorSettings(geometry="g.nc"), tmp_path / "g.nc")


def test_the_other_quantities_agree_with_the_thickness_and_run_on_into_the_future(tmp_path):
    settings = SimulatorSettings(shape=(24, 16))
    simulator = BuiltIn.set_up(settings, *load_geometry(settings, None), every_quantity=True)
    simulator.run(0, {"OCFAC": 3.0}, tmp_path / "run.nc")
    run = xr.load_dataset(tmp_path / "run.nc")
    km3 = float(run.x[1] - run.x[0]) ** 2 / 1e9
    assert run.volume.sel(time=0) == pytest.approx(float(run.thickness.sum()) * km3, rel=1e-5)
    lost = float(run.volume.sel(time=-50) - run.volume.sel(time=0))
    assert float(run.thinning.sum()) * 50 * km3 == pytest.approx(lost, rel=1e-2)
    assert run.thinning.min() < 0 < run.thinning.max()
    assert (run.speed.values[run.thickness == 0] == 0).all() and 10 < run.speed.max() < 1e5
    assert run.time[-1] == 200 and run.sea_level.sel(time=0) == 0 and run.volume[-1] < run.volume.sel(time=0)
