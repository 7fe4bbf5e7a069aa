"""From a posterior to the next runs, and what they and all further runs could buy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from hpc_scdc import decisions
from hpc_scdc.design.batch import Pool, Uncertainty, pick
from hpc_scdc.design.gain import Preposterior
from hpc_scdc.design.levels import Guide, GuidedUncertainty, Option
from hpc_scdc.emulators.controls.fidelities import rougher
from hpc_scdc.emulators.series import MOST_RUNS
from hpc_scdc.inference.calibration import Observed, Problem
from hpc_scdc.inference.unguided import tempered_path
from hpc_scdc.observations.measured import Models
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.stats.folds import spanning_sample
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel, kernel_sample
from hpc_scdc.stats.pca import principal_scores
from hpc_scdc.workers import DRAWS_AT_ONCE

_DRAWS = 512  # They give the covariance of a few dozen summaries.
_SAFE = 0.75  # Of the usual chance of success. Picks crowd at this limit, so with a half, many of them would fail.
_COMPONENTS, _LEAST_VARIANCE = 8, 1e-4  # The second is a share of the first component's.


@dataclass(frozen=True)
class Proposal:
    theta: np.ndarray
    """(run, parameter) in the unit cube."""
    options: np.ndarray
    """(run,): the place of each one's setting among those offered."""
    narrowing: dict[str, dict[str, float]]
    """Under "parameters" and "forecasts", by name: the share of each sd that these runs should remove."""
    gain: float
    """The largest share of the variance of any parameter, summary or forecast that more runs could remove."""
    limits: dict[str, float]
    """Each source's share of the error in the posterior's mean."""
    misfit: float
    """How far the best of the posterior's draws lies from the observations, over what their errors allow."""

    def notes(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name not in ("theta", "options")}


def propose(
    problem: Problem,
    observed: Observed,
    models: Models,
    draws: np.ndarray,
    variances: Mapping[str, float],
    count: int,
    rng: np.random.Generator,
    options: Sequence[Option] = (Option(),),
    guides: Mapping[str, Guide] | None = None,
) -> Proposal:
    """`count` runs, given the posterior's `draws` (draw, parameter) and its forecasts' `variances` at the last time."""
    space, theta = problem.prior.space, np.resize(rng.permutation(draws), (_DRAWS, draws.shape[1]))
    points, likelihood = theta, _likelihood(problem, observed, models)
    if chance := problem.chance:
        points = np.hstack([theta, chance.sample(space.inputs(theta), rng.standard_normal((_DRAWS, len(chance))))])
    analysis = Preposterior.of(problem, likelihood, points, variances, rng)

    path = tempered_path(likelihood.score, likelihood.prior, DRAWS_AT_ONCE, rng)
    # One that spans a few per cent of the prior, and the coldest within reach.
    tempered = [problem.parameters(each) for each in (path[:3][-1], path[-1])]
    pool = Pool.of(theta, tempered, problem.prior, count, rng)
    uncertainties = {
        name: _uncertainty(problem, name, (guides or {}).get(name), space.inputs(pool.theta), rng)
        for name in problem.quantities
        if name in observed or name in problem.forecasts
    }
    before = {name: each.variance(pool.posterior) for name, each in uncertainties.items()}
    least = {name: each.nugget / before[name] for name, each in uncertainties.items()}
    weights = {name: analysis.gain({name: 0}) + 1e-6 for name in uncertainties}
    # Where runs fail the variance is never removed, and so would outweigh even a small chance.
    failures, success = problem.failures, np.ones(len(pool.theta))
    success = failures.success(pool.theta) * failures.works(pool.theta, _SAFE) if failures else success
    settings, chosen = np.divmod(pick(pool, uncertainties, weights, success, count, rng, options), len(pool.theta))

    left = {name: each.variance(pool.posterior) / before[name] for name, each in uncertainties.items()}
    shares, forecasts = analysis.narrowing(left)
    parameters = {name: shares[: len(space.owners)][space.owners == i].mean() for i, name in enumerate(space.names)}
    narrowing = {
        kind: {name: float(1 - np.sqrt(max(1 - share, 0))) for name, share in own.items()}
        for kind, own in {"parameters": parameters, "forecasts": forecasts}.items()
    }
    misfit = float(likelihood.misfits(points, rng).min())
    if not any((limits := analysis.limits(least)).values()):  # The errors have left no summary that tells anything.
        limits["model_error" if likelihood.has_discrepancy else "observation_error"] = 1.0
    return Proposal(pool.theta[chosen], settings, narrowing, analysis.gain(least), limits, misfit)


def _likelihood(problem: Problem, observed: Observed, models: Models) -> SiameseLikelihood:
    """Its summaries and its linear parts, fitted anew, since a finished calibration keeps no network."""
    siamese = problem.siamese.model_copy(update={"steps": 1, "linear_path": True})
    settings = problem.settings.model_copy(update={"sampler": "weighted"})
    plain, world = replace(problem, siamese=siamese, settings=settings), World()
    with decisions.recording(aloud=False):
        allowed = plain.allowing({name: each[None] for name, each in observed.items()}, models, world)
        (likelihood := plain.sampler(observed, allowed, world).similarity).train(0, None)
    assert isinstance(likelihood, SiameseLikelihood)
    return likelihood


def _uncertainty(
    problem: Problem, name: str, guide: Guide | None, inputs: np.ndarray, rng: np.random.Generator
) -> Uncertainty | GuidedUncertainty:
    space = problem.prior.space
    if guide is None:
        return Uncertainty.of(_process(problem.quantities[name], problem.runs.of(name), space, rng), inputs)
    coarse, points = _process(guide.quantity, guide.runs, space, rng), torch.from_numpy(space.inputs(guide.best))
    delta = GaussianProcess.condition(rougher(coarse.kernel), points, points[:, :0])
    return GuidedUncertainty.of(coarse, delta, guide.share, inputs)


def _process(quantity: Quantity, runs: RealRuns, space: ParameterSpace, rng: np.random.Generator) -> GaussianProcess:
    """One kernel for a quantity's leading principal components. It stands for the emulator, of whatever kind."""
    inputs = space.inputs(runs.theta)
    with decisions.recording(aloud=False):
        rows = kernel_sample(inputs, rng)
    values = torch.from_numpy(quantity.working(runs.whole(rows))).reshape(len(rows), -1)
    scores = principal_scores(
        [(values - values.nanmean(dim=0)).nan_to_num()], _COMPONENTS, float(values.nan_to_num().square().sum())
    )
    sizes, points = scores.square().sum(dim=0), torch.from_numpy(inputs)
    scores = scores[:, sizes > _LEAST_VARIANCE * sizes[:1].sum()]
    kernel = Kernel.fit(points[rows], scores) if scores.numel() else Kernel(torch.ones_like(points[0]), 1.0)
    points = points[spanning_sample(inputs, MOST_RUNS, rng)]
    return GaussianProcess.condition(kernel, points, points[:, :0])
