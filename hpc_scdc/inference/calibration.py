"""What a calibration is given: a source of fields, real runs, and how the observation was made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.quantities.map.error import ObservationError
from hpc_scdc.quantities.map.scale import Transform

_FOLDS = 10


class FieldSource(Protocol):
    """The emulator, or anything like it."""

    device: torch.device

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Tensor:
        """Physical fields (row * repeats, y, x). `runs` names real runs at `theta`, to be drawn as if unseen."""


@dataclass(frozen=True)
class RealRuns:
    """The simulator's own runs that may be learned from: never a test run, nor the observed one."""

    indices: np.ndarray
    theta: np.ndarray
    """(run, parameter) in the unit cube."""
    blocks: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    """From some of `indices` to physical fields (run, y, x)."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def folds(self) -> np.ndarray:
        """Each run's fold, from 0. A block stays whole."""
        return np.unique(self.blocks, return_inverse=True)[1] % _FOLDS

    def at_most(self, count: int, rng: np.random.Generator) -> "RealRuns":
        """Whole blocks chosen at random, so that time and memory stop growing with the ensemble."""
        order = rng.permutation(self.blocks.max() + 1)[self.blocks]
        rows = np.sort(np.argsort(order, kind="stable")[:count])
        return RealRuns(self.indices[rows], self.theta[rows], self.blocks[rows], self.read)


@dataclass(frozen=True)
class Observing:
    """How a field becomes an observation."""

    weights: np.ndarray
    """delta (y, x); 0 where the observation is unknown."""
    error: ObservationError
    transform: Transform = "none"
    misfits: np.ndarray | None = None
    """Observations (field, y, x) from which to size the model's own misfit; None to allow for none."""
