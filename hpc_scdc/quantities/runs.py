"""The two sources of a quantity's values: the simulator's real runs, and an emulator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hpc_scdc.parallel.world import RUNS_AT_ONCE, in_pieces

if TYPE_CHECKING:
    import torch

# A fit without one fold still sees nine tenths of the runs, and so errs much as the whole fit does.
FOLDS = 10


class Source(Protocol):
    """The emulator, or anything like it."""

    device: "torch.device"

    @property
    def is_simulator(self) -> bool:
        """Whether its draws are as real as the runs."""

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> "torch.Tensor":
        """As `draw`, with as little noise as it can. Any that is left only slows the sampler."""

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> "torch.Tensor":
        """Physical values (row * repeats, ...). `runs` names real runs at `theta`, to be drawn as if unseen."""


@dataclass(frozen=True)
class RealRuns:
    """The simulator's own runs that may be learned from: never a test run, nor the observed one."""

    indices: np.ndarray
    theta: np.ndarray
    """(run, parameter) in the unit cube."""
    blocks: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    """From some of `indices` to physical values (run, ...)."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def folds(self) -> np.ndarray:
        """Each run's fold, from 0. A block stays whole."""
        return np.unique(self.blocks, return_inverse=True)[1] % FOLDS

    def pieces(self, rows: np.ndarray | slice = slice(None)) -> Iterator[np.ndarray]:
        return map(self.read, in_pieces(self.indices[rows], RUNS_AT_ONCE))

    def at_most(self, count: int, rng: np.random.Generator) -> "RealRuns":
        """Whole blocks chosen at random, so that time and memory stop growing with the ensemble."""
        order = rng.permutation(self.blocks.max() + 1)[self.blocks]
        rows = np.sort(np.argsort(order, kind="stable")[:count])
        if len(self) > count and len(np.unique(self.blocks[rows])) < FOLDS // 2:
            # So large a block would leave no folds, and all are thinned instead.
            rows = np.sort(rng.permutation(len(self))[:count])
        return RealRuns(self.indices[rows], self.theta[rows], self.blocks[rows], self.read)
