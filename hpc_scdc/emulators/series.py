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

from hpc_scdc.decisions import decided
from hpc_scdc.emulators.processes import Design
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.series.kind import UNBOUNDED, Series
from hpc_scdc.stats.gaussian_process import GaussianProcess, kernel_groups
from hpc_scdc.stats.neighbours import NEIGHBOURS
from hpc_scdc.stats.pca import loadings, principal_scores
from hpc_scdc.tensors import uploaded

MOST_RUNS = 2000  # A Gaussian process costs the cube of its runs.
_COMPONENTS, _LEAST_VARIANCE = 32, 1e-6  # The second is a share of the first component's. The rest is left to r.
# Each time is scaled by its spread, so that the observed past is not drowned by the future; but by no less than this
# share of the largest, as a series that starts from 0 has only rounding there.
_SPREAD_FLOOR = 1e-3
_POINTS_AT_ONCE = 2048  # At most 33 MB of kernel.
_LEAST_OF_LAST = 1e-4  # Of the variance at the last time. A process with less is no part of `last`.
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
class Donors:
    """The studentised residuals that draws add, where those of its own runs are too few."""

    runs: np.ndarray
    """Places in the ensemble, ascending."""
    values: np.ndarray
    """(run, time)."""


@dataclass(frozen=True, eq=False)
class _OnDevice:
    """A `SeriesEmulator`'s arrays, with the times on one axis."""

    mean: Tensor
    basis: Tensor
    scores: Tensor
    variances: Tensor
    squares: Tensor
    """(run, time): r^2 / v."""
    metric: Tensor
    """(component + input,): the factors of the scores and the inputs in `unlikeness`."""
    places: Tensor
    """(run, component + input): the runs' scores and inputs, times those."""


