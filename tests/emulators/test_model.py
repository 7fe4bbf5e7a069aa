from dataclasses import replace

import numpy as np
import pytest
import torch

from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.map_fitting import MapRuns, fit_map
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.ensemble.split import split_runs
from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.io.grid import Grid
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.ice_bit import Scaling
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.study.method import EmulatorSettings, HoldoutSettings, TrainingSettings
from hpc_scdc.study.presets import PRESETS
from hpc_scdc.workers import Workers

CPU = torch.device("cpu")
SMALL = EmulatorSettings(components=6, members=2, member_steps=150, patches=12, channels=8, embedding=8)
NARROW_PAPER = EmulatorSettings(
    **PRESETS["paper"]["emulator"] | {"channels": 4, "groups": 2, "embedding": 8, "sampling_steps": 3}
)
Y, X = np.meshgrid(np.linspace(-1, 1, 15), np.linspace(-1, 1, 13), indexing="ij")


def domes(theta):
    """The first parameter moves the margin, and the second sets the height."""
    radius, height = 0.4 + 0.5 * theta[:, 0, None, None], 1000 + 2000 * theta[:, 1, None, None]
    return np.float32(height * np.sqrt((1 - (X**2 + Y**2) / radius**2).clip(min=0)))


def fitted(fields, theta, settings=SMALL):
    split = split_runs([str(run) for run in range(len(theta))], HoldoutSettings(validation=0.2, test=0.2), 0)
    train, validation = (
        RealRuns(rows, theta[rows], rows, rows, fields.__getitem__) for rows in (split.train, split.validation)
    )
    shape = fields.shape[1:]
    runs = MapRuns(Map("h", "m", Grid.of_shape(shape)), train, validation, Thinning(shape), fields.__getitem__)
    return fit_map(runs, settings, 0, CPU, Workers()).emulator, split


def joined(model):
    return JointEmulator(ParameterSpace(tuple(Parameter(str(i), 0, 1) for i in range(model.width))), {"h": model}, CPU)


def draw(model, theta, rng, repeats=1):
    return joined(model).sample(theta, rng, repeats)["h"]


@pytest.fixture(scope="module")
def theta():
    return np.random.default_rng(0).random((100, 3))


@pytest.mark.parametrize(
    ("shape", "parameters"), [((37, 86), 10), ((176, 112), 1), ((304, 176), 8), ((45, 31), 30), ((1, 5), 2)]
)
def test_any_grid_and_any_number_of_parameters(shape, parameters):
    settings = EmulatorSettings(components=0, spread=False, sampling_steps=2)
    tiling = Tiling.covering(np.ones(shape, bool), settings.patches)
    model = MapEmulator(tiling, parameters, settings, Scaling("none", 10.0, 0.1), None, CPU)
    fields = draw(model, np.full((1, parameters), 0.5), np.random.default_rng(0), repeats=2)
    assert fields.shape == (2, *shape)
    assert (fields >= 0).all()


def test_patches_without_ice_are_left_out_and_come_back_as_zeros():
    field = torch.zeros(1, 5, 7)
    field[0, 0, 1], field[0, 4, 6] = 3, 8
    tiling = Tiling.covering(field[0].numpy() > 0, patches=9)
    tiles = tiling.cut(field)
    np.testing.assert_array_equal(tiles[0], [[0, 3, 0, 0], [8, np.nan, np.nan, np.nan]])
    assert torch.equal(tiling.join(tiles), field)


def test_another_quantity_does_not_change_how_a_map_errs(theta):
    model, split = fitted(domes(theta), theta)
    alone, rng = joined(model), np.random.default_rng
    runs = RealRuns(split.train, theta[split.train], split.train, split.train, theta[:, 2].__getitem__)
    both = replace(alone, parts={"h": model, "other": SeriesEmulator.fit(runs, alone.space, rng(0))})
    assert torch.equal(both.sample(theta[:4], rng(1), 8)["h"], alone.sample(theta[:4], rng(1), 8)["h"])


def test_the_low_rank_path_follows_a_moving_margin(theta):
    fields = domes(theta)
    model, split = fitted(fields, theta)
    truth = fields[split.test]
    draws = draw(model, theta[split.test], np.random.default_rng(0), 9).unflatten(0, (-1, 9)).numpy()
    error = np.abs(draws.mean(axis=1) - truth)[truth > 0].mean()
    assert error < 0.25 * np.abs(fields.mean(axis=0) - truth)[truth > 0].mean()
    assert (((draws > 0).mean(axis=1) > 0.5) == (truth > 0)).mean() > 0.97
    assert (draws[..., 0, 0] == 0).all()


def test_units_do_not_matter(theta):
    rng = np.random.default_rng
    metres, kilometres = (fitted(domes(theta) * np.float32(unit), theta)[0] for unit in (1, 2**-10))
    np.testing.assert_allclose(draw(kilometres, theta[:3], rng(0)) * 1024, draw(metres, theta[:3], rng(0)), rtol=1e-3)


