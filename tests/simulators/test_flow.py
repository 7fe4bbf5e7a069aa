"""The flow solver against exact solutions."""

import numpy as np
import pytest

from hpc_scdc.simulators.icesheet.flow import Conditions, flow, speed


def conditions(shape, **maps):
    values = dict.fromkeys(Conditions._fields, 0.0) | {"intact": 1.0} | maps
    return Conditions(**{name: np.broadcast_to(np.float32(value), shape) for name, value in values.items()})


def halfar(radius, years):
    """Test B of Bueler et al. (2005): 3600 m high and 750 km wide at 422.45 years, for A = 1e-16."""
    age = 422.45 / years
    inside = np.maximum(1 - (age ** (1 / 18) * radius / 750e3) ** (4 / 3), 0)
    return 3600 * age ** (1 / 9) * inside ** (3 / 7)


def halfar_error(spacing):
    axis = np.arange(-1e6, 1e6 + 1, spacing)
    radius = np.hypot(axis[:, None], axis[None, 1:-1])
    thickness = halfar(radius, 2000).astype(np.float32)
    flow(thickness, conditions(radius.shape, bed=500, softness=1e-16), spacing, 8000)
    return thickness - halfar(radius, 10000), radius


def test_a_dome_spreads_as_halfar_found():
    error, radius = halfar_error(25e3)
    # The summit sinks by 496 m in this time.
    assert np.abs(error[radius < 700e3]).max() < 15
    assert np.abs(error).mean() < 0.7 * np.abs(halfar_error(50e3)[0]).mean()


def test_the_dome_moves_at_halfars_speed():
    axis = np.arange(-1e6, 1e6 + 1, 25e3)
    radius = np.hypot(axis[:, None], axis[None, 1:-1])
    found = speed(halfar(radius, 2000).astype(np.float32), conditions(radius.shape, bed=500, softness=1e-16), 25e3)
    # The dome keeps its shape while its radius grows as the 18th root of time.
    flank = (radius > 100e3) & (radius < 650e3)
    np.testing.assert_allclose(found[flank], radius[flank] / (18 * 2000), rtol=0.03)


def test_a_sliding_sheet_reaches_the_steady_profile():
    # With flux a x = C (rho g)^2 H^3 H'^2, H^(5/2) falls as (5/3) sqrt(a / C) x^(3/2) / (rho g).
    x = (np.arange(40) + 0.5) * 20e3
    snowfall = np.where(x < 600e3, 0.3, -1000)
    thickness = np.zeros((3, 40), np.float32)
    flow(thickness, conditions(thickness.shape, bed=500, sliding=1e-8, snowfall=snowfall), 20e3, 40000)
    fall = 5 / 3 * np.sqrt(0.3 / 1e-8) / (910 * 9.81) * (x[25] ** 1.5 - x[0] ** 1.5)
    assert thickness[1, 0] ** 2.5 - thickness[1, 25] ** 2.5 == pytest.approx(fall, rel=0.02)


def test_flow_alone_keeps_every_cubic_metre_over_rough_coasts():
    generator = np.random.default_rng(0)
    bed = generator.uniform(-1200, 1200, (20, 30))
    start = (generator.uniform(-1000, 2000, bed.shape).clip(0)).astype(np.float32)
    thickness = start.copy()
    flowing = {"softness": 1e-17, "sliding": 1e-7, "outflow": 1e6, "release": 0.5, "spreading": 2000}
    flow(thickness, conditions(bed.shape, bed=bed, **flowing), 20e3, 500)
    assert np.abs(thickness - start).mean() > 200
    assert thickness.min() >= 0
    assert thickness.sum(dtype=float) == pytest.approx(start.sum(dtype=float), rel=1e-5)


def test_the_ends_of_rows_do_not_touch():
    thickness = np.zeros((6, 30), np.float32)
    thickness[:, -3:] = 2000
    flow(thickness, conditions(thickness.shape, bed=500, softness=1e-16), 20e3, 100)
    assert thickness[:, -4].all()
    assert not thickness[:, :10].any()


def test_the_grounding_line_passes_the_flux_that_the_shelf_releases():
    thickness = np.tile(np.float32([1500, 1500, 0, 0]), (3, 1))
    flow(thickness, conditions(thickness.shape, bed=-1000, outflow=4e4, release=0.5), 20e3, 50)
    assert thickness[1, 2] == pytest.approx(4e4 * 0.5 * 50 / 20e3, rel=0.15)


@pytest.mark.parametrize(("bed", "left"), [(-2000, 0), (-100, 400)])
def test_the_ocean_takes_only_floating_ice_and_no_more_than_there_is(bed, left):
    thickness = np.full((4, 5), 400, np.float32)
    gained = flow(thickness, conditions(thickness.shape, bed=bed, melt=100), 20e3, 200)
    assert (thickness == left).all()
    assert gained == pytest.approx((left - 400) * 20 * 20e3**2, rel=1e-4)
