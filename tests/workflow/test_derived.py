"""Derived quantities, against sums made with xarray and areas known from geometry."""

import re
from pathlib import Path

import numpy as np
import pyproj
import pytest
import torch
import xarray as xr

from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.regrid.areas import cell_areas
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.workflow.deriving import derivation, derived_inputs
from hpc_scdc.workflow.steps.observe import ensure_observations, observed_quantities
from tests.workflow.histories import (
    BASINS,
    BED,
    CELL,
    RUNS,
    YEARS,
    history,
    on_grid,
    quantities,
    study_with,
    write_folder,
)

RUN, SPACE = history(9), ("y", "x")
CHANGE = RUN.interp(time=2013.5) - RUN.interp(time=2001)
VOLUME = '[quantities.v]\nfrom = "thk"\noperation = "integral"\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("derived"))


def entry(keys, source="thk", name="d"):
    return f'[quantities.{name}]\nfrom = "{source}"\n' + keys.replace("; ", "\n") + "\n"


def applied(folder, keys, quantity, values):
    """The derivation for a map that no ensemble holds, and what it gives."""
    study = study_with(folder, entry(keys))
    found = derivation(study, study.derived_quantities[0], {"thk": quantity}, lambda _: values[0])
    return found, found.apply(torch.from_numpy(values))


@pytest.mark.parametrize(
    ("keys", "name", "units", "expected"),
    [
        ("operation = 'integral'", "d", "m3", RUN.sum(SPACE) * CELL),
        ("operation = 'integral'; units = 'Gt'", "d", "Gt", RUN.sum(SPACE) * CELL * 917e-12),
        ("operation = 'mean'", "d", "m", RUN.mean(SPACE)),
        ("operation = 'area'; units = 'km2'", "d", "km2", (RUN > 0).sum(SPACE) * 25),
        ("operation = 'mean'; regions = 'basins.nc'", "d 1", "m", RUN.where(BASINS == 1).mean(SPACE)),
        (
            "operation = 'area'; regions = 'named.nc'",
            "d far_north",
            "m2",
            ((RUN > 0) & (BASINS == 7)).sum(SPACE) * CELL,
        ),
        ("operation = 'change'", "d", "m", RUN[-1] - RUN[0]),
        ("operation = 'rate'; period = [2001, 2013.5]", "d", "m/year", CHANGE / 12.5),
        (
            "operation = 'rate'; period = [2001, 2013.5]; regions = 'basins.nc'; units = 'cm/yr'",
            "d 2",
            "cm/yr",
            CHANGE.where(BASINS == 2).mean() * 8,
        ),
        (
            "operation = 'sea_level'; bed = 'bed.nc'",
            "d",
            "m",
            (RUN + BED.clip(max=0) * 1028 / 917).clip(min=0).sum(SPACE) * CELL * 917e-12 / 362.5e3,
        ),
    ],
)
def test_an_operation_gives_what_xarray_does(folder, keys, name, units, expected):
    own = quantities(folder, entry(keys))[name].stored
    assert own.quantity.units == units and own.quantity.shape == expected.shape and own.present.all()
    np.testing.assert_allclose(own.read([3, 9])[1], expected, rtol=1e-6)


def test_a_rate_keeps_the_zeros_and_reads_only_its_steps(folder):
    own = quantities(folder, entry("operation = 'rate'; period = [2002, 2007]"))["d"]
    assert own.stored.quantity.signed and own.stored.quantity.has_zeros and own.derivation.steps.tolist() == [1, 2, 3]
    whole = torch.from_numpy(RUN.values[None].astype(np.float32))
    rates = own.derivation.apply(whole)["d"]
    torch.testing.assert_close(own.derivation.apply(whole[:, 1:4])["d"], rates, equal_nan=True)
    assert (rates[0, :, -1] == 0).all() and rates[0, 1, 1] == pytest.approx(-10)


