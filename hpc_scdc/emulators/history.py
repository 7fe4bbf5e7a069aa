"""The emulator of a map in time. A whole history has one set of coefficients c(x), and one residual run.

    Y*(t) = g_phi(noise, x, t, guess_t(c(x))) + sum_i w_i r_i(t)

Each *key step* t has patterns of its own, and one U-Net, conditioned on t, serves them all. Y* is interpolated between
key steps, so that a margin moves and does not fade. Ice that is gone from a cell stays gone from the step on after
which no training run regains it.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.arrays import Arrays, as_arrays, from_arrays, nest, unnest
from hpc_scdc.emulators.diffusion.denoiser import FirstGuess
from hpc_scdc.emulators.lowrank.model import LowRankModel, Patterns, decode
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.tensors import uploaded


@dataclass(frozen=True)
class KeyStep:
    """One step's part of a `LowRankModel`."""

    mean: Tensor
    patterns: tuple[Patterns, ...]
    residual_basis: Tensor
    standardisation: Tensor
    unit: Tensor

    def within(self, model: LowRankModel) -> LowRankModel:
        """The `model`, with this step's patterns."""
        (value, margin), (of_value, of_margin) = self.patterns, model.residual_patterns
        residuals = (
            Patterns(of_value.columns, value.cells, self.residual_basis),
            replace(margin, columns=of_margin.columns),
        )
        own = {"mean": self.mean, "patterns": self.patterns, "standardisation": self.standardisation}
        return replace(model, **own, residual_patterns=residuals)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Timeline:
    time: np.ndarray
    """(step,), in years."""
    keys: np.ndarray
    """The key steps, ascending, from the first step to the last."""
    patterns: tuple[KeyStep, ...]
    last_gain: Tensor | None
    """(y, x): the last step at which some training run gained ice there, or 0. A signed map has none."""

    @property
    def key_times(self) -> np.ndarray:
        """(key,): as the U-Net takes them, from 0 to 1."""
        return np.asarray((self.time[self.keys] - self.time[0]) / np.ptp(self.time))


@dataclass(eq=False)
class HistoryEmulator(MapEmulator):
    """A `QuantityEmulator` of (row, step, y, x). Its `low_rank` gives the coefficients, and its `width` counts t."""

    timeline: Timeline = field(kw_only=True)
    steps: np.ndarray | None = None
    """Those to draw, ascending, if not all."""

    def at(self, steps: np.ndarray | None) -> Self:
        other = copy.copy(self)
        other.steps = steps
        return other

    @torch.no_grad()
    def predict(self, inputs: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        rows = self.tensor(inputs)
        coefficients = self._models[0].coefficients(rows, runs)
        if self.settings.sampling_steps == 1:
            return self._history(lambda key: self._models[key].guess(coefficients), len(rows))
        return self._history(self._diffusion(rows, coefficients, rng), len(rows))

    @torch.no_grad()
    def sample(
        self, inputs: np.ndarray, weights: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None
    ) -> Tensor:
        model, rows, repeats = self._models[0], self.tensor(inputs), weights.shape[1]
        passes = 1 if self.settings.sampling_steps == 1 else repeats
        coefficients = model.coefficients(rows, runs).repeat_interleave(passes, 0)
        diffused = self._diffusion(rows.repeat_interleave(passes, 0), coefficients, rng)
        residuals = (uploaded(weights, self.device, torch.float32) @ model.residuals).flatten(
            0, 1
        ) * self.settings.spread
        return self._history(
            lambda key: decode(self._models[key].residual_patterns, residuals, diffused(key)), len(residuals)
        )

    def without_regrowth(self, fields: Tensor) -> Tensor:
        """In place, for physical values (row, step, y, x): ice does not return later than it does in any run."""
        if (last_gain := self.timeline.last_gain) is not None:
            for column, before in enumerate(self._steps[:-1]):
                fields[:, column + 1] *= fields[:, column].sign().maximum(last_gain.to(fields.device) > before)
        return fields

    def training_inputs(self, inputs: np.ndarray) -> np.ndarray:
        """(run * key, input + 1). The U-Net trains on single maps, and a run's key steps are numbered in a row."""
        times = self.timeline.key_times
        return np.column_stack([inputs.repeat(len(times), axis=0), np.tile(times, len(inputs))])

    def first_guess(self, inputs: Tensor, runs: np.ndarray | None = None) -> FirstGuess:
        """For some rows of `training_inputs`, whose numbers are `runs`."""
        assert runs is not None
        runs, keys = np.divmod(runs, len(self._models))
        coefficients = self._models[0].coefficients(inputs[:, :-1], runs)
        guess, anomaly = coefficients.new_empty(2, len(runs), 2, *self.tiling.tiled)
        for key in np.unique(keys):
            rows = np.flatnonzero(keys == key).tolist()
            own = self._models[key].first_guess(coefficients[rows])
            guess[rows], anomaly[rows] = own.guess, own.anomaly
        return FirstGuess(guess, anomaly, self._models[0].unit)

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays, notes = super().save()
        return arrays | nest("timeline", as_arrays(self.timeline)), notes | {"key_steps": self.timeline.keys.tolist()}

    @classmethod
    def restore(cls, arrays: Arrays, notes: dict[str, Any], device: torch.device, **more: Any) -> Self:
        return super().restore(
            arrays, notes, device, timeline=from_arrays(Timeline, unnest("timeline", arrays), device)
        )

    @property
    def _steps(self) -> np.ndarray:
        return np.arange(len(self.timeline.time)) if self.steps is None else self.steps

    @cached_property
    def _models(self) -> list[LowRankModel]:
        assert self.low_rank
        shared = replace(self.low_rank, unit=torch.stack([each.unit for each in self.timeline.patterns]).mean(dim=0))
        return [each.within(shared) for each in self.timeline.patterns]

    def _diffusion(self, rows: Tensor, coefficients: Tensor, rng: np.random.Generator) -> Callable[[int], Tensor]:
        """Y* at a key step. All steps start from the same noise."""
        seed, times = rng.integers(2**63), self.timeline.key_times

        def at(key: int) -> Tensor:
            inputs = functional.pad(rows, (0, 1), value=float(times[key]))
            return self._diffuse(inputs, self._models[key].first_guess(coefficients), np.random.default_rng(seed))

        return at

    def _history(self, at_key: Callable[[int], Tensor], count: int) -> Tensor:
        """Physical values (row, step, y, x), from Y* (row, 2, *tiled) at the key steps."""
        line, steps, at_key = self.timeline, self._steps, lru_cache(maxsize=2)(at_key)
        fields = torch.empty(count, len(steps), *self.tiling.shape, device=self.device)
        for column, place in enumerate(np.interp(line.time[steps], line.time[line.keys], np.arange(len(line.keys)))):
            clean = at_key(key := int(place))
            fields[:, column] = self.physical(clean.lerp(at_key(key + 1), place - key) if place > key else clean)
        return self.without_regrowth(fields)
