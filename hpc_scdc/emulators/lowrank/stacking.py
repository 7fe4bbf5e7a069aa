"""Stacking (Wolpert 1992): the shares of the three regressions, by their errors on runs that they did not see.

The scores come from the processes on x and from the process on the latents. The value then mixes the map of the scores
with the map of the latents.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.decisions import decided
from hpc_scdc.emulators.lowrank.cells import Bases
from hpc_scdc.emulators.lowrank.heights import VALUE, Heights
from hpc_scdc.emulators.lowrank.model import Regression
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel

_SHARES, _DEEP_SHARES = np.linspace(0, 1, 21).tolist(), (0.0, 0.25, 0.5, 0.75, 1.0)
# A held-out training run is predicted by a single member, which undersells the committee. Validation runs count more.
_TRAINING_WEIGHT = 0.25
_MOST_CELLS = 2048  # They choose only two numbers.
# The deep kernel is fixed, since a marginal likelihood would trust latents that were fitted to the same runs.
_DEEP_LATENTS, _DEEP_NUGGET = 24, 1e-2


@dataclass(frozen=True)
class Stacked:
    regression: Regression
    held_out: Tensor
    """(training run, coefficient)."""
    share: float
    """The committee's."""


def latent_process(latents: Tensor, scores: Tensor) -> GaussianProcess:
    """From `latents` (run, latent) to `scores` (run, component). Its length is the median distance between runs."""
    points = latents[:, :_DEEP_LATENTS].double()
    inverse_length = 1 / torch.cdist(points, points).median().clamp(min=1e-9)
    return GaussianProcess.condition(Kernel(inverse_length.repeat(points.shape[1]), _DEEP_NUGGET), points, scores)


def stack(
    regression: Regression,
    held_out: Tensor,
    deep: GaussianProcess,
    deep_held_out: Tensor,
    bases: Bases,
    sample: tuple[np.ndarray, Heights],
    validation: tuple[Tensor, Heights] | None,
) -> Stacked:
    """`held_out` are the training runs' coefficients by `regression`, and `deep_held_out` their scores by `deep`.

    `sample` holds some rows of those with their maps, and `validation` other runs' inputs and maps.
    """

    def mixed(share: float) -> tuple[Regression, Tensor]:
        coefficients, count = held_out.clone(), deep.weights.shape[1]
        coefficients[:, :count].lerp_(deep_held_out.float(), share)
        own = replace(deep, weights=share * deep.weights) if share else None
        return replace(_scaled(regression, 1 - share), latent_process=own), coefficients

    def errors_at(regression: Regression, held_out: Tensor) -> Tensor:
        found = _TRAINING_WEIGHT * _errors(bases, held_out[sample[0]], sample[1])
        return found + _errors(bases, regression(validation[0]), validation[1]) if validation else found

    errors = torch.stack([errors_at(*mixed(share)) for share in _DEEP_SHARES])
    row, column = divmod(int(errors.argmin()), len(_SHARES))
    (regression, held_out), share = mixed(_DEEP_SHARES[row]), _SHARES[column]
    decided(
        "stacking",
        f"the committee has {share:.0%} of the value, and the deep kernel {_DEEP_SHARES[row]:.0%} of the rest",
        f"the held-out error is {float(errors.min() / (errors[0, 0] + 1e-30)):.2f} of the processes' alone",
    )
    return Stacked(_scaled(regression, 0) if share == 1 else regression, held_out, share)


def _scaled(regression: Regression, factor: float) -> Regression:
    """With its processes on x multiplied by a factor. At 0 they drop their runs, and so cost nothing in a draw."""
    runs = slice(None if factor else 0)
    processes = (GaussianProcess(p.kernel, p.inputs[runs], factor * p.weights[runs]) for p in regression.processes)
    return replace(regression, processes=tuple(processes))


def _errors(bases: Bases, coefficients: Tensor, runs: Heights) -> Tensor:
    """(share,): a run's absolute error of the value under ice, at each share of the committee."""
    some, count = slice(None, None, 1 + len(runs.cells[VALUE]) // _MOST_CELLS), len(bases.on_scores) - 1
    truth, halves = runs.channel(VALUE, runs.cells[VALUE][some]), (coefficients[:, :count], coefficients[:, count:])
    by_scores, by_latents = (
        functional.pad(own, (1, 0), value=1.0) @ basis[:, some]
        for own, basis in zip(halves, (bases.on_scores, bases.on_latents), strict=True)
    )
    gaps = ((torch.lerp(by_scores, by_latents, share) - truth).abs_() for share in _SHARES)
    return torch.stack([each.mul_(truth.sign()).nansum() for each in gaps]) / len(truth)