def test_one_derived_quantity_follows_from_another_in_one_pass_over_the_runs(folder, monkeypatch):
    read, counted = Stored.read, []
    monkeypatch.setattr(Stored, "read", lambda self, runs, *more: counted.extend(runs) or read(self, runs, *more))
    text = f"{VOLUME}regions = 'named.nc'\n" + entry("operation = 'change'; units = 'mm SLE'", "v", "rise")
    for name, number in (("rise south", 1), ("rise middle", 2)):
        own = quantities(folder, text)[name]
        lost = (RUN[0] - RUN[-1]).where(number == BASINS).sum() * CELL * 917e-12
        assert own.stored.read([9])[0] == pytest.approx(lost / 362.5) and own.region == name.split()[1]
    assert len(counted) <= RUNS + 2  # And an example for each entry.


def test_totals_of_large_maps_in_single_precision_lose_nothing(folder):
    grid = Grid(np.arange(600.0), np.arange(700.0), "km")
    values = np.random.default_rng(1).uniform(0, 3000, (2, 2, *grid.shape)).astype(np.float32)
    _, found = applied(folder, "operation = 'integral'", Map("thk", "m", grid, time=YEARS[:2]), values)
    np.testing.assert_allclose(found["d"], values.sum(axis=(2, 3), dtype=float) * 1e6, rtol=1e-12)


@pytest.mark.parametrize("latitudes", [np.arange(-87.5, 90, 5), np.linspace(-90, 90, 19)])
@pytest.mark.parametrize("longitudes", [np.arange(0.0, 360, 10), np.linspace(-180, 180, 13)])
def test_the_cells_of_a_globe_have_the_area_of_a_sphere(latitudes, longitudes):
    assert cell_areas(Grid(latitudes, longitudes, "degrees")).sum() == pytest.approx(4 * np.pi * 6371e3**2, rel=1e-12)


@pytest.mark.parametrize(("code", "south"), [("EPSG:3031", -200), ("EPSG:3413", -3300)])
def test_cells_under_a_projection_have_the_area_within_their_outline_on_the_ellipsoid(code, south):
    grid = Grid(south + 20.0 * np.arange(21), 20.0 * np.arange(-10, 11), "km", {"proj_params": code})
    y, x = grid.edges
    outline = [(x, y[0]), (x[-1], y), (x[::-1], y[-1]), (x[0], y[::-1])]
    corners = np.hstack([np.broadcast_arrays(*side) for side in outline]) * 1000
    area = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*pyproj.Proj(code)(*corners, inverse=True))[0])
    assert cell_areas(grid).sum() == pytest.approx(area, rel=1e-5) and abs(area / 420e3**2 - 1) > 0.01


def test_a_grid_without_lengths_is_never_given_areas_silently(folder):
    values = np.ones((1, 2, 3, 4), np.float32)
    found, sums = applied(folder, "operation = 'area'", Map("thk", "m", Grid.of_shape((3, 4)), time=YEARS[:2]), values)
    assert sums["d"].tolist() == [[12, 12]] and "taken to be 1" in found.remarks[0] and not found.quantities["d"].units
    with pytest.raises(InputError, match="coordinate_units"):
        applied(folder, "operation = 'area'", Map("thk", "m", Grid(range(3), range(4), ""), time=YEARS[:2]), values)


def test_a_mask_on_a_smaller_finer_grid_covers_parts_of_cells(folder):
    axes = {"y": ("y", [9000.0, 8000, 7000], {"units": "m"}), "x": ("x", [5000.0, 6000], {"units": "m"})}
    xr.Dataset({"mask": (SPACE, np.array([[1, 1], [1, 0], [1, 1]], np.int8))}, axes).to_netcdf(folder / "mask.nc")
    own = quantities(folder, entry("operation = 'integral'; regions = 'mask.nc'"))["d 1"]
    np.testing.assert_allclose(own.stored.read([9])[0], 1e6 * (2 * RUN[:, 1, 1] + 3 * RUN[:, 2, 1]), rtol=1e-6)


