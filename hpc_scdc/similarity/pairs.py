"""The likelihood's pairs: at each point, the source's noise-free values beside some that might be observed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, concatenate, in_pieces
from hpc_scdc.progress import log
from hpc_scdc.quantities.quantity import Preprocessor
from hpc_scdc.quantities.runs import FOLDS, RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.linear.path import LinearPath
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import torch_generator


@dataclass(frozen=True)
class Pairs:
    """Draw 0 is the noise-free branch, and each later draw makes a pair with it."""

    theta: np.ndarray
    """(point, parameter)."""
    linear: np.ndarray
    """(point, draw, output), from fits that did not see the point."""
    images: np.ndarray
    """(point, draw, channel, y, x), in half precision."""
    folds: np.ndarray
    real: np.ndarray
    """(point,): whether the noisy draws are the simulator's own."""
    stages: np.ndarray
    """(point,): the stage that it was drawn for; -1 for a run of the ensemble."""

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, points: np.ndarray) -> Self:
        return type(self)(**{name: each[points] for name, each in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        return type(self)(**concatenate([vars(self), vars(other)]))


@dataclass(frozen=True)
class PairMaker:
    """Both ways are called on every rank, and give the leader the pairs in which all is finite."""

    source: Source
    preprocessor: Preprocessor
    path: LinearPath | None
    draws: int
    seed: int
    world: World
    stopwatch: Stopwatch

    def of_runs(self, runs: RealRuns) -> Pairs | None:
        """Each real run beside an emulation of it that never saw it. So the emulator's faults are in the pairs."""
        folds = runs.folds
        pieces = [rows for fold in np.unique(folds) for rows in in_pieces(np.flatnonzero(folds == fold), RUNS_AT_ONCE)]

        def pair(piece: int) -> Arrays:
            rows, rng = pieces[piece], generator(self.seed, Purpose.LINEAR_PATH, 2, piece)
            with self.stopwatch.timing("emulating"):
                reference = self.source.reference(runs.theta[rows], rng, runs.indices[rows])
            real = torch.from_numpy(runs.read(runs.indices[rows])).to(reference)
            labels = {"theta": runs.theta[rows], "folds": folds[rows]}
            return self._encoded(reference, [real] * self.draws, labels, rng, int(folds[rows[0]]))

        return self._gathered(self.world.share(len(pieces), pair), len(runs), True, -1)

    def at(self, theta: np.ndarray, stage: int) -> Pairs | None:
        pieces = in_pieces(np.arange(len(theta)), RUNS_AT_ONCE)

        def pair(piece: int) -> Arrays:
            rows, rng = pieces[piece], generator(self.seed, Purpose.PAIRS, stage, piece)
            with self.stopwatch.timing("emulating"):
                reference, drawn = (
                    self.source.reference(theta[rows], rng),
                    self.source.draw(theta[rows], rng, self.draws),
                )
            labels = {"theta": theta[rows], "folds": rows % FOLDS}
            return self._encoded(reference, list(drawn.unflatten(0, (-1, self.draws)).unbind(1)), labels, rng, None)

        return self._gathered(self.world.share(len(pieces), pair), len(theta), self.source.is_simulator, stage)

    def _encoded(
        self, reference: Tensor, noisy: list[Tensor], labels: Arrays, rng: np.random.Generator, fold: int | None
    ) -> Arrays:
        own, errors = self.preprocessor, torch_generator(rng)
        with self.stopwatch.timing("scoring"):
            finite = (
                torch.stack([reference, *noisy], dim=1).flatten(1).sum(dim=1).isfinite()
                if fold is None
                else reference.flatten(1).sum(dim=1).isfinite()
            )
            prepared = torch.stack(
                [own.prepare(reference), *(own.prepare(each, errors) for each in noisy)], dim=1
            ).flatten(0, 1)
            linear = self.path(prepared, fold) if self.path else prepared.new_empty(len(prepared), 0)
            seen = {"linear": linear, "images": own.image(prepared, detail=True).half()}
        arrays = {
            name: each.unflatten(0, (len(reference), 1 + self.draws)).cpu().numpy() for name, each in seen.items()
        }
        return {name: each[finite.cpu().numpy()] for name, each in (arrays | labels).items()}

    def _gathered(self, pieces: list[Arrays], points: int, real: bool, stage: int) -> Pairs | None:
        if not (arrays := concatenate(pieces)):
            return None
        if (count := len(arrays["theta"])) < points:
            kind = "real runs" if stage < 0 else "points"
            log(f"at {points - count} of {points} {kind} a field was not finite, so they make no pairs")
        return Pairs(**arrays, real=np.full(count, real), stages=np.full(count, stage))
