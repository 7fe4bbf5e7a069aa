"""The emulator of a series or a scalar: Gaussian processes for its principal components, and their errors."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from hpc_scdc.emulators.lowrank.kriging import STARTS, Doubt, condition, fit_kernel, matern
from hpc_scdc.parallel.world import in_pieces
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import principal_scores

MOST_RUNS = 2000  # A Gaussian process costs the cube of its runs.
# Each group of components has its own lengths. What lies beyond the last is left to the errors.
_GROUP_STARTS = (0, 1, 2, 4, 8, 16)
_LEAST_VARIANCE = 1e-6  # Of the first component's.
# Each time is scaled by its spread, so that the observed past is not drowned by the future; but by no less than this
# share of the largest, as a series that starts from 0 has only rounding there.
_SPREAD_FLOOR = 1e-3
_KERNEL_FOLDS = 5
# In nats a run. A smooth kernel errs a tenth as much where it clearly suits, and more where it only seems to.
_EVIDENCE_FOR_SMOOTH = 0.1
_POINTS_AT_ONCE = 2048  # At most 33 MB of kernel.


@dataclass(frozen=True, eq=False)
class SeriesModel:
    """A `Part` of the joint emulator. It is small, and lives on the CPU."""

    space: ParameterSpace
    centre: np.ndarray
    """(time,), or () for a scalar, like the trailing axes of `basis` and `misses`."""
    basis: np.ndarray
    """(component, time)."""
    inputs: np.ndarray
    """(run, input): the runs that it was fitted to."""
    inverse_lengths: np.ndarray
    """(group, input)."""
    smooth: np.ndarray
    """(group,): which kernel it has."""
    weights: np.ndarray
    """(run, component)."""
    missed_runs: np.ndarray
    """Places in the ensemble, ascending. The next four have a row for each."""
    missed_inputs: np.ndarray
    held_out: np.ndarray
    """(run, component), predicted with the run's whole block left out."""
    misses: np.ndarray
    """(run, time): the errors of those predictions."""
    doubts: np.ndarray
    """(run,): the variance that the first component's process expected of them."""
    nugget: np.ndarray

    @classmethod
    def fit(cls, space: ParameterSpace, runs: RealRuns) -> Self:
        values, inputs = runs.read(runs.indices), space.inputs(runs.theta)
        centre = np.asarray(values.mean(axis=0))
        anomalies = (values - centre).reshape(len(runs), -1)
        spread = anomalies.std(axis=0)
        scaled = torch.from_numpy(anomalies / (spread + _SPREAD_FLOOR * spread.max() + 1e-300))
        scores = principal_scores([scaled], _GROUP_STARTS[-1]).numpy()
        variances = scores.var(axis=0)
        scores = scores[:, variances > _LEAST_VARIANCE * variances.max(initial=0)]
        basis = ((scores / np.square(scores).sum(axis=0)).T @ anomalies).reshape(scores.shape[1], *centre.shape)
        # With lengths shorter than the gaps between a factorial's levels, all in between would be the mean.
        shortest = np.diff(np.sort(inputs, axis=0), axis=0).max(axis=0) * [
            not space.parameters[i].choices for i in space.owners
        ]
        fits = [_process(inputs, scores[:, group], runs.blocks, shortest) for group in _groups(scores.shape[1])]
        weights, held_out = (np.hstack([scores[:, :0], *(fit[key] for fit in fits)]) for key in ("weights", "held_out"))
        lengths = np.array([fit["inverse_lengths"] for fit in fits]).reshape(len(fits), inputs.shape[1])
        misses = values - centre - np.tensordot(held_out, basis, 1)
        nugget = fits[0]["nugget"] if fits else np.ones(1)
        smooth = np.array([fit["smooth"] for fit in fits], bool)
        doubts = _doubt(inputs, lengths, nugget, smooth).held_out(runs.blocks)
        missed = (runs.indices, inputs, held_out, misses, doubts)
        return cls(space, centre, basis, inputs, lengths, smooth, weights, *missed, nugget)

    def reference(self, theta: np.ndarray, rng: Any = None, runs: np.ndarray | None = None) -> Tensor:
        """(row, time): the best guess. A run that `runs` names is guessed as if it were unseen."""
        return torch.from_numpy(self.centre + np.tensordot(self._scores(theta, runs), self.basis, 1))

    def at_the_end(self, theta: np.ndarray) -> np.ndarray:
        """(row,): the best guess at the last time."""
        last = self.basis.reshape(len(self.basis), self.centre.size)[:, -1]
        return np.asarray(self.centre.ravel()[-1] + self._scores(theta, None) @ last)

    def distances(self, theta: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        """Both in what is guessed and in the parameters that matter: either alone gave worse draws."""
        scale = self.inverse_lengths[:1].sum(axis=0)
        guessed, inputs = self._scores(theta, runs), self.space.inputs(theta) * scale
        pairs = ((guessed, self.held_out), (inputs, self.missed_inputs * scale))
        return np.mean([cdist(a, b, "sqeuclidean") / (b.var(axis=0).sum() + 1e-300) for a, b in pairs], axis=0)

    def mixed(self, theta: np.ndarray, rng: Any, runs: np.ndarray | None, mixtures: np.ndarray) -> Tensor:
        """The runs' errors are scaled by how much less the process knows at `theta` than it did of them."""
        doubts, mixed = self._doubt.at(self.space.inputs(theta)), mixtures.any(axis=1)
        if runs is not None:
            seen = np.isin(runs, self.missed_runs)
            doubts[seen] = self.doubts[np.searchsorted(self.missed_runs, runs[seen])]
        sizes = np.sqrt(doubts * mixed.sum(axis=1) / (mixed @ self.doubts))
        errors = torch.from_numpy(np.tensordot(mixtures * sizes[:, None, None], self.misses, 1))
        return (self.reference(theta, rng, runs)[:, None] + errors).flatten(0, 1)

    def with_misses(self, rows: np.ndarray, misses: np.ndarray) -> Self:
        """With other errors, of some of its runs."""
        return replace(
            self,
            misses=misses,
            **{name: vars(self)[name][rows] for name in ("missed_runs", "missed_inputs", "held_out", "doubts")},
        )

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return arrays, {"components": len(self.basis), "runs": len(self.inputs)}

    @cached_property
    def _doubt(self) -> Doubt:
        return _doubt(self.inputs, self.inverse_lengths, self.nugget, self.smooth)

    def _scores(self, theta: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        inputs, scores = self.space.inputs(theta), np.empty((len(theta), len(self.basis)))
        for group, scale, smooth in zip(_groups(len(self.basis)), self.inverse_lengths, self.smooth, strict=True):
            fitted = torch.from_numpy((self.inputs - 0.5) * scale)
            for rows in in_pieces(np.arange(len(theta)), _POINTS_AT_ONCE):
                kernel = matern(torch.from_numpy((inputs[rows] - 0.5) * scale), fitted, smooth)
                scores[rows, group] = kernel.numpy() @ self.weights[:, group]
        if runs is not None:
            seen = np.isin(runs, self.missed_runs)
            scores[seen] = self.held_out[np.searchsorted(self.missed_runs, runs[seen])]
        return scores


def _process(inputs: np.ndarray, scores: np.ndarray, blocks: np.ndarray, shortest: np.ndarray) -> Arrays:
    def likeliest(rows: np.ndarray | slice, smooth: bool) -> tuple[np.ndarray, float]:
        fits = (fit_kernel(inputs[rows], scores[rows], shortest, start, smooth) for start in STARTS[smooth:])
        return min(fits, key=lambda fit: fit[1])

    fits = [likeliest(slice(None), smooth) for smooth in (False, True)]
    smooth = fits[1][1] < fits[0][1] - _EVIDENCE_FOR_SMOOTH
    logs = fits[smooth][0]
    fitted = condition(inputs, scores, blocks, logs, smooth) | {"nugget": np.exp(logs[-1:]), "smooth": np.array(smooth)}
    if scores.shape[1] == 1:
        # So many lengths fitted to one column flatter it. Each run is predicted with lengths that never saw it.
        folds = np.unique(blocks, return_inverse=True)[1] % _KERNEL_FOLDS
        for unseen in (folds == fold for fold in np.unique(folds)):
            own = condition(inputs, scores, blocks, likeliest(~unseen, smooth)[0], smooth)
            fitted["held_out"][unseen] = own["held_out"][unseen]
    return fitted


def _doubt(inputs: np.ndarray, inverse_lengths: np.ndarray, nugget: np.ndarray, smooth: np.ndarray) -> Doubt:
    return Doubt(inputs, inverse_lengths[:1].sum(axis=0), nugget.item(), bool(smooth[:1].any()))


def _groups(components: int) -> list[slice]:
    return [slice(start, end) for start, end in pairwise(_GROUP_STARTS) if start < components]