def test_regions_in_degrees_are_laid_on_a_polar_grid(folder):
    """The eastern half of the cap beyond 80 degrees south, whose area pyproj gives on the ellipsoid."""
    lat, lon = np.arange(-89.5, -60), np.arange(-179.5, 180)
    axes = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    xr.Dataset({"cap": (("lat", "lon"), (lat[:, None] < -80) * (lon > 0) * 1)}, axes).to_netcdf(folder / "cap.nc")
    grid = Grid(*[np.arange(-1200.0, 1201, 60)] * 2, "km", {"proj_params": "EPSG:3031"})
    ice = np.ones((1, 2, *grid.shape), np.float32)
    _, found = applied(folder, "operation = 'area'; regions = 'cap.nc'", Map("thk", "m", grid, time=YEARS[:2]), ice)
    cap = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, np.full(lon.size, -80.0))[0]
    np.testing.assert_allclose(found["d 1"], abs(cap) / 2, rtol=1e-3)


def test_runs_with_gaps_of_their_own_get_a_caution(folder, capsys, monkeypatch):
    read = Stored.read
    gap = on_grid(np.where(BASINS == 7, np.nan, 1)).values.astype(np.float32)
    quantities(folder, entry("operation = 'mean'", name="alike"))["alike"].stored.read([0])
    assert "Caution" not in capsys.readouterr().out
    monkeypatch.setattr(Stored, "read", lambda self, runs: np.stack([read(self, [n])[0] * gap**n for n in runs]))
    quantities(folder, entry("operation = 'mean'", name="unlike"))["unlike"].stored.read([0])
    assert "have from 5 to 85 unknown cells" in capsys.readouterr().out


FUNCTIONS = """
import numpy as np
def front(thk):
    assert thk.attrs["units"] == "m" and thk.x.attrs["units"] == "km" and thk.cell_area[0, 0] == 25e6
    return thk.x.where(thk > 0).max(("y", "x")).assign_attrs(units="km")
def late(thk):
    return float(thk[-1, 1, 5]) or np.nan
def thickest(thk):
    return thk.max("time").T
def share(volumes):
    return volumes.sel(region="south") / volumes.sum("region")
def broken(thk):
    return thk.sel(depth=3)
def ragged(thk):
    return thk[:, 1, 5].where(thk[:, 1, 5] > 0, drop=True)
def wordy(thk):
    return "far"
"""


def test_a_users_function_gives_a_series_a_number_or_a_map(folder):
    (folder / "mine.py").write_text(FUNCTIONS)
    text = "".join(entry(f"function = 'mine.py:{name}'", name=name) for name in ("front", "late"))
    text += entry("function = 'mine.py:thickest'; kind = 'map'")
    text += f"{VOLUME}regions = 'named.nc'\n" + entry("function = 'mine.py:share'", "v", "share")
    found = {name: each.stored for name, each in quantities(folder, text).items()}
    assert found["front"].read([9])[0].tolist() == [30, 30, 30, 30, 25] and found["front"].quantity.units == "km"
    # That cell starts with 247 m, which is gone after 20 years at 13 m a year.
    assert found["late"].quantity.kind == "scalar" and found["late"].present.tolist() == [True] * 12 + [False] * 2
    np.testing.assert_allclose(found["d"].read([9])[0], RUN[0])
    assert found["d"].quantity.units == "", "units that a result only inherits are not trusted"
    np.testing.assert_allclose(found["share"].read([9])[0], RUN.where(BASINS == 1).sum(SPACE) / RUN.sum(SPACE))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("function = 'mine.py:broken'", r"d: .*mine.py, line 13: broken raised \w+Error .*depth"),
        ("function = 'mine.py:ragged'", r"\(time: 5\) for one run, and .*\(time: 4\) for another"),
        ("function = 'mine.py:wordy'", "wordy gave 'far'"),
        ("function = 'mine.py:absent'", "no function 'absent'"),
        ("function = 'mine.py:thickest'", 'Set quantities.d.kind = "map"'),
        ("operation = 'rate'; period = [2005, 2030]", "2005 to 2030, .* 2000 to 2020. Mend quantities.d.period"),
        ("operation = 'area'; units = 'kg'", "'m2', which cannot be converted to 'kg'"),
        ("operation = 'area'; regions = 'absent.nc'", "no such file"),
        ("operation = 'area'; regions = 'bed.nc'", "regions are whole numbers.*quantities.d.regions.variable"),
        ("operation = 'area'; regions = 'empty.nc'", "the region lost is empty.*quantities.d.regions.only"),
        ("operation = 'area'; regions = 'corner.nc'", "the region 1 is empty: the runs are unknown"),
        ("operation = 'area'; regions = { file = 'named.nc', only = ['west'] }", "no region west.*south, middle"),
        ("operation = 'sea_level'; bed = 'half.nc'", "the bed is unknown under 6 cells with ice"),
    ],
)
def test_bad_input_gets_one_message(folder, keys, message):
    (folder / "mine.py").write_text(FUNCTIONS)
    BASINS.assign_attrs(flag_values=[1, 3], flag_meanings="south lost").rename("basin").to_netcdf(folder / "empty.nc")
    RUN[0].isnull().astype(int).rename("mask").drop_vars("time").to_netcdf(folder / "corner.nc")
    BED.where(BED.x < 30).rename("bed").to_netcdf(folder / "half.nc")
    with pytest.raises(InputError, match=message):
        quantities(folder, entry(keys))["d"].stored.read([0])


