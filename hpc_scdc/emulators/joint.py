"""One emulator for all quantities, by a smoothed residual bootstrap (Efron and Tibshirani 1993).

A draw takes the residuals of one run in every quantity. So errors that went together in the runs go together in a
draw: over time, in space and across quantities. A map errs where its margin lies, so that run is one of those whose
maps are most alike. Series and scalars rescale any run's residual, and have no say in the choice.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.history import HistoryEmulator
from hpc_scdc.emulators.interface import QuantityEmulator
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.runs import Values
from hpc_scdc.stats.neighbours import NEIGHBOURS, nearest
from hpc_scdc.tensors import uploaded
from hpc_scdc.workers import at_once

_SMOOTHING = 0.1  # The share of a draw's variance that comes from the other runs, so that no two draws are alike.


@dataclass(frozen=True)
class JointEmulator:
    """Implements the calibration's `JointSource`. It takes theta, or *points*: theta and its chance coordinates."""

    space: ParameterSpace
    parts: Mapping[str, QuantityEmulator]
    device: torch.device
    chance: Chance | None = None
    derived: Mapping[str, Derivation] = field(default_factory=dict)
    """By name, what it computes from each draw of its parts."""
    hidden: frozenset[str] = frozenset()
    """The parts that are drawn only for that."""
    thinned: Mapping[str, QuantityEmulator] = field(default_factory=dict)
    """Large maps as they are given out. What is derived from one still comes from its whole grid, in `parts`."""

    is_simulator = False

    def only(self, names: Iterable[str]) -> Self:
        """Of a map in time that is only derived from, it then draws just the steps that are read."""
        names = list(names)
        derived = {name: self.derived[name] for name in names if name in self.derived}
        parts = {name: self.parts[name] for name in names if name not in derived}
        hidden = {each.source: self.parts[each.source] for each in derived.values() if each.source not in parts}
        for name, part in hidden.items():
            wanted = [each.steps for each in derived.values() if each.source == name]
            if isinstance(part, HistoryEmulator) and len(steps := [s for s in wanted if s is not None]) == len(wanted):
                hidden[name] = part.at(np.unique(np.concatenate(steps)))
        return replace(self, parts=parts | hidden, derived=derived, hidden=frozenset(hidden))

    def predict(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Values:

        def predicted(inputs: np.ndarray, runs: np.ndarray | None) -> Values:
            return self._given(lambda _, part: part.predict(inputs, rng, runs))

        return self._in_pieces(predicted, self.inputs(theta, rng), runs, 1)

    def sample(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Values:
        if self.chance and theta.shape[1] == len(self.space):
            theta, repeats, runs = theta.repeat(repeats, axis=0), 1, None  # Each draw has a state of its own.
        inputs = self.inputs(theta, rng)
        return self._in_pieces(lambda some, own: self._sample(some, rng, repeats, own), inputs, runs, repeats)

    def inputs(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row, input) for the parts. Chance coordinates are drawn if they are needed and `theta` lacks them."""
        inputs, coordinates = self.space.inputs(theta[:, : len(self.space)]), theta[:, len(self.space) :]
        if self.chance and not coordinates.shape[1]:
            coordinates = self.chance.sample(inputs, rng.standard_normal((len(theta), len(self.chance))))
        return np.hstack([inputs, coordinates])

    def weights(
        self, inputs: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Arrays:
        """By quantity, w (row, repeat, residual run). A run that `runs` names never gets its own residual."""
        lenders = {name: donor_runs(part) for name, part in self.parts.items()}
        every = np.unique(np.concatenate(list(lenders.values())))
        columns = {name: np.searchsorted(every, own) for name, own in lenders.items()}
        total, count = np.zeros((len(inputs), len(every))), np.zeros(len(every))
        for name, part in self.parts.items():
            if (own := self._distances(part, inputs, runs)) is not None:
                total[:, columns[name]] += own
                count[columns[name]] += 1
        distances = np.where(count > 0, total / count.clip(min=1), np.inf if count.any() else 0)
        if runs is not None:
            distances[runs[:, None] == every] = np.inf
        normals = rng.standard_normal((len(inputs), repeats, len(every)), dtype=np.float32)
        donors = NEIGHBOURS if count.any() else len(every)
        return {name: bootstrap_weights(distances[:, own], normals[..., own], donors) for name, own in columns.items()}

    def _in_pieces(
        self,
        draw: Callable[[np.ndarray, np.ndarray | None], Values],
        inputs: np.ndarray,
        runs: np.ndarray | None,
        repeats: int,
    ) -> Values:
        """Who asks for a derived series does not know how large the maps behind it are."""
        values = sum(_size(self.parts[name]) for name in {each.source for each in self.derived.values()})
        if (size := at_once(len(inputs), (1 + repeats * values,))) >= len(inputs):
            return draw(inputs, runs)
        pieces = in_pieces(np.arange(len(inputs)), size)
        found = [draw(inputs[rows], None if runs is None else runs[rows]) for rows in pieces]
        return {name: torch.cat([each[name] for each in found]) for name in found[0]}

    def _sample(self, inputs: np.ndarray, rng: np.random.Generator, repeats: int, runs: np.ndarray | None) -> Values:
        weights = self.weights(inputs, rng, repeats, runs)
        return self._given(lambda name, part: part.sample(inputs, weights[name], rng, runs))

    def _given(self, draw: Callable[[str, QuantityEmulator], torch.Tensor]) -> Values:
        given = {name: self.thinned.get(name, part) for name, part in self.parts.items() if name not in self.hidden}
        # The host waits for a series, so those go before any map's work is queued.
        found = {name: draw(name, part) for name, part in given.items() if isinstance(part, SeriesEmulator)}
        found = {name: found[name] if name in found else draw(name, part) for name, part in given.items()}
        values = {name: each for name, each in found.items() if name not in self.thinned}
        for each in dict.fromkeys(self.derived.values()):
            part = self.parts[each.source]
            maps = values[each.source] = values[each.source] if each.source in values else draw(each.source, part)
            if isinstance(part, HistoryEmulator) and part.steps is not None and each.steps is not None:
                columns = uploaded(np.searchsorted(part.steps, each.steps), maps.device)
                maps = maps if len(each.steps) == len(part.steps) else maps.index_select(1, columns)
            found |= {name: own for name, own in each.apply(maps).items() if name in self.derived}
        return found

    def _distances(self, part: QuantityEmulator, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray | None:
        return part.distances(inputs, runs)


def _size(part: QuantityEmulator) -> int:
    """The values in a draw of a map."""
    if isinstance(part, RefinedEmulator):
        return math.prod(part.thinning.shape)
    steps = len(part.timeline.time if part.steps is None else part.steps) if isinstance(part, HistoryEmulator) else 1
    return steps * math.prod(part.tiling.shape) if isinstance(part, MapEmulator) else 1


def donor_runs(part: QuantityEmulator) -> np.ndarray:
    """The runs that a part's weights are for. Under controls, a series has residuals for runs that it lacks."""
    return part.donors.runs if isinstance(part, SeriesEmulator) and part.donors else part.residual_runs


def bootstrap_weights(distances: np.ndarray, normals: np.ndarray, donors: int) -> np.ndarray:
    """w (row, repeat, run), from `distances` (row, run) and standard `normals` of the same shape as w.

    One of a row's nearest `donors` gets sqrt(1 - h), and each of the others N(0, h / donors), where h is the smoothing.
    Gaussian weights alone would spread a few large errors, as near a tipping point, over every draw.
    """
    if distances.shape[1] < 2:
        return normals
    near = nearest(distances, donors)[:, None]
    weights = np.where(near, normals * np.float32((_SMOOTHING / near[0].sum()) ** 0.5), 0)
    # The same numbers pick the same run in every quantity that has it.
    chosen = np.where(near, normals, -np.inf).argmax(axis=-1)
    np.put_along_axis(weights, chosen[..., None], (1 - _SMOOTHING) ** 0.5, axis=-1)
    return weights