@dataclass(frozen=True, eq=False)
class SeriesEmulator:
    """A `QuantityEmulator`. A scalar's arrays lack the axis of time.

    It computes on the device of its processes, and gives its few values on the host, where they are observed.
    """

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
    leading: np.ndarray | None = None
    """(process,): each one's weight in the variance v, where several levels add up. Otherwise v is the first's."""
    donors: Donors | None = None

    @classmethod
    def fit(cls, runs: RealRuns, space: ParameterSpace, rng: np.random.Generator, quantity: Series = _PLAIN) -> Self:
        values = quantity.working(runs.read(runs.indices))
        return cls.of_values(Design.of(runs, space, rng), values).of_quantity(quantity, values)

    def of_quantity(self, quantity: Series, values: np.ndarray) -> Self:
        """With its scale and bounds. It was fitted to the working `values` (run, time), and tells how well."""
        error, logarithmic = self.error / (values.std(axis=0).mean() + 1e-300), quantity.transform == "log"
        smooth = sum(each.kernel.squared_exponential for each in self.processes)
        decided(
            "Gaussian processes",
            f"{len(self.basis)} principal components of the {'logarithms' if logarithmic else 'values'}; "
            f"{smooth} of {len(self.processes)} kernels are squared exponential",
            f"the held-out error is {error:.3g} of the runs' sd",
        )
        bounds = None if quantity.bounds == UNBOUNDED else np.array(quantity.bounds)
        return replace(self, logarithmic=logarithmic, bounds=bounds)

    @classmethod
    def of_values(cls, design: Design, values: np.ndarray) -> Self:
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

    @property
    def error(self) -> float:
        """The mean absolute error on runs left out, on the working scale."""
        return float(np.abs(self.residuals.values).mean())

    @property
    def weighted_processes(self) -> list[tuple[float, GaussianProcess]]:
        """Those whose variances add up to v."""
        weights = np.ones(1) if self.leading is None else self.leading
        return [(float(weight), each) for weight, each in zip(weights, self.processes, strict=False) if weight]

    def predict(self, inputs: np.ndarray, rng: Any = None, runs: np.ndarray | None = None) -> Tensor:
        return self._values(self._scores(self._tensor(inputs), runs)).reshape(-1, *self.mean.shape).cpu()

    def sample(self, inputs: np.ndarray, weights: np.ndarray, rng: Any, runs: np.ndarray | None = None) -> Tensor:
        points = self._tensor(inputs)
        scores = self._scores(points, runs)
        scale = self._scale(points, scores, self._variances(points, runs))
        values, errors = self._values(scores)[:, None], scale[:, None] * (self._tensor(weights) @ self._lent)
        drawn = self._bounded(values * errors.exp() if self.logarithmic else values + errors)
        return drawn.reshape(-1, *self.mean.shape).cpu()

    def distances(self, inputs: np.ndarray, runs: np.ndarray | None = None) -> None:
        return None

    def last(self, inputs: np.ndarray) -> np.ndarray:
        """(row,): the prediction at the last time, but for components that hardly move it."""
        points, basis, start = self._tensor(inputs), self._arrays.basis[:, -1], 0
        variances = self.residuals.scores.var(axis=0) * self.basis.reshape(len(basis), self.mean.size)[:, -1] ** 2
        working = self._arrays.mean[-1].repeat(len(points))
        for each in self.processes:
            own = slice(start, start := start + each.weights.shape[1])
            if variances[own].sum() >= _LEAST_OF_LAST * variances.sum():
                working += torch.cat([each.predict(some) @ basis[own] for some in points.split(_POINTS_AT_ONCE)])
        return self._physical(working).cpu().numpy()

    def with_errors(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Physical `values`, off by `errors` on the scale of the residuals."""
        values = values * np.exp(errors) if self.logarithmic else values + errors
        return values if self.bounds is None else np.asarray(values.clip(*self.bounds))

    def nugget_share(self, inputs: np.ndarray) -> float:
        """The share of its error's variance at `inputs` that no further run would remove."""
        nugget = sum(weight * each.kernel.nugget for weight, each in self.weighted_processes)
        return nugget / float(self.variances(inputs, None).mean())

    def shrunk(self, shares: np.ndarray) -> Self:
        """With only these `shares` (time,) of its residuals."""
        return replace(self, residuals=replace(self.residuals, values=self.residuals.values * shares))

    @cached_property
    def residual_scales(self) -> np.ndarray:
        """(run, time): the expected size of each residual."""
        own = self._arrays
        return self._scale(self._tensor(self.residuals.inputs), own.scores, own.variances).cpu().numpy()

    @cached_property
    def studentised(self) -> np.ndarray:
        """(donor run, time)."""
        if self.donors:
            return self.donors.values
        return np.asarray(self.residuals.values.reshape(self.residual_scales.shape) / (self.residual_scales + 1e-300))

    def unlikeness(self, inputs: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(row, run): both in the predictions and in the inputs that matter. Either alone gave worse draws."""
        return self._unlikeness(self._tensor(inputs), self._tensor(scores)).cpu().numpy()

    def scores(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        """z, (row, component)."""
        return self._scores(self._tensor(inputs), runs).cpu().numpy()

    def variances(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        """v, (row,)."""
        return self._variances(self._tensor(inputs), runs).cpu().numpy()

    def _variances(self, points: Tensor, runs: np.ndarray | None) -> Tensor:
        parts = [weight * each.variance(points) for weight, each in self.weighted_processes]
        found = torch.stack(parts).sum(dim=0) if parts else points.new_ones(len(points))
        return self._as_unseen(found, self._arrays.variances, runs)

    @property
    def device(self) -> torch.device:
        return self.processes[0].inputs.device if self.processes else torch.device("cpu")

    def _scores(self, points: Tensor, runs: np.ndarray | None) -> Tensor:
        pieces = points.split(_POINTS_AT_ONCE)
        found = [torch.cat([some[:, :0], *(each.predict(some) for each in self.processes)], 1) for some in pieces]
        return self._as_unseen(torch.cat(found), self._arrays.scores, runs)

    def _values(self, scores: Tensor) -> Tensor:
        return self._physical(self._arrays.mean + scores @ self._arrays.basis)

    def _physical(self, working: Tensor) -> Tensor:
        return self._bounded(working.exp() if self.logarithmic else working)

    def _bounded(self, values: Tensor) -> Tensor:
        return values if self.bounds is None else values.clamp(*self.bounds.tolist())

    def _scale(self, points: Tensor, scores: Tensor, variances: Tensor) -> Tensor:
        """(row, time): sqrt(v(x)), times the root mean square of r / sqrt(v) over the nearest runs.

        The process's variance v grows away from the runs. The second factor follows noise that grows with the output.
        """
        return (variances[:, None] * local_mean(self._unlikeness(points, scores), self._arrays.squares)).sqrt()

    def _unlikeness(self, points: Tensor, scores: Tensor) -> Tensor:
        own = torch.cat([scores, points], dim=1) * self._arrays.metric
        return torch.cdist(own, self._arrays.places).square()

    def _as_unseen(self, values: Tensor, held_out: Tensor, runs: np.ndarray | None) -> Tensor:
        if runs is None:
            return values
        rows = np.searchsorted(self.residual_runs, runs).clip(max=len(held_out) - 1)
        seen = uploaded(self.residual_runs[rows] == runs, self.device).view(-1, *[1] * (values.ndim - 1))
        return torch.where(seen, held_out.index_select(0, uploaded(rows, self.device)), values)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return uploaded(array, self.device, torch.float64)

    @cached_property
    def _lent(self) -> Tensor:
        return self._tensor(self.studentised)

    @cached_property
    def _arrays(self) -> _OnDevice:
        known, width = self.residuals, self.residuals.inputs.shape[1]
        lengths = self.processes[0].kernel.inverse_lengths.cpu().numpy()[:width] if self.processes else np.zeros(width)
        # Each half is in units of its total variance, so that two runs are typically 2 apart.
        halves = (np.ones(len(self.basis)), known.scores), (lengths, known.inputs)
        metric = np.hstack([own / np.sqrt(2 * (own * each).var(axis=0).sum() + 1e-300) for own, each in halves])
        squares = np.square(known.values.reshape(len(known.runs), -1)) / known.variances[:, None]
        flat = self.mean.ravel(), self.basis.reshape(len(self.basis), self.mean.size), known.scores, known.variances
        return _OnDevice(*map(self._tensor, (*flat, squares, metric, np.hstack([known.scores, known.inputs]) * metric)))


def local_mean(distances: Tensor, values: Tensor) -> Tensor:
    """(row, column): the mean of `values` (run, column) over each row's nearest runs, by `distances` (row, run)."""
    count = max(1, min(NEIGHBOURS, len(values) - 1))
    near = (distances <= distances.topk(count, largest=False, sorted=False).values.amax(dim=1, keepdim=True)).to(values)
    return near @ values / near.sum(dim=1, keepdim=True)
