"""The emulator of a series or a scalar: Gaussian processes on principal components (Higdon et al. 2008).

    m(x) = mean + sum_k z_k(x) b_k,        z_k ~ Gaussian process

If the user asks for it, all of this is done on logarithms.
A draw adds a run's held-out residual, studentised: divided by its scale at that run, and multiplied by the scale at x.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.series.kind import UNBOUNDED, Series
from hpc_scdc.stats.folds import assign_folds, members_of
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel, kernel_groups, kernel_sample, starting_kernels
from hpc_scdc.stats.neighbours import local_rms, squared_distances
from hpc_scdc.stats.pca import loadings, principal_scores

MOST_RUNS = 2000  # A Gaussian process costs the cube of its runs.
_COMPONENTS, _LEAST_VARIANCE = 32, 1e-6  # The second is a share of the first component's. The rest is left to r.
# Each time is scaled by its spread, so that the observed past is not drowned by the future; but by no less than this
# share of the largest, as a series that starts from 0 has only rounding there.
_SPREAD_FLOOR = 1e-3
# A smooth kernel errs a tenth as much where it clearly suits, and more where it only seems to. So it must leave at most
# this share of Matern's held-out squared error.
_SMOOTH_ERROR = 0.7
_KERNEL_FOLDS = 5
_POINTS_AT_ONCE = 2048  # At most 33 MB of kernel.
_PLAIN = Series("", "")


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of predictions that left a run's whole block out. Each field has a row a run."""

    runs: np.ndarray
    """Places in the ensemble, ascending."""
    inputs: np.ndarray
    scores: np.ndarray
    """(run, component): the predictions of z."""
    values: np.ndarray
    """(run, time): r."""
    variances: np.ndarray
    """(run,): what the first component's process expected of them."""


