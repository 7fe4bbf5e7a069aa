"""Finishing a map's training that release 0.1.0 or 0.2.0 began, with the result that it would have had."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays, unnest
from hpc_scdc.emulators.lowrank.cells import CellRegression
from hpc_scdc.emulators.lowrank.heights import MARGIN, Heights, least_squares
from hpc_scdc.emulators.lowrank.model import LowRankModel, Patterns, decode
from hpc_scdc.emulators.lowrank.refining import Refinement
from hpc_scdc.emulators.map_fitting import MapStart
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.released.emulators import one_map
from hpc_scdc.released.sampling import gaussian_weights
from hpc_scdc.workers import Workers

_DRAWS, _MOST_RUNS = 8, 96
_VALUE_FACTORS, _MARGIN_FACTORS = (0.0, 0.5, 1.0, 2.0), (0.5, 2.0, 6.0)  # The grids that are interpolated on.
_PRIOR_BLOCKS = 5  # The factors are shrunk towards 1 as if so many more blocks had shown that.


@dataclass(frozen=True)
class _Refinement(Refinement):
    """The margin had principal components too."""

    margin_scores: Tensor
    margin_share: float

    def guess(self, runs: Heights) -> tuple[Tensor, tuple[Patterns, Patterns]]:
        mean, (value, margin) = super().guess(runs)
        on_scores, share = runs.patterns(MARGIN, least_squares(self.margin_scores)), self.margin_share
        mean[MARGIN, margin.cells] = torch.lerp(on_scores[0], mean[MARGIN, margin.cells], share)
        bases = [weight * each for weight, each in ((1 - share, on_scores[1:]), (share, margin.basis)) if weight]
        return mean, (value, replace(margin, basis=torch.cat(bases)))


def released_start(arrays: Arrays, notes: dict[str, Any], device: torch.device) -> MapStart:
    """From the content of its `start.safetensors`."""
    emulator, refinement = MapEmulator.restore(one_map(arrays, notes), notes, device), None
    if own := {name: torch.as_tensor(each, device=device) for name, each in unnest("recipe", arrays).items()}:
        regression, (value, margin) = CellRegression(own["value_scores"], own["latents"]), own["shares"].tolist()
        refinement = _Refinement(regression, value, own["error_scores"], own["margin_scores"], margin)
    return MapStart(emulator, arrays["known"], refinement)


def scale_residuals(emulator: MapEmulator, validation: RealRuns, seed: int, workers: Workers) -> None:
    """Multiply each channel's residuals by a factor. The margin's makes draws disagree with each other about ice as
    often as they do with the `validation` runs, and the value's makes their variance the squared error of their mean.
    """
    if not ((model := emulator.low_rank) and emulator.settings.spread and (count := min(len(validation), _MOST_RUNS))):
        return

    def measure(number: int) -> Arrays:
        inputs, rng = validation.theta[number : number + 1], generator(seed, Purpose.SPREAD, number)
        clean, residuals = emulator.clean_sample(inputs, *gaussian_weights(emulator, inputs, rng, _DRAWS, None), None)
        assert residuals is not None
        trials = (_scaled(model, residuals, factors) for factors in product(_VALUE_FACTORS, _MARGIN_FACTORS))
        draws = (emulator.physical(decode(model.residual_patterns, each, clean)).cpu().numpy() for each in trials)
        working, truth = emulator.scaling.to_working, validation.read(validation.indices[number : number + 1])[0]
        return {"sums": np.array([[_sums(working(each), working(truth)) for each in draws]])}

    sums = workers.rows(measure, count)["sums"].sum(axis=0).reshape(len(_VALUE_FACTORS), len(_MARGIN_FACTORS), 4)
    variance, squared_error, disagreement, mask_error = np.moveaxis(sums, -1, 0)
    trust = (blocks := len(np.unique(validation.blocks[:count]))) / (blocks + _PRIOR_BLOCKS)
    margin = _crossing(np.array(_MARGIN_FACTORS), (disagreement - mask_error)[0]) ** trust
    surplus = np.array([np.interp(margin, _MARGIN_FACTORS, row) for row in variance - squared_error])
    value = max(_crossing(np.square(_VALUE_FACTORS), surplus) ** 0.5, 0.25) ** trust
    emulator.low_rank = replace(model, residuals=_scaled(model, model.residuals, (value, margin)))


def _scaled(model: LowRankModel, residuals: Tensor, factors: tuple[float, float]) -> Tensor:
    scaled = residuals.clone()
    for each, factor in zip(model.residual_patterns, factors, strict=True):
        scaled[:, each.columns] *= factor
    return scaled


def _sums(draws: np.ndarray, truth: np.ndarray) -> list[float]:
    values, ice, known = draws[:, truth > 0], (draws > 0).sum(axis=0), np.isfinite(truth)
    return [
        values.var(axis=0, ddof=1).sum(dtype=np.float64) * (1 + 1 / _DRAWS),
        np.square(values.mean(axis=0) - truth[truth > 0]).sum(dtype=np.float64),
        (2 * ice * (_DRAWS - ice))[known].sum() / (_DRAWS * (_DRAWS - 1)),
        np.abs(ice / _DRAWS - (truth > 0))[known].sum(),
    ]


def _crossing(factors: np.ndarray, surplus: np.ndarray) -> float:
    """Where `surplus` first rises through 0; 1 if it never changes, as for fields without a margin."""
    return float(np.interp(0, np.maximum.accumulate(surplus), factors)) if np.ptp(surplus) else 1.0
