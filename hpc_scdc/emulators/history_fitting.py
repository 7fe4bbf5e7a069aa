"""All of a history's emulator that is fitted before its U-Net trains. No more than one step of all runs is ever held.

The coefficients c(x) are fitted to a sample of cells from all times, so that their cost does not grow with the steps.
Each key step's cells are then regressed on them.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.history import HistoryEmulator, KeyStep, Timeline
from hpc_scdc.emulators.lowrank.fitting import LowRankFit, LowRankFitter
from hpc_scdc.emulators.lowrank.heights import Heights
from hpc_scdc.emulators.lowrank.refining import joined
from hpc_scdc.emulators.lowrank.residuals import scales
from hpc_scdc.emulators.map_fitting import MapRuns, MapStart, survey
from hpc_scdc.quantities.map.ice_bit import Scaling
from hpc_scdc.quantities.runs import Read
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study.method import CELLS_IN_TIME, EmulatorSettings
from hpc_scdc.workers import RUNS_AT_ONCE, Workers, at_once

ReadSteps = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From runs' places in the ensemble, and some steps, to physical values (run, step, y, x)."""

_SAMPLED_CELLS = 8192  # Dozens for each principal component.


def fit_history(
    runs: MapRuns, read: ReadSteps, settings: EmulatorSettings, seed: int, device: torch.device, workers: Workers
) -> MapStart:
    (scaling, known, ice), time = survey(runs, workers), runs.quantity.time
    assert time is not None
    cells = np.sort(generator(seed, Purpose.BASIS, 4).permutation(np.flatnonzero(ice))[:_SAMPLED_CELLS])
    sample, last_gain = _sample(runs, cells, scaling, workers)
    train, validation = (replace(each, read=sample) for each in (runs.train, runs.validation))
    fit = LowRankFitter(train, validation, settings, seed, device, runs.warm).fit(workers)
    tiling, keys = Tiling.covering(ice.max(axis=0), settings.patches), key_steps(time, ice[0].size, settings.times)
    if len(keys) < len(time):
        choice = f"{len(keys)} of {len(time)} steps have patterns of their own, and the others are interpolated"
        decided("key steps", choice, "as emulator.times allows; `scdc evaluate` scores steps between them")

    def fit_step(number: int) -> KeyStep:
        def tiled(places: np.ndarray) -> np.ndarray:
            return tiling.cut(torch.from_numpy(read(places, keys[number : number + 1])[:, 0])).numpy()

        return _key_step(fit, tiled, scaling, tiling)

    gains = None if runs.quantity.signed else torch.as_tensor(last_gain, device=device)
    timeline = Timeline(time, keys, tuple(workers.map(fit_step, len(keys), KeyStep, device)), gains)
    given = tiling, runs.train.theta.shape[1] + 1, settings, scaling, fit.model, device, seed
    return MapStart(HistoryEmulator(*given, timeline=timeline), known, None)


def key_steps(time: np.ndarray, cells: int, most: int | None) -> np.ndarray:
    """At most so many steps, evenly spread, with the first and the last. A map has so many `cells`."""
    count = min(len(time), most or max(2, CELLS_IN_TIME // cells))
    return np.linspace(0, len(time) - 1, count).round().astype(int)


def single_maps(read: ReadSteps, keys: np.ndarray) -> Read:
    """Reads maps (row, y, x) by their numbers among `HistoryEmulator.training_inputs`."""

    def maps(numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([read(*np.array([[each // len(keys)], [keys[each % len(keys)]]]))[0] for each in numbers])

    return maps


def _sample(runs: MapRuns, cells: np.ndarray, scaling: Scaling, workers: Workers) -> tuple[Read, np.ndarray]:
    """A reader of Y* + 1 (run, 1, cell) at these flat `cells`; and `Timeline.last_gain`."""
    every = np.union1d(runs.train.indices, runs.validation.indices)
    shares, shape = in_pieces(every, 4 * RUNS_AT_ONCE), runs.quantity.shape

    def look(number: int) -> Arrays:
        heights, gained = [], np.zeros(shape, bool)
        for some in in_pieces(shares[number], at_once(RUNS_AT_ONCE, shape)):
            heights.append(scaling.heights((fields := runs.read_whole(some)).reshape(len(some), -1)[:, cells]))
            gained[1:] |= ((fields[:, :-1] == 0) & (fields[:, 1:] > 0)).any(axis=0)
        steps = np.where(gained.any(axis=0), len(gained) - 1 - gained[::-1].argmax(axis=0), 0)
        return {"heights": np.concatenate(heights)[:, None], "last_gain": steps[None]}

    found = workers.rows(look, len(shares))
    return lambda places: found["heights"][np.searchsorted(every, places)], found["last_gain"].max(axis=0)


def _key_step(fit: LowRankFit, read: Read, scaling: Scaling, tiling: Tiling) -> KeyStep:
    """`read` gives the runs' maps (run, *tiled) at that step, in physical units."""
    model = fit.model
    pieces = fit.refinement.pieces(model, read, scaling.heights, math.prod(tiling.tiled), Workers())
    mean, patterns, residual_basis = joined(pieces, model, tiling.tiled)
    rows = model.residual_rows
    sample = Heights(torch.as_tensor(scaling.heights(read(model.runs[rows].cpu().numpy())), device=mean.device))
    return KeyStep(mean, patterns, residual_basis, *scales(patterns, mean, model.held_out[rows], sample))
