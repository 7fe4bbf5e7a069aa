"""The likelihood's pairs: at each point, the source's prediction beside some that might be observed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays, concatenate, in_pieces, nest, unnest
from hpc_scdc.decisions import decided
from hpc_scdc.observations.measured import all_finite
from hpc_scdc.progress import log
from hpc_scdc.quantities.runs import JointRuns, JointSource, Values
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.stats.folds import FOLDS
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import RUNS_AT_ONCE, Workers

Look = Callable[[Tensor, list[Tensor], torch.Generator, int | None], Arrays]
"""From a quantity's prediction and others to add error to, to `Pairs.features` and `.images`, for a fold."""


@dataclass(frozen=True)
class Pairs:
    """Of one quantity. Draw 0 is the noise-free branch, and each later draw makes a pair with it."""

    theta: np.ndarray
    """(point, parameter)."""
    features: np.ndarray
    """(point, draw, feature), from fits that did not see the point."""
    images: np.ndarray
    """(point, draw, channel, y, x), in half precision."""
    folds: np.ndarray
    runs: np.ndarray
    """(point,): its place in the ensemble, or -1."""
    real: np.ndarray
    """(point,): whether the noisy draws are as good as the simulator's own."""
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
    """Both ways give each quantity's pairs, at the same points."""

    source: JointSource
    looks: Mapping[str, Look]
    drawn_are_real: bool
    draws: int
    seed: int
    workers: Workers
    stopwatch: Stopwatch
    scarce: bool = False
    """Whether a series may have few runs by design, as at a fidelity's best level."""

    def of_runs(self, runs: JointRuns, stream: int = 2) -> dict[str, Pairs]:
        """Each real run beside an emulation of it that never saw it. So the emulator's faults are in the pairs.

        Runs that lack a quantity are passed over, unless that loses most runs of one. Then draws fill the gaps.
        """
        folds, used = runs.folds, runs.complete
        if 2 * used.sum() < (max if self.scarce else min)(each.sum() for each in runs.present.values()):
            decided("pairs", "draws fill in what a run lacks", f"only {used.sum()} runs have every observed quantity")
            used = np.ones(len(runs), bool)
        elif not used.all():
            decided("pairs", "runs that lack an observed quantity make none", f"{used.sum()} of {len(runs)} have all")
        groups = (np.flatnonzero(used & (folds == fold)) for fold in np.unique(folds))
        pieces = [rows for group in groups for rows in in_pieces(group, RUNS_AT_ONCE)]

        def pair(piece: int) -> Arrays:
            some, rng = runs[pieces[piece]], generator(self.seed, Purpose.LINEAR_PATH, stream, piece)
            with self.stopwatch.timing("emulating"):
                prediction = self.source.predict(some.theta, rng, some.indices)
                filling = None if some.complete.all() else self.source.sample(some.theta, rng, 1, some.indices)
            real = {
                name: torch.from_numpy(some.readers[name](some.indices)).to(prediction[name]) for name in prediction
            }
            for name, values in (filling or {}).items():
                real[name][~some.present[name]] = values[~some.present[name]]
            labels = {"theta": some.theta, "folds": folds[pieces[piece]], "runs": some.indices}
            seen = self._seen(prediction, [real] * self.draws, rng, int(labels["folds"][0])) | labels
            return {name: each[all_finite(prediction.values(), len(some))] for name, each in seen.items()}

        return self._gathered(self.workers.rows(pair, len(pieces)), used.sum(), True, -1)

    def at(self, theta: np.ndarray, stage: int) -> dict[str, Pairs]:
        pieces = in_pieces(np.arange(len(theta)), RUNS_AT_ONCE)

        def pair(piece: int) -> Arrays:
            rows, rng = pieces[piece], generator(self.seed, Purpose.PAIRS, stage, piece)
            with self.stopwatch.timing("emulating"):
                prediction, drawn = (
                    self.source.predict(theta[rows], rng),
                    self.source.sample(theta[rows], rng, self.draws),
                )
            draws = [{name: each[draw :: self.draws] for name, each in drawn.items()} for draw in range(self.draws)]
            labels = {"theta": theta[rows], "folds": rows % FOLDS, "runs": np.full(len(rows), -1)}
            finite = all_finite([*prediction.values(), *drawn.values()], len(rows))
            return {name: each[finite] for name, each in (self._seen(prediction, draws, rng, None) | labels).items()}

        return self._gathered(self.workers.rows(pair, len(pieces)), len(theta), self.drawn_are_real, stage)

    def _seen(self, prediction: Values, draws: list[Values], rng: np.random.Generator, fold: int | None) -> Arrays:
        errors, seen = torch_generator(rng), Arrays()
        with self.stopwatch.timing("scoring"):
            for number, (name, look) in enumerate(self.looks.items()):
                seen |= nest(str(number), look(prediction[name], [each[name] for each in draws], errors, fold))
        return seen

    def _gathered(self, arrays: Arrays, points: int, real: bool, stage: int) -> dict[str, Pairs]:
        if not arrays:
            return {}
        if (count := len(arrays["theta"])) < points:
            kind = "real runs" if stage < 0 else "points"
            log(f"at {points - count} of {points} {kind} a field was not finite, so they make no pairs")
        shared = {name: arrays[name] for name in ("theta", "folds", "runs")}
        shared |= {"real": np.full(count, real), "stages": np.full(count, stage)}
        return {name: Pairs(**shared, **unnest(str(number), arrays)) for number, name in enumerate(self.looks)}
