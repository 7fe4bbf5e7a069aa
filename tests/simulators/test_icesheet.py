"""The whole model on its synthetic bed, and its parts against textbook values."""

import numpy as np
import pytest
from scipy.special import kei

from hpc_scdc.simulators.icesheet import earth, shelves
from hpc_scdc.simulators.icesheet.geometry import synthetic_geometry
from hpc_scdc.simulators.icesheet.model import REFERENCE, Climate, prepare
from hpc_scdc.study.simulator import BUILT_IN_PARAMETERS


@pytest.fixture(scope="module")
def sheet():
    geometry = synthetic_geometry(48, 32)
    return prepare(geometry, geometry.box((0.23, 0.56), (0.24, 0.52)))


@pytest.fixture(scope="module")
def extremes(sheet):
    """Each parameter's runs at its lower and upper bound."""
    return {
        name: (sheet.run({name: bounds.min}), sheet.run({name: bounds.max}))
        for name, bounds in BUILT_IN_PARAMETERS.items()
    }


def effect(pair):
    return np.abs(pair[0].thickness - pair[1].thickness)


def test_the_volume_changes_by_the_mass_balance(sheet):
    values = REFERENCE | {"OCFAC": 8.0}
    state, cell = sheet.start(values), sheet.geometry.spacing**2
    before = state.thickness.sum(dtype=float) * cell
    gained = sum(sheet.advance(state, values, sheet.sliding(values), Climate()) for _ in range(40))
    assert gained < -0.05 * before
    assert state.thickness.sum(dtype=float) * cell - before == pytest.approx(gained, rel=1e-3)


def test_the_reference_run_resembles_the_geometry(sheet):
    thickness, today = sheet.run({}).thickness, sheet.geometry.thickness
    assert np.abs(thickness - today).mean() < 0.25 * today.mean()
    assert ((thickness > 0) == (today > 0)).mean() > 0.9


def test_the_margin_moves_and_beyond_it_is_exactly_zero(extremes):
    advanced, retreated = (run.thickness for run in extremes["OCFAC"])
    assert advanced.min() == retreated.min() == 0
    assert (advanced == 0).mean() > 0.25
    assert (retreated == 0).mean() > (advanced == 0).mean() + 0.1


@pytest.mark.parametrize(("name", "sign"), [("OCFAC", -1), ("CALV", -1), ("CRH", -1), ("USCH", -1), ("SUBPIN", 1)])
def test_a_parameter_moves_the_volume_the_physical_way(extremes, name, sign):
    low, high = (run.outcomes["ice_volume_km3"] for run in extremes[name])
    assert np.sign(high - low) == sign


def test_every_parameter_acts_and_some_far_more_than_others(extremes):
    sizes = [effect(pair).mean() for pair in extremes.values()]
    assert min(sizes) > 0.5
    assert max(sizes) > 20 * min(sizes)


def test_crhase_acts_in_its_region(sheet, extremes):
    change, inside = effect(extremes["CRHASE"]), sheet.region > 0
    assert change[inside].mean() > 5 * change[~inside].mean()


def test_stronger_melt_raises_the_sea_further(extremes, sheet):
    assert sheet.run({}).outcomes["sea_level_rise_m"] > extremes["OCFAC"][0].outcomes["sea_level_rise_m"]


def test_a_run_leaves_nothing_behind_for_the_next(sheet, extremes):
    assert np.array_equal(sheet.run({"OCFAC": 0.1}).thickness, extremes["OCFAC"][0].thickness)


def test_the_surface_has_no_checkerboard(sheet):
    state = sheet.start(REFERENCE)
    for _ in range(20):
        sheet.advance(state, REFERENCE, sheet.sliding(REFERENCE), Climate())
    surface = (state.thickness + state.bed)[16:28, 17:28]
    assert np.abs(np.diff(np.diff(surface, 2, axis=0), 2, axis=1)).mean() / 16 < 3


def test_a_point_load_bends_the_bed_as_a_kelvin_function():
    load = np.zeros((101, 101), np.float32)
    load[50, 50] = 1000
    length = (1e24 / (3300 * 9.81)) ** 0.25
    force, distance = 910 * 9.81 * 1000 * 20e3**2, 20e3 * np.arange(15)
    exact = -force * length**2 / (2 * np.pi * 1e24) * kei(distance / length)
    assert earth.deflection(load, 1e24, 20e3)[50, 50:65] == pytest.approx(exact, abs=0.01 * exact[0])


def test_thin_ice_has_the_conductive_gradient_and_thick_ice_thaws():
    basal = earth.basal_temperature(np.float32([100, 4000]), np.float32(-30), np.float32(0.01), 63)
    assert basal == pytest.approx([-30 + 3 + 0.087, 0], abs=0.05)


def test_the_grounding_line_flux_is_schoofs():
    # In its usual form, with stress = C u^m and m = 1/2.
    drag, flotation = 1e-7**-0.5, 800 * 1028 / 910
    factor = shelves.SHELF_SOFTNESS * (910 * 9.81) ** 4 * (1 - 910 / 1028) ** 3 / (4**3 * drag)
    flux = shelves.grounding_line_flux(np.float32([-800, 50]), np.float32(1e-7))
    assert flux == pytest.approx([factor ** (1 / 1.5) * flotation ** (6.5 / 1.5), 0], rel=1e-4)


def test_the_path_to_the_sea_is_near_the_straight_one():
    sea = np.zeros((21, 21), bool)
    sea[10, 10] = True
    exact = 2 * 5 * np.hypot(*np.mgrid[-10:11, -10:11])
    assert shelves.path_to_sea(np.full(sea.shape, 2, np.float32), sea, 5.0) == pytest.approx(exact, rel=0.09)