def test_a_plan_sees_the_content_of_a_function_and_nothing_without_one(folder):
    study, found = study_with(folder, entry("function = 'edited.py:f'")), []
    for number in (1, 2):
        (folder / "edited.py").write_text(f"def f(thk):\n    return {number}\n")
        found.append(derived_inputs(study))
        assert quantities(folder, entry("function = 'edited.py:f'"))["d"].stored.read([0]) == number
    assert found[0] != found[1] and derived_inputs(study_with(folder, "")) == {}


def observed(folder, text):
    study = study_with(folder, text)
    ensure_observations(study)
    return {each.name: each for each in observed_quantities(study, Ensemble.open(study.ensemble_store))}


@pytest.mark.parametrize(
    ("regions", "table", "keys"),
    [
        (
            "named",
            "year,south (Gt),south_sd,Far North (Gt),far north sd\n2001,9.17,0.917,1,1\n2004,18.34,1.834,1,1",
            "",
        ),
        ("named", "year,Region,mass (km3),sd\n2001,south,10,1\n2001,far_north,1,1\n2004,SOUTH,20,2\n2004,7,1,1", ""),
        ("basins", "year;1;7;sd\n2001;1e10;1;1e9\n2004;2e10;1;2e9", ""),
        ("basins", "basin,time,v,sd\n01,2001,1e10,1e9\n01,2004,2e10,2e9\n07,2001,1,1\n02,2001,,", ""),
        ("basins", "t,dv1,sd 1,dv7,sd 7\n2001,1e10,1e9,1,1\n2004,2e10,2e9,1,1", ", variable = 'dv{region}'"),
    ],
)
def test_a_table_observes_the_regions_that_it_has(folder, capsys, regions, table, keys):
    (folder / "basins.csv").write_text(table + "\n")
    text = f"{VOLUME}regions = '{regions}.nc'\nobservation = {{ file = 'basins.csv', error = 'sd'{keys} }}"
    found = observed(folder, text)
    assert list(found) == (["v south", "v far_north"] if regions == "named" else ["v 1", "v 7"])
    first = next(iter(found.values())).readings()
    np.testing.assert_allclose([first.places, first.values, first.sd], [[2001, 2004], [1e10, 2e10], [1e9, 2e9]])
    assert "which is only forecast" in capsys.readouterr().out


def test_a_misspelt_region_is_not_left_out_in_silence(folder, capsys):
    (folder / "basins.csv").write_text("year,region,v\n2001,south,1\n2002,suoth,2\n")
    observed(folder, f"{VOLUME}regions = 'named.nc'\nobservation.file = 'basins.csv'")
    assert "rows are of none of the regions, and are left out: 'suoth'" in capsys.readouterr().out