@dataclass(frozen=True, eq=False)
class SeriesEmulator:
    """A `QuantityEmulator`. It is small, and lives on the CPU. A scalar's arrays lack the axis of time."""

    mean: np.ndarray
    """(time,)."""
    basis: np.ndarray
    """b, (component, time)."""
    processes: tuple[GaussianProcess, ...]
    """Their columns, end to end, are z."""
    residuals: Residuals
    logarithmic: bool = False
    bounds: np.ndarray | None = None
    """The least and the most that it gives."""

    @classmethod
    def fit(cls, runs: RealRuns, space: ParameterSpace, rng: np.random.Generator, quantity: Series = _PLAIN) -> Self:
        values, inputs = quantity.working(runs.read(runs.indices)), space.inputs(runs.theta)
        # With lengths shorter than the gaps between a factorial's levels, all in between would be the mean.
        continuous = np.array([not space.parameters[owner].choices for owner in space.owners])
        shortest = np.diff(np.sort(inputs, axis=0), axis=0).max(axis=0) * continuous
        design = _Design(torch.from_numpy(inputs), runs.indices, runs.blocks, kernel_sample(inputs, rng), shortest)
        fit, logarithmic = cls._fit(design, values), quantity.transform == "log"
        error = np.abs(fit.residuals.values).mean() / (values.std(axis=0).mean() + 1e-300)
        smooth = sum(each.kernel.squared_exponential for each in fit.processes)
        decided(
            "Gaussian processes",
            f"{len(fit.basis)} principal components of the {'logarithms' if logarithmic else 'values'}; "
            f"{smooth} of {len(fit.processes)} kernels are squared exponential",
            f"the held-out error is {error:.3g} of the runs' sd",
        )
        bounds = None if quantity.bounds == UNBOUNDED else np.array(quantity.bounds)
        return replace(fit, logarithmic=logarithmic, bounds=bounds)

    @classmethod
    def _fit(cls, design: "_Design", values: np.ndarray) -> Self:
        mean = np.asarray(values.mean(axis=0))
        # Without the first run a constant is exactly 0, which a mean's rounding would spoil.
        anomalies = (values - values[0]).reshape(len(values), -1)
        anomalies = anomalies - anomalies.mean(axis=0)
        spread = anomalies.std(axis=0)
        scaled = torch.from_numpy(anomalies / (spread + _SPREAD_FLOOR * spread.max() + 1e-300))
        scores = principal_scores([scaled], _COMPONENTS)
        sizes = scores.square().sum(dim=0)
        scores = scores[:, sizes > _LEAST_VARIANCE * sizes[:1].sum()]
        basis = loadings(scores, torch.from_numpy(anomalies)).numpy().reshape(-1, *mean.shape)
        processes: list[GaussianProcess] = []
        held_out, variances = scores.clone(), []
        for group in kernel_groups(scores.shape[1]):
            process, held_out[:, group], own = design.fit(scores[:, group], processes[-1].kernel if processes else None)
            processes.append(process)
            variances.append(own.numpy())
        errors = values - (mean + np.tensordot(held_out, basis, 1))
        first = variances[0] if processes else np.ones(len(values))
        residuals = Residuals(design.runs, design.inputs.numpy(), held_out.numpy(), errors, first)
        return cls(mean, basis, tuple(processes), residuals)

    @property
    def residual_runs(self) -> np.ndarray:
        return self.residuals.runs

    def predict(self, inputs: np.ndarray, rng: Any = None, runs: np.ndarray | None = None) -> Tensor:
        return torch.from_numpy(self._values(self.scores(inputs, runs)))

    def sample(self, inputs: np.ndarray, weights: np.ndarray, rng: Any, runs: np.ndarray | None = None) -> Tensor:
        scores = self.scores(inputs, runs)
        errors = self._scale(inputs, scores, self.variances(inputs, runs))[:, None] * (weights @ self._studentised)
        drawn = self.with_errors(self._values(scores).reshape(len(inputs), 1, -1), errors)
        return torch.from_numpy(drawn.reshape(-1, *self.mean.shape))

    def distances(self, inputs: np.ndarray, runs: np.ndarray | None = None) -> None:
        return None

    def last(self, inputs: np.ndarray) -> np.ndarray:
        """(row,): the prediction at the last time."""
        basis = self.basis.reshape(len(self.basis), self.mean.size)
        return self._physical(self.mean.ravel()[-1] + self.scores(inputs, None) @ basis[:, -1])

    def with_errors(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Physical `values`, off by `errors` on the scale of the residuals."""
        return self._bounded(values * np.exp(errors) if self.logarithmic else values + errors)

    def nugget_share(self, inputs: np.ndarray) -> float:
        """The share of its error's variance at `inputs` that no further run would remove."""
        return self.processes[0].kernel.nugget / float(self.variances(inputs, None).mean()) if self.processes else 0.0

    def shrunk(self, shares: np.ndarray) -> Self:
        """With only these `shares` (time,) of its residuals."""
        return replace(self, residuals=replace(self.residuals, values=self.residuals.values * shares))

    def _values(self, scores: np.ndarray) -> np.ndarray:
        return self._physical(self.mean + np.tensordot(scores, self.basis, 1))

    def _physical(self, working: np.ndarray) -> np.ndarray:
        return self._bounded(np.asarray(np.exp(working) if self.logarithmic else working))

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return values if self.bounds is None else np.asarray(values.clip(*self.bounds))

    def _scale(self, inputs: np.ndarray, scores: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """(row, time): sqrt(v(x)), times the root mean square of r / sqrt(v) over the nearest runs.

        The process's variance v grows away from the runs. The second factor follows noise that grows with the output.
        """
        known = self.residuals
        sizes = known.values.reshape(len(known.runs), -1) / np.sqrt(known.variances)[:, None]
        return np.asarray(np.sqrt(variances)[:, None] * local_rms(self.unlikeness(inputs, scores), sizes))

    @cached_property
    def residual_scales(self) -> np.ndarray:
        """(run, time): the expected size of each residual."""
        return self._scale(self.residuals.inputs, self.residuals.scores, self.residuals.variances)

    @cached_property
    def _studentised(self) -> np.ndarray:
        return np.asarray(self.residuals.values.reshape(self.residual_scales.shape) / (self.residual_scales + 1e-300))

    def unlikeness(self, inputs: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(row, run): both in the predictions and in the inputs that matter. Either alone gave worse draws."""
        known, scale = self.residuals, self.processes[0].kernel.inverse_lengths.numpy() if self.processes else 0
        return (squared_distances(scores, known.scores) + squared_distances(inputs * scale, known.inputs * scale)) / 2

    def scores(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        pieces = map(torch.from_numpy, in_pieces(inputs, _POINTS_AT_ONCE))
        found = [torch.cat([some[:, :0], *(each.predict(some) for each in self.processes)], 1) for some in pieces]
        return self._as_unseen(torch.cat(found).numpy(), self.residuals.scores, runs)

    def variances(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        found = self.processes[0].variance(torch.from_numpy(inputs)).numpy() if self.processes else np.ones(len(inputs))
        return self._as_unseen(found, self.residuals.variances, runs)

    def _as_unseen(self, values: np.ndarray, held_out: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        if runs is not None:
            seen = np.isin(runs, self.residual_runs)
            values[seen] = held_out[np.searchsorted(self.residual_runs, runs[seen])]
        return values


@dataclass(frozen=True)
class _Design:
    """What the processes of one series share."""

    inputs: Tensor
    runs: np.ndarray
    blocks: np.ndarray
    sample: np.ndarray
    """The rows that kernels are fitted to."""
    shortest: np.ndarray
    """(input,): the least lengths."""

    def fit(self, scores: Tensor, before: Kernel | None) -> tuple[GaussianProcess, Tensor, Tensor]:
        """The process for `scores` (run, component), with each run's held-out mean and variance.

        A component is usually a little rougher than the one `before`, so that one's kernel is a good start.
        """

        def fitted(rows: np.ndarray, *starts: Kernel) -> tuple[GaussianProcess, Tensor, Tensor]:
            kernel = Kernel.fit(self.inputs[rows], scores[rows], starts, self.shortest)
            return (process := GaussianProcess.condition(kernel, self.inputs, scores)), *process.leave_out(self.blocks)

        rougher = [Kernel(before.inverse_lengths * 1.5, min(10 * before.nugget, 0.3))] if before else []
        matern = fitted(self.sample, *starting_kernels(self.inputs), *rougher)
        smooth = fitted(self.sample, replace(matern[0].kernel, squared_exponential=True))
        errors = [float((scores - held_out).square().sum()) for _, held_out, _ in (matern, smooth)]
        process, held_out, variances = smooth if errors[1] < _SMOOTH_ERROR * errors[0] else matern
        if scores.shape[1] == 1:
            # So many lengths fitted to one column flatter it. Each run is predicted with lengths that never saw it.
            for rows in members_of(assign_folds(self.blocks, _KERNEL_FOLDS)):
                held_out[rows] = fitted(np.setdiff1d(self.sample, rows), process.kernel)[1][rows]
        return process, held_out, variances
