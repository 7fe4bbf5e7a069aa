"""Whether the parts of an observation tell the same story: each is predicted from all the others.

A part's posterior is a ridge regression of the parameters on its leading patterns, with held-out errors. It needs no
emulator and no sampler. Real runs with errors added go through the same steps, and show what chance can do.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from hpc_scdc.stats.pca import principal_axes
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.workers import Workers

# Of a part, and of several together: what a few hundred runs can support.
_PATTERNS, _JOINED_PATTERNS, _RUNS_A_PATTERN = 24, 64, 4
LEVEL = 0.025
"""The chance that parts which agree are said to conflict."""


@dataclass(frozen=True)
class Part:
    clean: np.ndarray
    """(run, value), without error."""
    noisy: np.ndarray
    """(copy * run + 1, value): each copy of the runs with errors added, and then the observation."""


@dataclass(frozen=True)
class Estimate:
    mean: np.ndarray
    """(row, target): for the runs from fits that left them out, and last for the observation."""
    errors: np.ndarray
    """(row, target): the truth less that, for the runs."""

    @property
    def interval(self) -> np.ndarray:
        """(2, target): the observation's central 90 %."""
        return np.asarray(self.mean[-1] + np.quantile(self.errors, [0.05, 0.95], axis=0))


class Comparison:
    """Of `parts` of the same runs, whose parameters are `inputs` (run, input)."""

    def __init__(self, parts: Sequence[Part], inputs: np.ndarray, folds: np.ndarray, workers: Workers) -> None:
        copies = (len(parts[0].noisy) - 1) // len(inputs)
        self._parts, self._inputs, self._folds = parts, np.tile(inputs, (copies, 1)), np.tile(folds, copies)
        self._most = max(1, len(inputs) // _RUNS_A_PATTERN)
        self._workers, count = workers, len(parts)
        self._scores = workers.map(lambda part: _scores(parts[part], min(_PATTERNS, self._most)), count, np.ndarray)
        self.alone = workers.map(lambda part: self._estimate(self._scores[part], self._inputs), count, Estimate)
        self._joined = np.hstack(self._scores)
        self._owners = np.repeat(np.arange(len(parts)), [each.shape[1] for each in self._scores])
        # In so many directions all parts are held at once, so that leaving one out costs little however many there are.
        self._axes = workers.once(lambda: _axes(self._joined[:-1], min(_JOINED_PATTERNS, self._most)), np.ndarray)
        self._reduced = self._joined @ self._axes

    def together(self) -> Estimate:
        return self._estimate(self._reduced, self._inputs)

    def chances(self) -> np.ndarray:
        """(part,): that any part of a run would be so far from what its other parts predict of its posterior."""
        gaps = np.column_stack(self._workers.map(self._gaps, len(self._parts), np.ndarray))
        return np.asarray((1 + (gaps[:-1].max(axis=1)[:, None] >= gaps[-1]).sum(axis=0)) / len(gaps))

    def predicted(self, number: int) -> dict[str, float]:
        """How well the other parts predict this one's values, beside the runs' own mean."""
        values = self._parts[number].noisy
        found = self._estimate(self._without(number), values[:-1])
        low, high = found.interval
        return {
            "covered": float(((low <= values[-1]) & (values[-1] <= high)).mean()),
            "error": float(np.abs(found.mean[-1] + np.median(found.errors, axis=0) - values[-1]).mean()),
            "prior_error": float(np.abs(self._parts[number].clean.mean(axis=0) - values[-1]).mean()),
        }

    def _without(self, number: int) -> np.ndarray:
        own = self._owners == number
        rest = self._reduced - self._joined[:, own] @ self._axes[own]
        # Rounding would give the part back.
        return np.asarray(rest @ _axes(rest[:-1], rest.shape[1]))

    def _gaps(self, number: int) -> np.ndarray:
        """(row,): Mahalanobis distances, over their usual size."""
        told = self.alone[number].mean
        # Beside a few values, an estimate for each parameter says one thing many times.
        if self._scores[number].shape[1] <= told.shape[1]:
            told = self._scores[number]
        gaps = told - self._estimate(self._without(number), told[:-1]).mean
        variances, axes = np.linalg.eigh(gaps[:-1].T @ gaps[:-1] / len(gaps))
        distances = (np.square(gaps @ axes) / (variances.clip(min=0) + 1e-3 * variances.mean() + 1e-12)).sum(axis=1)
        return np.asarray(distances / (np.quantile(distances[:-1], 0.9) + 1e-12))

    def _estimate(self, design: np.ndarray, targets: np.ndarray) -> Estimate:
        ridge = Ridge.fit(design[:-1], targets, self._folds)
        held_out = ridge.held_out(design[:-1], self._folds)
        return Estimate(np.vstack([held_out, ridge.predict(design[-1])]), targets - held_out)


def _scores(part: Part, count: int) -> np.ndarray:
    """(row, pattern), each of about unit variance or less. A value counts by its signal over its error."""
    centre, signal = part.clean.mean(axis=0), part.clean.std(axis=0)
    error = (part.noisy[: len(part.clean)] - part.clean).std(axis=0)
    scale = error + 0.1 * (signal + signal.mean()) + 1e-30
    scores = (part.noisy - centre) / scale @ _axes((part.clean - centre) / scale, count)
    # Halfway to equal sizes: the weak patterns must survive being joined with other parts'.
    sd = scores[:-1].std(axis=0) + 1e-30
    return np.asarray(scores / np.sqrt(sd * sd.max(initial=0)))


def _axes(rows: np.ndarray, count: int) -> np.ndarray:
    return principal_axes(torch.from_numpy(rows), count).numpy()
