"""The errors of an observed series, against covariances that are written out in full."""

import numpy as np
import pytest
import torch

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Readings
from hpc_scdc.observations.noise.series import Noise
from hpc_scdc.observations.series import SeriesObservationModel
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.workers import Workers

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
    np.testing.assert_allclose(noise.covariance(np.eye(6)[:, kept]), full[np.ix_(kept, kept)], atol=1e-12)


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
    assert (middle.item(), model.half_width, model.error.sd.item(), model.model_error) == (3, 2, 0, 0.5)


def sized(model, values, runs):
    places = np.arange(len(runs))
    real = RealRuns(places, places[:, None], places, places % 10, runs.__getitem__)
    return model.with_discrepancy(values[None], real, False, np.random.default_rng(0), Workers())


def test_the_size_and_length_of_a_discrepancy_are_found_and_a_right_model_gets_next_to_none():
    rng, times = np.random.default_rng(0), np.arange(300.0)
    runs, model = np.outer(rng.normal(size=200), times), SeriesObservationModel(MASS, Noise(times, np.ones(300)))
    right = np.outer(rng.normal(size=8), times) + rng.normal(size=(8, 300))
    weather = rng.multivariate_normal(np.zeros(300), 25 * np.exp(-np.abs(times - times[:, None]) / 10), 8)
    found = [sized(model, each, runs).error_notes(each) for each in right + weather]
    assert not any(each["reproduced"] for each in found)
    assert np.median([each["model_error"] for each in found]) == pytest.approx(5, rel=0.2)
    assert 5 < np.median([each["misfit_years"] for each in found]) < 20
    assert all(sized(model, each, runs).error_notes(each)["model_error"] < 0.4 for each in right[:4])


def test_every_reading_of_a_long_series_counts():
    # Its error is a fifth of the noise, which 200 single readings could not show.
    rng, times = np.random.default_rng(1), np.linspace(0, 20, 20_000)
    values = 0.2 * 2**0.5 * np.sin(3 * times) + rng.normal(size=len(times))
    model = sized(
        SeriesObservationModel(MASS, Noise(times, np.ones(len(times)))), values, np.outer(rng.normal(size=50), times)
    )
    assert 0.15 < model.error_notes(values)["model_error"] < 0.4


@pytest.mark.parametrize("stated", [{"value": 3.0, "error": 1.0}, {"range": (2.0, 4.0)}])
def test_a_scalars_stated_error_is_conditioned_on_what_was_observed(stated):
    rng, ends = np.random.default_rng(0), np.atleast_1d(stated.get("value") or stated["range"])
    settings = ScalarObservation(model_error=2, **stated)
    model, values = SeriesObservationModel.of(Series("rise", "m"), Readings(0 * ends, ends, None), settings, False)
    ours = sized(model, values, rng.normal(size=(20, 1))).reality(np.zeros(20_000), np.zeros(20), values, rng)
    real = rng.normal(0, 2, 2_000_000)
    kept = real[np.abs(real + stated.get("error", 0) * rng.normal(size=len(real)) - 3) < (np.ptp(ends) / 2 or 0.03)]
    assert np.quantile(ours, [0.05, 0.5, 0.95]) == pytest.approx(np.quantile(kept, [0.05, 0.5, 0.95]), abs=0.07)
