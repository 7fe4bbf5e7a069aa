"""From one emulator of a series under all scenarios to one for each, whose draws err together.

A draw takes one parameter set's residuals in every scenario. Where that set did not run under a scenario, its residual
there is drawn given those that it has, with the correlations that the Gaussian processes expect between scenarios.
"""

from dataclasses import replace

import numpy as np
import torch

from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.fidelities import FEW
from hpc_scdc.emulators.series import Donors, Residuals, SeriesEmulator
from hpc_scdc.stats.gaussian_process import GaussianProcess

_PROBES = 24  # The parameter sets over which the correlations are averaged.


def sections(
    pooled: SeriesEmulator, family: Family, others: np.ndarray, rng: np.random.Generator
) -> list[SeriesEmulator]:
    """One emulator for each scenario. If its runs are few, the places of `others` stand for further residuals."""
    known, fixed = pooled.residuals, torch.from_numpy(family.inputs)
    (places, scenarios), width = family.places(known.runs), known.inputs.shape[1] - fixed.shape[1]
    parts = []
    for k, rows in enumerate(scenarios == np.arange(len(family))[:, None]):
        own = Residuals(places, known.inputs[:, :width], known.scores, known.values, known.variances)
        processes = tuple(replace(each, fixed=fixed[k] if len(family) > 1 else None) for each in pooled.processes)
        parts.append(replace(pooled, processes=processes, residuals=Residuals(*(a[rows] for a in vars(own).values()))))
    donors = np.unique(places)
    residuals = np.full((len(donors), len(family), pooled.mean.size), np.nan)
    for k, part in enumerate(parts):
        residuals[np.searchsorted(donors, part.residual_runs), k] = part.studentised
    if np.isnan(residuals).any():
        residuals = _completed(residuals, _correlations(pooled, family, rng), rng)
    if len(donors) < FEW <= len(np.union1d(donors, others)):
        donors = np.union1d(donors, others)
        residuals = student_draws(residuals, len(donors), rng)
    return [replace(part, donors=Donors(donors, residuals[:, k])) for k, part in enumerate(parts)]


def student_draws(residuals: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, ...) from the Student-t that n Gaussian `residuals` (n, ...) of unknown size predict.

    A few residuals alone are too narrow: a further one lies outside the range of eight in two cases of nine. They
    come of the same runs, to which a mean and rho were fitted, and so have n - 2 degrees of freedom.
    """
    normals = rng.standard_normal((count, len(residuals)))
    normals -= normals.mean(axis=0)
    weights = normals / normals.std(axis=0) / np.sqrt(rng.chisquare(max(len(residuals) - 2, 2), (count, 1)))
    return np.tensordot(weights, residuals, 1)


def _correlations(pooled: SeriesEmulator, family: Family, rng: np.random.Generator) -> np.ndarray:
    """(time, scenario, scenario): of the errors at a parameter set that has not run."""
    fixed, count = torch.from_numpy(family.inputs), len(family)
    inputs = torch.from_numpy(pooled.residuals.inputs[:, : -fixed.shape[1]]).unique(dim=0)
    probes = inputs[rng.permutation(len(inputs))[: max(1, min(_PROBES, len(inputs) // 8))]]
    points = torch.cat([probes.repeat_interleave(count, 0), fixed.repeat(len(probes), 1)], dim=1)
    total, start = np.zeros((pooled.mean.size, count, count)), 0
    for process in pooled.processes:
        kept = process.inputs[~(process.inputs[:, None, : probes.shape[1]] == probes).all(dim=2).any(dim=1)]
        left = GaussianProcess.condition(process.kernel, kept, kept[:, :0]).covariance(points, points).numpy()
        own = np.einsum("isit->st", left.reshape(len(probes), count, len(probes), count)) / len(probes)
        basis = pooled.basis[start : (start := start + process.weights.shape[1])].reshape(-1, pooled.mean.size)
        sizes = process.column_variances().numpy() @ np.square(basis)
        total += sizes[:, None, None] * (own + process.kernel.nugget * np.eye(count))
    total += (1e-300 + 1e-9 * total.max(axis=(1, 2), keepdims=True)) * np.eye(count)
    sd = np.sqrt(total.diagonal(axis1=1, axis2=2))
    return np.asarray(total / sd[:, :, None] / sd[:, None])


def _completed(residuals: np.ndarray, correlations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`residuals` (run, scenario, time) without their gaps, by Matheron's rule.

    Other runs' residuals are mixed to have the `correlations`, and then moved to agree with those that the run has.
    """
    has = np.isfinite(residuals[..., 0])
    drawn = np.stack([rng.choice(residuals[own, k], len(has)) for k, own in enumerate(has.T)], axis=1)
    drawn = np.einsum("tsk,ikt->ist", np.linalg.cholesky(correlations), drawn)
    for own in np.unique(has, axis=0):
        rows, across = (has == own).all(axis=1), correlations[:, own]
        gains = np.linalg.solve(across[..., own], across)
        drawn[rows] += np.einsum("tks,ikt->ist", gains, (residuals - drawn)[rows][:, own])
    return np.where(has[..., None], residuals, drawn)
