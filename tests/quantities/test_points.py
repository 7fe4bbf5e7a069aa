"""Scattered points are compared with the model where they are, not at their cells' centres."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from hpc_scdc.io.grid import Grid
from hpc_scdc.io.series.records import Readings
from hpc_scdc.quantities.map.points import gridded_points

GRID = Grid(10.0 * np.arange(5), 10.0 * np.arange(4), "km", {})


def test_the_stencil_reads_a_field_as_bilinear_interpolation_at_the_points_does():
    rng = np.random.default_rng(0)
    field, places = rng.normal(size=GRID.shape), rng.random((25, 2)) * [40, 30]
    values = RegularGridInterpolator((GRID.y, GRID.x), field)(places)
    found = gridded_points(Readings(places, values, rng.uniform(1, 2, 25)), GRID)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(field, 1), GRID.shape).reshape(9, *GRID.shape)
    seen = found.points > 0
    np.testing.assert_allclose((found.stencil * windows).sum(axis=0)[seen], found.values[seen], atol=1e-5)
    assert np.isnan(found.values[~seen]).all() and 0 < seen.sum() < seen.size


def test_points_in_one_cell_count_by_their_precision():
    found = gridded_points(Readings(np.array([[9.0, 21], [12, 19]]), np.array([10.0, 20]), np.array([1.0, 2])), GRID)
    assert found.values[1, 2] == pytest.approx(12)
    assert found.error_map[1, 2] / found.points[1, 2] ** 0.5 == pytest.approx((1 + 1 / 4) ** -0.5)
