"""Maps of rates in SI units are read, and learnt, as they are in metres a year."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

from hpc_scdc import load_emulator, run
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.quantities.kinds import from_json
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check, init

YEAR = 365.25 * 86400
SPEED = np.geomspace(0.5, 5000, 64).reshape(8, 8) ** np.linspace(0.6, 1, 8)
AXES = {name: (name, np.arange(8) * 1e3, {"units": "m"}) for name in "yx"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, tasks):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "estimate_costs", lambda *_: [])


def write(path, values, units="m s-1", name="v", **attrs):
    xr.Dataset({name: (("y", "x"), values, {"units": units, **attrs})}, AXES).to_netcdf(path)


def study_of(fields, units="m s-1", more=""):
    for number, values in enumerate(fields):
        write(f"r{number}.nc", values, units)
    Path("design.csv").write_text("id,a\n" + "".join(f"{n},{n}.5\n" for n in range(len(fields))))
    Path("study.toml").write_text(f'output = "out"\n[ensemble]\nfiles = "r{{id}}.nc"\ntable = "design.csv"\n{more}')
    return "study.toml"


def stored(study, **overrides):
    return Ensemble.open(run(study, "ingest", overrides) / "ensemble.zarr").first


@pytest.mark.parametrize("size", [1, 1 / YEAR])
@pytest.mark.parametrize("offset", [2000, 6000])
def test_negative_rates_are_never_taken_for_round_off(size, offset):
    fields = [(SPEED - offset - n) * size for n in range(3)]
    with pytest.raises(InputError, match=r"ensemble\.signed = true"):
        stored(study := study_of(fields))
    np.testing.assert_allclose(stored(study, **{"ensemble.signed": True}).read(range(3)), fields, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 1 / YEAR])
def test_a_run_without_ice_may_undershoot_a_little(size):
    assert not stored(study_of([SPEED * size, SPEED * size, -1e-7 * SPEED * size])).read([2]).any()


def test_init_finds_the_sign_and_the_heavy_tail_of_si_rates():
    spiky = np.where(SPEED > 4000, 1e5, SPEED / 100) * np.where(np.arange(8) % 2, -1, 1)
    study_of([spiky * (1 + n) / YEAR for n in range(10)])
    init.run([Path("r{id}.nc")], Path("new.toml"), table=Path("design.csv"), quantities=["v"])
    keys = load_study("new.toml").quantities["v"]
    assert (keys.signed, keys.transform) == (True, "log1p")


@pytest.mark.parametrize(("units", "size"), [("m/yr", 1), ("m s-1", 1 / YEAR), ("km a-1", 1e-3), ("", 1e-7)])
def test_log1p_bends_speeds_alike_in_any_units(units, size):
    quantity = replace(stored(study_of([SPEED * size] * 2, units)).quantity, transform="log1p")
    np.testing.assert_allclose(quantity.working(SPEED * size), np.log1p(SPEED), rtol=1e-9)


def test_an_emulator_keeps_the_scale_that_it_learnt_on():
    fields = [SPEED * (1 + n / 20) / YEAR for n in range(20)]
    small = "[emulator]\ncomponents = 4\nmembers = 2\nmember_steps = 5\nchannels = 8\n"
    small += "chance_steps = 0\n[training]\nsteps = 1\nbatch = 2"
    study = study_of(fields, more=f'transform = "log1p"\n{small}')
    run(study, "ingest")
    emulator = load_emulator(run(study, "train"))
    part = emulator.first
    assert part.model.scaling.largest == pytest.approx(np.log1p(SPEED.max() * 1.95), abs=0.2)
    np.testing.assert_allclose(
        part.model.scaling.decode(part.model.scaling.encode(torch.tensor(fields[0][None])))[0], fields[0], rtol=1e-5
    )
    np.testing.assert_allclose(part.quantity.working(fields[0]), np.log1p(SPEED))
    released = {key: value for key, value in part.quantity.to_json().items() if key != "log_unit"}
    np.testing.assert_allclose(replace(from_json(released), transform="log1p").working(fields[0]), np.log1p(fields[0]))


def test_an_observed_map_converts_from_mass_and_has_its_errors_in_a_packed_second_file():
    write("seen.nc", 917 * SPEED / YEAR, "kg m-2 s-1")
    write("errors.nc", 917 * SPEED / YEAR / 5, "kg m-2 s-1", long_name="2-sigma uncertainty")
    Path("errors.nc.gz").write_bytes(gzip.compress(Path("errors.nc").read_bytes()))
    more = '[observation]\nfile = "seen.nc"\nerror = "v"\nerror_file = "errors.nc.gz"'
    stored(study := study_of([SPEED] * 2, "m ice/yr", more))
    found = read_observation(path := Path("out/calibrations/main/observation.nc"))
    np.testing.assert_allclose([found.values, found.error_map], [SPEED, SPEED / 10], rtol=1e-6)
    write("errors.nc.gz", SPEED, "m ice/yr")
    stored(study)
    np.testing.assert_allclose(read_observation(path).error_map, SPEED, rtol=1e-6)


@pytest.mark.parametrize("top", [90, 250])
def test_an_undeclared_255_is_told_however_near_the_real_values_come(top, capsys):
    values = np.linspace(0, top, 64).reshape(8, 8).astype("u1")
    values[0] = 255
    stored(study_of([values] * 2, "m"))
    assert "ensemble.fill_value = 255" in capsys.readouterr().out
