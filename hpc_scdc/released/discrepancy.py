"""The map's discrepancy as 0.1.0 had it, so that a calibration which that release began goes on as it would have."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays
from hpc_scdc.observations.discrepancy.weights import best_of, discrepancy_weights
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.noise.fields import smooth_fields
from hpc_scdc.observations.preprocessor import MapPreprocessor
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ObservationSettings

_LENGTHS = (0.0, 1 / 64, 1 / 24, 1 / 8)  # Of the stored `misfit` (length, y, x), an sd on the working scale.


def with_released_margin(model: MapObservationModel, study: Study) -> MapObservationModel:
    """A whole map with a margin, from a file with an error, had a margin of one cell under the full discrepancy."""
    given = study.observed[0].observation
    if not isinstance(given, ObservationSettings) or given.margin is not None or given.file is None:
        return model
    full = model.infers_discrepancy and study.calibration.discrepancy_rule == "full"
    doubted = full and model.stencil is None and not model.quantity.signed and 0 not in (given.error, given.share)
    return replace(model, error=replace(model.error, margin=int(doubted)))


def as_released(model: MapObservationModel, observed: np.ndarray, runs: RealRuns) -> MapObservationModel:
    """With equation 9's weights where the observation has ice, and elsewhere the share of the best runs without any."""
    mean, empty = best_of(model.quantity, runs, observed)
    weights = np.where(observed == 0, np.nan_to_num(empty), discrepancy_weights(observed, mean)).astype(np.float32)
    return _Model(**vars(replace(model, weights=weights * model.weights, discrepancy=None)))


class _Model(MapObservationModel):
    def preprocessor(self, fitted: Arrays, device: torch.device) -> MapPreprocessor:
        return _Preprocessor(fitted, self.quantity, self.weights, self.error, None, device)


class _Preprocessor(MapPreprocessor):
    def prepare(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        maps, shape = super().prepare(values, rng), (values.shape[1], values.shape[2])
        for share, sd in zip(_LENGTHS, self.arrays["misfit"], strict=True):
            if rng is not None and sd.any():
                noise = smooth_fields(len(maps), shape, (share * max(shape), share * max(shape)), rng)
                maps = maps + (noise * torch.from_numpy(sd)).to(maps) * (self.weights > 0)
        return maps
