"""A map's discrepancy is found again from observations that were made with a known one."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from hpc_scdc.io.grid import Grid
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.observations.preprocessor import fit_scaling
from hpc_scdc.parallel.world import World
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.released.discrepancy import as_released

SHAPE, NOISE = (48, 40), 5.0
MODEL = MapObservationModel(
    Map("h", "m", Grid.of_shape(SHAPE)), np.ones(SHAPE, np.float32), ObservationError(NOISE), True
)


def smooth(length, rng, count=1):
    """Of unit mean square, with the correlation exp(-r^2 / 2 length^2)."""
    fields = gaussian_filter(rng.standard_normal((count, *SHAPE)), (0, *[length / 2**0.5] * 2), mode="wrap")
    return fields / np.sqrt(np.square(fields).mean(axis=(1, 2), keepdims=True))


PATTERNS = 200 * smooth(8, np.random.default_rng(0), 3)
THETA = np.random.default_rng(1).random((150, 3))


def simulate(theta):
    return np.float32(2000 + np.tensordot(theta - 0.5, PATTERNS, 1))


def inferred(error, seed=0, model=MODEL):
    rng, places = np.random.default_rng(seed), np.arange(len(THETA))
    observed = np.float32(simulate(rng.random((1, 3))) + NOISE * rng.standard_normal(SHAPE) + error)
    runs = RealRuns(places, THETA, places, places % 10, simulate(THETA).__getitem__)
    found = model.known_in(observed).with_discrepancy(observed, runs, False, rng, World())
    return found, found.notes(observed[0], None)


def test_a_right_model_is_reproduced_and_gets_less_discrepancy_than_its_noise():
    notes = [inferred(0, seed)[1] for seed in range(8)]
    assert all(each["reproduced"] and each["model_error"] < NOISE for each in notes)
    assert np.mean([each["surprising_share"] for each in notes]) < 0.01


def test_a_map_with_less_noise_than_was_stated_is_no_sign_of_a_wrong_model():
    notes = inferred(0, model=replace(MODEL, error=ObservationError(10 * NOISE, lengths=(2, 2))))[1]
    assert notes["reproduced"] and notes["model_error"] < 10 * NOISE


@pytest.mark.parametrize("size", [15, 150])
def test_the_size_and_length_of_a_misfit_are_found(size):
    short, long = (inferred(size * smooth(length, np.random.default_rng(2)))[1] for length in (0.75, 5))
    assert not short["reproduced"] and not long["reproduced"]
    # More, as some of it might have hidden among the parameters' effects.
    assert all(0.75 * size < each["misfit_sd"] < 2 * size for each in (short, long))
    assert short["misfit_length_cells"][1] < long["misfit_length_cells"][1] / 1.5


def test_a_local_misfit_is_placed():
    corner = np.zeros(SHAPE, bool)
    corner[:10, :10] = True
    surprising = np.abs(inferred(150 * corner * smooth(1, np.random.default_rng(3)))[0].discrepancy.surprise) > 3
    assert surprising[corner].mean() > 0.8 and surprising[~corner].mean() < 0.05


def test_an_error_that_is_a_parameters_effect_cannot_be_seen():
    assert inferred(0.3 * PATTERNS[0])[1]["reproduced"]


def test_the_errors_drawn_have_the_sd_that_is_reported_and_heavy_tails():
    found = inferred(60 * smooth(3, np.random.default_rng(4)))[0].discrepancy
    errors = found.added_to(torch.zeros(2000, *SHAPE), torch.Generator().manual_seed(0)).numpy()
    assert errors.std(axis=0) == pytest.approx(found.sd, rel=0.2)
    assert np.mean((errors / errors.std(axis=0)) ** 4) > 3.2


def test_a_stated_size_is_kept_and_its_length_is_found():
    stated = replace(MODEL, infers_discrepancy=False, model_error=60)
    short, long = (inferred(60 * smooth(n, np.random.default_rng(2)), model=stated) for n in (0.75, 5))
    for model, notes in (short, long):
        errors = model.discrepancy.added_to(torch.zeros(2000, *SHAPE), torch.Generator().manual_seed(0))
        assert float(errors.std()) == pytest.approx(60, rel=0.05) and notes["model_error"] == 60
    assert short[1]["misfit_length_cells"][1] < long[1]["misfit_length_cells"][1] / 1.5


def test_a_fixed_bias_of_many_times_the_runs_spread_is_not_taken_for_a_relative_one():
    found, notes = inferred(500 + 300 * smooth(6, np.random.default_rng(2)))
    assert 300 < notes["model_error"] < 1200 and np.median(found.discrepancy.relative_sizes) < 0.5


def test_a_forecast_passes_through_the_observed_half_and_is_honest_in_the_other():
    rng, places, seen = np.random.default_rng(7), np.arange(len(THETA)), np.arange(SHAPE[0]) < 24
    truth = (simulated := simulate(np.full((1, 3), 0.5))) + 100 * smooth(4, rng)
    observed = np.float32(np.where(seen[:, None], truth + NOISE * rng.standard_normal(SHAPE), np.nan))
    runs = RealRuns(places, THETA, places, places % 10, simulate(THETA).__getitem__)
    model = MODEL.known_in(observed).with_discrepancy(observed, runs, False, rng, World())
    real = model.reality(simulated.repeat(200, axis=0), simulate(THETA) - 2000, observed[0], rng)
    errors, sd = real.mean(axis=0) - truth[0], real.std(axis=0)
    assert errors[seen].std() < NOISE and sd[seen].mean() < 2 * NOISE
    assert errors[24].std() < 30 and sd[24].mean() < sd[28].mean() < sd[-1].mean()
    assert np.mean(np.abs(errors[~seen]) < 1.645 * sd[~seen]) > 0.8 and sd[-1].mean() < 200


def test_ice_that_no_run_has_is_forecast_where_it_was_seen_and_does_not_spread():
    rng, places, beyond = np.random.default_rng(8), np.arange(len(THETA)), np.indices(SHAPE)[1] >= 34
    fields, hidden = simulate(THETA) * ~beyond, (np.indices(SHAPE)[0] >= 24) & ~beyond
    truth = fields[:1] + 30 * smooth(4, rng) + 1000 * beyond
    observed = np.float32(np.where(hidden, np.nan, truth))
    runs = RealRuns(places, THETA, places, places % 10, fields.__getitem__)
    model = MODEL.known_in(observed).with_discrepancy(observed, runs, False, rng, World())
    errors = model.reality(fields[:1], fields - fields.mean(axis=0), observed[0], None)[0] - truth[0]
    assert np.abs(errors[beyond]).mean() < 10 and np.abs(errors[hidden]).mean() < 50


def test_a_few_points_are_enough():
    unknown = np.where(np.random.default_rng(5).random(SHAPE) < 0.01, 0, np.nan)
    assert inferred(unknown)[1]["reproduced"]
    assert not inferred(unknown + 100 * smooth(2, np.random.default_rng(6)))[1]["reproduced"]


def test_the_published_rule_infers_no_misfit():
    places, observed = np.arange(len(THETA)), simulate(THETA[:1]) * np.float32(1.5)
    runs = RealRuns(places, THETA, places, places % 10, simulate(THETA).__getitem__)
    found = MODEL.with_discrepancy(observed, runs, True, np.random.default_rng(0), World())
    assert found.discrepancy is None
    best = simulate(THETA)[np.abs(simulate(THETA) - observed).mean(axis=(1, 2)).argsort()[:15]].mean(axis=0)
    assert found.weights == pytest.approx(2 * best / observed[0] - 1, abs=1e-4)


def test_a_released_calibration_keeps_its_weights_and_its_stored_misfit():
    places, fields = np.arange(20), np.full((20, *SHAPE), 100, np.float32)
    fields[:, 0, :2], fields[0, 0, 1] = (0, 100), 0
    observed = np.where(np.arange(SHAPE[1]) < 2, 0, np.float32(125)) * np.ones(SHAPE, np.float32)
    model = as_released(MODEL, observed, RealRuns(places, THETA[:20], places, places % 10, fields.__getitem__))
    assert model.weights[0, :3] == pytest.approx([1, 0.5, 0.6])
    stored = fit_scaling(torch.from_numpy(fields), 0, False) | {
        "misfit": np.float32([0, 12, 0, 0])[:, None, None] + 0 * observed
    }
    noisy = model.preprocessor(stored, torch.device("cpu")).prepare(
        torch.from_numpy(fields), torch.Generator().manual_seed(0)
    )
    assert float(noisy[:, :, 2:].std()) == pytest.approx(13, rel=0.05)
