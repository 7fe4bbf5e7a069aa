"""One emulator for all quantities. A draw's errors mix those made on the same few runs, in the same shares.

So errors that went together in the runs go together in a draw: over time, in space and across quantities.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.path import NEIGHBOURS
from hpc_scdc.emulators.model import Model
from hpc_scdc.quantities.runs import Values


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
    """Implements the calibration's `JointSource`."""

    parts: Mapping[str, Part]
    device: torch.device

    is_simulator = False

    def only(self, names: Iterable[str]) -> "JointModel":
        return JointModel({name: self.parts[name] for name in names}, self.device)

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Values:
        return {name: part.reference(theta, rng, runs) for name, part in self.parts.items()}

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Values:
        name, first = next(iter(self.parts.items()))
        if len(self.parts) == 1 and isinstance(first, Model):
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
            name: part.mixed(theta, rng, runs, normals[..., own] * _shares(distances[:, own])[:, None])
            for name, part in self.parts.items()
            for own in [columns[name]]
        }


def _shares(distances: np.ndarray) -> np.ndarray:
    """(row, run): equal on a row's nearest runs, with squares that sum to 1."""
    shares = np.zeros(distances.shape, np.float32)
    if (count := min(NEIGHBOURS, distances.shape[1] - 1)) > 0:
        np.put_along_axis(shares, np.argpartition(distances, count - 1, axis=1)[:, :count], count**-0.5, axis=1)
    return shares