@pytest.mark.parametrize("kind", ["no zeros", "mostly empty", "never changes", "unknown cells"])
def test_odd_ensembles_give_finite_fields_of_their_own_kind(theta, kind):
    fields = domes(theta)
    fields = {
        "no zeros": fields + 10,
        "mostly empty": fields * (theta[:, 0, None, None] > 0.7),
        "never changes": fields[[0] * 100],
        "unknown cells": np.where(np.random.default_rng(0).random(fields.shape) < 0.1, np.float32("nan"), fields),
    }[kind]
    model, split = fitted(fields, theta, SMALL.model_copy(update={"member_steps": 60}))
    draws = draw(model, theta[split.train], np.random.default_rng(0)).numpy()
    assert np.isfinite(draws).all()
    assert (draws > 0).mean() == pytest.approx(np.nanmean(np.sign(fields[split.train])), abs=0.04)


def test_an_ensemble_without_ice_is_refused(theta):
    with pytest.raises(InputError, match="no training run has a value above 0"):
        fitted(np.zeros((100, 4, 4), np.float32), theta)


def test_draws_scatter_as_far_as_a_noisy_simulator_and_as_coherently(theta):
    bump = np.exp(-3 * (X**2 + Y**2))
    fields = np.float32(
        1000 + 500 * theta[:, :1, None] * X + 40 * np.random.default_rng(2).normal(size=(100, 1, 1)) * bump
    )
    model, split = fitted(fields, theta)
    draws = draw(model, theta[split.test], np.random.default_rng(0), 20).unflatten(0, (-1, 20))
    scatter = (draws - draws.mean(dim=1, keepdim=True)).flatten(0, 1).numpy()
    assert 0.7 * 40 < scatter[:, 7, 6].std() < 1.4 * 40
    assert np.corrcoef(scatter[:, 7, 6], scatter[:, 5, 5])[0, 1] > 0.9


def train(model, theta, fields, runs, settings):
    trainer = Trainer(model, theta, settings, 0, World())
    for batch in trainer.remaining_batches(runs):
        trainer.update(batch, fields[batch])
    return trainer


def test_diffusion_alone_learns_where_the_parameters_put_the_ice(theta):
    settings = EmulatorSettings(components=0, spread=False, patches=16, channels=16, embedding=16, sampling_steps=2)
    fields = domes(theta)
    model, split = fitted(fields, theta, settings)
    train(
        model,
        theta,
        fields,
        split.train,
        TrainingSettings(steps=150, batch=8, learning_rate=1e-2, averaging=0.8),
    )
    draws, truth = draw(model, theta[split.test], np.random.default_rng(0)).numpy(), fields[split.test]
    fixed_mask = (fields > 0).mean(axis=0) > 0.5
    assert ((draws > 0) != (truth > 0)).mean() < 0.6 * (fixed_mask != (truth > 0)).mean()


def test_the_paper_preset_trains_and_samples_at_reduced_width(theta):
    fields = domes(theta)
    model, split = fitted(fields, theta, NARROW_PAPER)
    settings = TrainingSettings(**PRESETS["paper"]["training"] | {"steps": 3, "batch": 4})
    before = model.denoiser.unet.ends.head.weight.clone()
    whole = train(model, theta, fields, split.train, settings)
    assert not torch.equal(model.denoiser.unet.ends.head.weight, before)
    assert (draw(model, theta[:2], np.random.default_rng(0)) >= 0).all()

    # Dropout belongs to the sample, so cutting the batch up changes nothing.
    in_parts = settings.model_copy(update={"micro_batch": 1})
    pieces = train(fitted(fields, theta, NARROW_PAPER)[0], theta, fields, split.train, in_parts)
    torch.testing.assert_close(
        pieces.network.unet.ends.head.weight, whole.network.unet.ends.head.weight, atol=1e-5, rtol=0
    )


def test_a_loss_that_is_not_finite_stops_training(theta):
    model, split = fitted(domes(theta), theta, NARROW_PAPER)
    model.denoiser.unet.ends.stem.bias[0] = torch.nan
    with pytest.raises(ScdcError, match="not finite at step 0"):
        train(model, theta, domes(theta), split.train, TrainingSettings(steps=1, batch=2))


@pytest.mark.parametrize(("precision", "dtype"), [("float32", torch.float32), ("auto", torch.bfloat16)])
def test_a_saved_model_draws_in_the_precision_of_its_training(precision, dtype, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: True, raising=False)
    settings = EmulatorSettings(components=0, spread=False, sampling_steps=1, channels=128)
    model = MapEmulator(Tiling.covering(np.ones((4, 4), bool), 4), 1, settings, Scaling("none", 10.0, 0.1), None, CPU)
    Trainer(model, np.zeros((2, 1)), TrainingSettings(precision=precision), 0, World())
    restored, seen = MapEmulator.restore(*model.save(), CPU), set()
    for layer in restored.denoiser.modules():
        if isinstance(layer, torch.nn.Conv2d):
            layer.register_forward_hook(lambda _layer, _given, made: seen.add(made.dtype))
    draw(restored, np.full((1, 1), 0.5), np.random.default_rng(0))
    assert seen == {dtype}
