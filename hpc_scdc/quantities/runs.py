"""The two sources of the quantities' values: the simulator's real runs, and an emulator."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hpc_scdc.arrays import in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.stats.folds import assign_folds, spanning_sample
from hpc_scdc.workers import RUNS_AT_ONCE

if TYPE_CHECKING:
    import torch

Values = dict[str, "torch.Tensor"]
Read = Callable[[np.ndarray], np.ndarray]
"""From runs' places in the ensemble to their physical values (run, ...)."""


class Source(Protocol):
    """The emulator of one quantity, or anything like it."""

    @property
    def device(self) -> "torch.device": ...

    @property
    def is_simulator(self) -> bool:
        """Whether its draws are as real as the runs."""

    def predict(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> "torch.Tensor":
        """As `sample`, with as little noise as it can. Any that is left only slows the sampler."""

    def sample(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> "torch.Tensor":
        """Physical values (row * repeats, ...). `runs` names real runs at `theta`, to be drawn as if unseen."""


class JointSource(Protocol):
    """The same for several quantities at once, by name. The errors of one draw belong together."""

    @property
    def device(self) -> "torch.device": ...

    @property
    def is_simulator(self) -> bool: ...

    def only(self, names: Iterable[str]) -> "JointSource": ...

    def predict(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Values: ...

    def sample(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Values: ...


@dataclass(frozen=True)
class RealRuns:
    """The simulator's own runs of one quantity that may be learned from: never a test run, nor the observed one."""

    indices: np.ndarray
    theta: np.ndarray
    """(run, parameter) in the unit cube."""
    blocks: np.ndarray
    folds: np.ndarray
    """From 0. A block stays whole, and a run has the same fold in every quantity."""
    read: Read

    def __len__(self) -> int:
        return len(self.indices)

    def pieces(self, rows: np.ndarray | slice = slice(None)) -> Iterator[np.ndarray]:
        return map(self.read, in_pieces(self.indices[rows], RUNS_AT_ONCE))

    def whole(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The `pieces` in one array, without a second copy of it."""
        first, start = self.read(self.indices[:1]), 0
        values = np.empty((len(self.indices[rows]), *first.shape[1:]), first.dtype)
        for piece in self.pieces(rows):
            values[start : (start := start + len(piece))] = piece
        return values


@dataclass(frozen=True)
class JointRuns:
    """The same runs with all their quantities, of which a run may lack some."""

    indices: np.ndarray
    theta: np.ndarray
    blocks: np.ndarray
    readers: Mapping[str, Read]
    present: Mapping[str, np.ndarray]
    """By quantity, (run,): which runs have it."""

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, rows: np.ndarray) -> "JointRuns":
        present = {name: each[rows] for name, each in self.present.items()}
        return replace(
            self, indices=self.indices[rows], theta=self.theta[rows], blocks=self.blocks[rows], present=present
        )

    @property
    def folds(self) -> np.ndarray:
        return assign_folds(self.blocks)

    @property
    def complete(self) -> np.ndarray:
        """(run,): which runs have every quantity."""
        return np.logical_and.reduce(list(self.present.values()))

    def of(self, name: str) -> RealRuns:
        rows = self.present[name]
        indices, theta, blocks, folds = (each[rows] for each in (self.indices, self.theta, self.blocks, self.folds))
        return RealRuns(indices, theta, blocks, folds, self.readers[name])

    def only(self, readers: Mapping[str, Read]) -> "JointRuns":
        """With just these quantities, read in these ways, and the runs that have any of them."""
        present = {name: self.present[name] for name in readers}
        return replace(self, readers=readers, present=present)[np.logical_or.reduce(list(present.values()))]

    def at_most(
        self, count: int, space: ParameterSpace, rng: np.random.Generator, subject: str, key: str
    ) -> "JointRuns":
        """A sample that spans the design, so that time and memory stop growing. The study's `key` lifts the cap."""
        if len(self) <= count:
            return self
        decided(subject, f"{count} runs ({key}) that span the design", f"there are {len(self)}")
        # A quantity that few runs have must not lose them.
        scarce = np.any([each & (each.sum() <= count // 2) for each in self.present.values()], axis=0)
        return self[spanning_sample(space.inputs(self.theta), count, rng, scarce)]
