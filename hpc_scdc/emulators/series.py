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
from hpc_scdc.emulators.processes import Design
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.series.kind import UNBOUNDED, Series
from hpc_scdc.stats.gaussian_process import GaussianProcess, kernel_groups
from hpc_scdc.stats.neighbours import local_rms, squared_distances
from hpc_scdc.stats.pca import loadings, principal_scores

MOST_RUNS = 2000  # A Gaussian process costs the cube of its runs.
_COMPONENTS, _LEAST_VARIANCE = 32, 1e-6  # The second is a share of the first component's. The rest is left to r.
# Each time is scaled by its spread, so that the observed past is not drowned by the future; but by no less than this
# share of the largest, as a series that starts from 0 has only rounding there.
_SPREAD_FLOOR = 1e-3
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
class Donors:
    """The studentised residuals that draws add, where those of its own runs are too few."""

    runs: np.ndarray
    """Places in the ensemble, ascending."""
    values: np.ndarray
    """(run, time)."""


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
        return torch.from_numpy(self._values(self.scores(inputs, runs)))

    def sample(self, inputs: np.ndarray, weights: np.ndarray, rng: Any, runs: np.ndarray | None = None) -> Tensor:
        scores = self.scores(inputs, runs)
        errors = self._scale(inputs, scores, self.variances(inputs, runs))[:, None] * (weights @ self.studentised)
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
        nugget = sum(weight * each.kernel.nugget for weight, each in self.weighted_processes)
        return nugget / float(self.variances(inputs, None).mean())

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
    def studentised(self) -> np.ndarray:
        """(donor run, time)."""
        if self.donors:
            return self.donors.values
        return np.asarray(self.residuals.values.reshape(self.residual_scales.shape) / (self.residual_scales + 1e-300))

    def unlikeness(self, inputs: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(row, run): both in the predictions and in the inputs that matter. Either alone gave worse draws."""
        known = self.residuals
        scale = self.processes[0].kernel.inverse_lengths.numpy()[: inputs.shape[1]] if self.processes else 0
        return (squared_distances(scores, known.scores) + squared_distances(inputs * scale, known.inputs * scale)) / 2

    def scores(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        pieces = map(torch.from_numpy, in_pieces(inputs, _POINTS_AT_ONCE))
        found = [torch.cat([some[:, :0], *(each.predict(some) for each in self.processes)], 1) for some in pieces]
        return self._as_unseen(torch.cat(found).numpy(), self.residuals.scores, runs)

    def variances(self, inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        parts = [weight * each.variance(torch.from_numpy(inputs)).numpy() for weight, each in self.weighted_processes]
        found = np.sum(parts, axis=0) if parts else np.ones(len(inputs))
        return self._as_unseen(found, self.residuals.variances, runs)

    def _as_unseen(self, values: np.ndarray, held_out: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        if runs is not None:
            seen = np.isin(runs, self.residual_runs)
            values[seen] = held_out[np.searchsorted(self.residual_runs, runs[seen])]
        return values
