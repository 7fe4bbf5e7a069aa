"""How emulators of versions 1 and 2 weight their residuals, so that they give the draws that they gave."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.interface import QuantityEmulator
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.quantities.runs import Values
from hpc_scdc.stats.neighbours import NEIGHBOURS


class ReleasedJoint(JointEmulator):
    """Series have a say in which runs are near, and a map alone has Gaussian weights."""

    def _distances(self, part: QuantityEmulator, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray | None:
        if isinstance(part, SeriesEmulator):
            return part.unlikeness(inputs, part.scores(inputs, runs))
        return part.distances(inputs, runs)

    def _sample(self, inputs: np.ndarray, rng: np.random.Generator, repeats: int, runs: np.ndarray | None) -> Values:
        part, *others = self.parts.values()
        if others or not isinstance(part, MapEmulator | RefinedEmulator):
            return super()._sample(inputs, rng, repeats, runs)
        model = part.thinned if isinstance(part, RefinedEmulator) else part
        given = gaussian_weights(model, inputs, rng, repeats, runs)
        return self._given(lambda _, own: own.sample(inputs, *given, runs))


class ReleasedSeries(SeriesEmulator):
    def sample(self, inputs: np.ndarray, weights: np.ndarray, rng: Any, runs: np.ndarray | None = None) -> Tensor:
        """The residuals are scaled by how much less the process knows here than it did of the runs that lend them."""
        lending = weights.any(axis=1)
        sizes = np.sqrt(self.variances(inputs, runs) * lending.sum(axis=1) / (lending @ self.residuals.variances))
        errors = torch.from_numpy(np.tensordot(weights * sizes[:, None, None], self.residuals.values, 1))
        return (self.predict(inputs, rng, runs)[:, None] + errors).flatten(0, 1)


def gaussian_weights(
    model: MapEmulator, inputs: np.ndarray, rng: np.random.Generator, repeats: int, runs: np.ndarray | None
) -> tuple[np.ndarray, np.random.Generator]:
    """N(0, 1 / k) on the k nearest runs; and the generator for the diffusion, which took its numbers first."""
    weights, distances = (
        np.zeros((len(inputs), repeats, len(model.residual_runs)), np.float32),
        model.distances(inputs, runs),
    )
    if distances is None or not model.settings.spread:
        return weights, rng
    for_diffusion, count = copy.deepcopy(rng), min(NEIGHBOURS, distances.shape[1] - 1)
    if model.settings.sampling_steps > 1:
        rng.integers(2**63)
    if runs is not None:
        distances[runs[:, None] == model.residual_runs] = np.inf
    normals = rng.standard_normal((len(inputs), repeats, count), dtype=np.float32) / count**0.5
    np.put_along_axis(weights, distances.argsort(axis=1)[:, None, :count], normals, axis=2)
    return weights, for_diffusion
