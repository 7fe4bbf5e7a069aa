"""The errors of an observed series, against covariances that are written out in full."""

import numpy as np
import pytest
import torch

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Readings
from hpc_scdc.observations.discrepancy.series import size_misfit
from hpc_scdc.observations.noise.series import Noise
from hpc_scdc.observations.series import SeriesObservationModel
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation

TIMES, STEPS = np.array([0, 0.5, 2, 2.1, 5, 9]), np.array([1, 2, 0.5, 1, 3, 2])
MASS = Series("mass", "Gt", np.arange(2000.0, 2011))


def observed(times, values, sd=None, **settings):
    readings = Readings(np.array(times, float), np.array(values, float), None if sd is None else np.array(sd, float))
    return SeriesObservationModel.of(MASS, readings, SeriesObservation(file="f.csv", **settings), False)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("length", [0, 3])
def test_draws_sds_and_covariances_are_those_of_the_full_matrix(length, cumulative):
    correlation = np.exp(-np.abs(TIMES - TIMES[:, None]) / length) if length else np.eye(6)
    summing = np.tri(6) if cumulative else np.eye(6)
    full = summing @ (np.outer(STEPS, STEPS) * correlation) @ summing.T
    noise, kept = Noise(TIMES, STEPS, length, cumulative), np.array([1, 2, 5])
    loads = noise.draw(np.eye(6))
    np.testing.assert_allclose(loads.T @ loads, full, atol=1e-12)
    np.testing.assert_allclose(noise.sd**2, full.diagonal())
    np.testing.assert_allclose(noise.covariance(kept), full[np.ix_(kept, kept)], atol=1e-12)


def test_both_sides_of_a_cumulative_series_count_from_its_first_observed_time():
    model, values = observed([2002.5, 2004, 2010], [70, 67, 50], error=1, cumulative=True)
    assert values.tolist() == [-3, -20]
    run = torch.arange(11.0)[None].double() ** 2
    assert model.measure(run).tolist() == [[16 - 6.5, 100 - 6.5]]
    with pytest.raises(InputError, match="two observed times"):
        observed([2004], [1], cumulative=True)


@pytest.mark.parametrize(
    ("stated", "sd"),
    [
        ({"error": "sigma", "sd": [3, 5, 13]}, [4, 160**0.5]),
        ({"error": "sigma", "sd": [9, 4, 3]}, [4, 5]),
        ({"error": 2}, [2, 8**0.5]),
        ({"error": "10%"}, [1, 3]),
    ],
    ids=["a rising column is already summed", "another column is of steps", "a number is of steps", "a share"],
)
def test_the_errors_of_a_cumulative_series(stated, sd):
    model, _ = observed([2001, 2002, 2003], [0, -10, -30], cumulative=True, **stated)
    np.testing.assert_allclose(model.error.sd, sd)


def test_a_range_in_other_units_keeps_its_middle_and_its_width():
    settings = ScalarObservation(range=(100, 500), model_error=50, units="cm")
    ends = Readings(np.zeros(2), np.array([1.0, 5.0]), None)
    model, middle = SeriesObservationModel.of(Series("rise", "m"), ends, settings, False)
    assert (middle.item(), model.half_width, model.error.sd.item(), model.model_error.sd.item()) == (3, 2, 0, 0.5)


def test_the_size_and_length_of_a_misfit_are_found_and_a_right_model_gets_next_to_none():
    rng, times = np.random.default_rng(0), np.arange(100.0)
    runs, stated = np.outer(rng.normal(size=200), times), Noise(times, np.ones(100))
    right = np.outer(rng.normal(size=20), times) + rng.normal(size=(20, 100))
    weather = rng.multivariate_normal(np.zeros(100), 25 * np.exp(-np.abs(times - times[:, None]) / 10), 20)
    found, evidence = size_misfit(right + weather, runs, stated, stated)
    assert (found.sd.max(), found.length) == pytest.approx((5, 10), rel=0.2)
    none, no_evidence = size_misfit(right, runs, stated, stated)
    assert none is None or none.sd.max() < 0.4
    assert no_evidence < 1 and evidence > 50
