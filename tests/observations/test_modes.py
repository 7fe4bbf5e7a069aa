"""The modes of an observed map in time, and the discrepancy that follows from theirs."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from hpc_scdc.io.grid import Grid
from hpc_scdc.observations.discrepancy.of_histories import HistoryDiscrepancy
from hpc_scdc.observations.discrepancy.process import LADDER, Discrepancy
from hpc_scdc.observations.modes import Modes
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.study.observation import StatedError

YEARS, SHAPE = np.arange(2000.0, 2101, 5), (6, 7)
HISTORY = Map("thk", "m", Grid.of_shape(SHAPE), time=YEARS)
VALUES = np.random.default_rng(0).uniform(100, 200, HISTORY.shape).astype(np.float32)
TRUTH = RegularGridInterpolator((YEARS, *map(np.arange, SHAPE)), VALUES)


def modes(seen, stride=1, **error):
    return Modes.of(HISTORY, np.ones(HISTORY.shape, bool), seen, StatedError(**error), Thinning(SHAPE, stride), "thk")


def maps(times, gaps=0.0):
    places = np.stack(np.meshgrid(times, *map(np.arange, SHAPE), indexing="ij"), axis=-1)
    values = np.where(np.random.default_rng(1).random(places.shape[:-1]) < gaps, np.nan, TRUTH(places))
    return TimedObservation.of_maps(HISTORY, np.array(times), values)


def points(count=400):
    where = np.random.default_rng(2).uniform([2000, 0, 0], [2030, 5, 6], (count, 3))
    return TimedObservation(where[:, 0], where[:, 1:], TRUTH(where), scattered=True)


def test_they_are_each_cells_least_squares_polynomial():
    seen = maps([2001.0, 2004.5, 2010, 2017, 2022, 2030], gaps=0.2)
    found = [each.values[2, 3] for each in modes(seen).observations.values()]
    own = (seen.places == [2, 3]).all(axis=1)
    basis, triangle = np.linalg.qr(np.vander(seen.times[own] - 2015, 3, increasing=True))
    assert 3 < own.sum() < 6
    assert found == pytest.approx(np.sign(triangle.diagonal()) * (seen.values[own] @ basis) / own.sum() ** 0.5, 1e-4)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("seen", [maps([2001.0, 2004.5, 2010, 2022], gaps=0.3), points()], ids=["maps", "points"])
def test_the_simulator_is_read_at_the_readings_own_times_and_places(seen, stride):
    own = modes(seen, stride)
    assert len(own.steps) < len(YEARS) / 2
    for given in (VALUES, VALUES[own.steps]):
        for name, read in own.measure(torch.from_numpy(given[None])).items():
            known = np.isfinite(observed := own.observations[name].values)
            assert known.any() and read[0].numpy()[known] == pytest.approx(observed[known], abs=2e-3)


@pytest.mark.parametrize(("times", "names"), [([2010], 1), ([2010, 2020], 2), ([2010, 2010.01], 1), (YEARS, 3)])
def test_only_what_the_times_can_show_is_compared(times, names):
    assert list(modes(maps(times)).observations) == ["thk_level", "thk_trend", "thk_curvature"][:names]


def test_twenty_maps_shrink_the_noise_and_not_the_model_error():
    for count in (1, 20):
        level = modes(maps(2000.0 + np.arange(count)), sd=10, model_error=30).models(False)["thk_level"]
        assert level.error.sd == pytest.approx(np.full(SHAPE, 10 / count**0.5)) and level.model_error == 30


def test_ice_that_does_not_change_gets_noise_and_bare_ground_none():
    own, still = modes(maps([2000.0, 2010, 2020]), sd=10), torch.zeros(1, *HISTORY.shape)
    still[..., :3] = 64
    trend = own.models(False)["thk_trend"].error.added_to(own.measure(still)["thk_trend"], torch.Generator())
    assert trend[..., :3].std() > 2 and not trend[..., 3:].any()


def test_an_error_in_the_trend_spreads_as_the_integral_of_a_rate_that_forgets():
    own, variances = modes(maps(np.arange(2000.0, 2021))), np.zeros((1, 2, len(LADDER)))
    variances[0, 1, 0] = 1
    trend = Discrepancy(variances, np.zeros((1, *SHAPE), np.float32), np.ones(SHAPE, np.float32), max(SHAPE))
    (drawn,) = HistoryDiscrepancy(own, None, trend).draw([torch.zeros(200, *HISTORY.shape)], torch.Generator())
    rng, kept, total = np.random.default_rng(0), np.exp(-0.25 / (12**0.5 * own.spread)), 0
    rate = rng.standard_normal(8000)
    for _ in range(360):  # From 2010 to 2100, by quarters of a year.
        total, rate = total + 0.25 * rate, kept * rate + (1 - kept**2) ** 0.5 * rng.standard_normal(len(rate))
    assert drawn[:, -1].std() == pytest.approx(total.std() / own.spread, 0.05)
    assert drawn[:, YEARS == 2010].abs().max() < 1e-3
