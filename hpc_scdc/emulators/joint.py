"""One emulator for all quantities. A draw's errors mix those made on the same few runs, in the same shares.

So errors that went together in the runs go together in a draw: over time, in space and across quantities.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.lowrank.path import NEIGHBOURS
from hpc_scdc.emulators.model import Model
from hpc_scdc.emulators.refined import RefinedModel
from hpc_scdc.quantities.runs import Values

_BLUR = 0.1  # The share of a draw's variance that comes from the other runs, so that no two draws are alike.


class Part(Protocol):
    """The emulator of one quantity."""

    @property
    def missed_runs(self) -> np.ndarray:
        """The places in the ensemble of the runs whose held-out errors it keeps, ascending."""

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor: ...

    def distances(self, theta: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        """(row, missed run): squared, between what it guesses for them, and about 2 between any two runs."""

    def mixed(
        self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None, mixtures: np.ndarray
    ) -> Tensor:
        """Draws (row * repeat, ...), whose errors are those runs' times `mixtures` (row, repeat, missed run)."""


@dataclass(frozen=True)
class JointModel:
    """Implements the calibration's `JointSource`. With `chance` it takes points, or draws them for theta."""

    parts: Mapping[str, Part]
    device: torch.device
    chance: Chance | None = None

    is_simulator = False

    def only(self, names: Iterable[str]) -> "JointModel":
        return replace(self, parts={name: self.parts[name] for name in names})

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Values:
        theta = self.points(theta, rng)
        return {name: part.reference(theta, rng, runs) for name, part in self.parts.items()}

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Values:
        if self.chance and theta.shape[1] == len(self.chance.space):
            return self.draw(self.points(theta.repeat(repeats, axis=0), rng), rng)
        name, first = next(iter(self.parts.items()))
        if len(self.parts) == 1 and isinstance(first, Model | RefinedModel):
            return {name: first.draw(theta, rng, repeats, runs)}
        every = np.unique(np.concatenate([part.missed_runs for part in self.parts.values()]))
        columns = {name: np.searchsorted(every, part.missed_runs) for name, part in self.parts.items()}
        total, count = np.zeros((len(theta), len(every))), np.zeros(len(every))
        for name, part in self.parts.items():
            total[:, columns[name]] += part.distances(theta, runs)
            count[columns[name]] += 1
        distances = total / count
        if runs is not None:
            distances[runs[:, None] == every] = np.inf
        normals = rng.standard_normal((len(theta), repeats, len(every)), dtype=np.float32)
        return {
            name: part.mixed(theta, rng, runs, _mixtures(distances[:, columns[name]], normals[..., columns[name]]))
            for name, part in self.parts.items()
        }

    def points(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With chance coordinates drawn for them, if they need and lack any."""
        if not self.chance or theta.shape[1] > len(self.chance.space):
            return theta
        return self.chance.points(theta, rng.standard_normal((len(theta), len(self.chance))))


def _mixtures(distances: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(row, repeat, run): mostly one of the row's nearest runs, with a little of all of them.

    A Gaussian mixture alone would spread a few large errors, as near a tipping point, over every draw.
    """
    near = np.zeros(distances.shape, bool)
    if (count := min(NEIGHBOURS, distances.shape[1] - 1)) < 1:
        return normals
    np.put_along_axis(near, np.argpartition(distances, count - 1, axis=1)[:, :count], True, axis=1)
    mixtures = np.where(near[:, None], normals * np.float32((_BLUR / count) ** 0.5), 0)
    # The same numbers pick the same run in every quantity that has it.
    chosen = np.where(near[:, None], normals, -np.inf).argmax(axis=-1)
    np.put_along_axis(mixtures, chosen[..., None], (1 - _BLUR) ** 0.5, axis=-1)
    return mixtures