@pytest.mark.parametrize("table", ["region,rate (cm/yr)\n2,-300\n7,-100\n", "basin 2,basin 7\n-3,-1\n"])
def test_a_table_without_times_observes_one_number_a_region(folder, table):
    (folder / "rates.csv").write_text(table)
    of_means = entry("operation = 'mean'; regions = 'basins.nc'", name="m") + entry("operation = 'rate'", "m")
    for text in (entry("operation = 'rate'; regions = 'basins.nc'"), of_means):
        found = observed(folder, text + "observation.file = 'rates.csv'")
        assert {name: each.readings().values.tolist() for name, each in found.items()} == {"d 2": [-3], "d 7": [-1]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("operation = 'area'; regions = 'named.nc'; observation.file = 'other.csv'", "none of the regions, south"),
        ("operation = 'rate'; regions = 'named.nc'; observation.value = 3", "one number cannot be .* of 3 regions"),
        ("operation = 'sea_level'; bed = 'bed.nc'; observation.file = 'other.csv'", "-0.001 for the sea's rise in mm"),
    ],
)
def test_an_observation_that_does_not_fit_is_refused(folder, keys, message):
    (folder / "other.csv").write_text("year,west\n2001,1\n2004,2\n")
    with pytest.raises(InputError, match=message):
        observed(folder, entry(keys))


def test_a_map_and_its_own_total_do_not_count_twice(folder, capsys):
    """The maps lack the northern basin, and the open sea everywhere."""
    maps = RUN.sel(time=[2002, 2005]).where((BASINS < 7) & (RUN.x < 35))
    maps.rename("thk").to_netcdf(folder / "dems.nc")
    on_grid(np.ones((6, 8)), units="m/yr").rename("d").to_netcdf(folder / "rate.nc")
    seen = "observation.file = 'dems.nc'\n"
    total = f"{VOLUME}regions = 'basins.nc'\nobservation.run = 3\n"

    def times(text):
        return {name: each.readings().places.tolist() for name, each in observed(folder, text).items() if name != "thk"}

    assert times(seen + total) == {"v 1": [2000, 2010, 2020], "v 2": [2000, 2010, 2020], "v 7": YEARS.tolist()}
    assert "v 1 from 2002 to 2005 is left out" in (said := capsys.readouterr().out) and "v.independent = true" in said
    assert times(seen + total + "observation.cumulative = true")["v 1"] == [2010, 2020]
    assert list(times(seen + total + "observation.period = [2002, 2005]")) == ["v 7"]
    assert times(seen + total + "independent = true")["v 1"] == YEARS.tolist()
    assert times(seen + total + "[calibration]\nquantities = ['v']")["v 1"] == YEARS.tolist()
    whole = "observation = { run = 3, period = [2002, 2010] }\n"
    for period, expected in (("2003, 2010", ["thk"]), ("2003, 2011", ["thk", "d"])):
        rate = entry(f"operation = 'rate'; period = [{period}]; observation.file = 'rate.nc'")
        assert list(observed(folder, whole + rate)) == expected
    change = entry("operation = 'change'; observation.run = 3", "v")
    assert list(observed(folder, total + change)) == ["v 1", "v 2", "v 7"]


def test_the_functions_of_the_manual_give_what_it_says(folder):
    page = (Path(__file__).parents[2] / "docs/how-to/derived.md").read_text()
    (folder / "manual.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])
    text = "".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[1:])
    found = quantities(folder, text.replace("bedmachine.nc", "bed.nc").replace("mine.py", "manual.py"))
    above = (RUN + BED.clip(max=0) * 1028 / 917).clip(min=0).sum(SPACE) * CELL * 0.917 / 3.625e14
    np.testing.assert_allclose(found["rise"].stored.read([9])[0], above[0] - above, rtol=1e-6)
    assert found["front"].stored.read([9])[0].tolist() == [30, 30, 30, 30, 25]
