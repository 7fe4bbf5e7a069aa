"""The one place where a calibration is put together: `calibrate`, `validate` and `calibrate_function` come here."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hpc_scdc.diagnostics.posterior import describe
from hpc_scdc.diagnostics.warnings import Findings, warnings
from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.convergence import interval_errors
from hpc_scdc.inference.published import PublishedSampler
from hpc_scdc.inference.sampler import Sampler, posterior_draws
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.inference.tempered import TemperedSampler
from hpc_scdc.parallel.world import World, in_pieces
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.quantities.quantity import ObservationModel, Quantity
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.similarity.linear.path import most_runs
from hpc_scdc.similarity.published.similarity import PublishedSimilarity
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.study.method import CalibrationSettings, SiameseSettings
from hpc_scdc.tensors import torch_generator

# Enough to give a mean field to a few per cent of its spread; the prior's is only for comparison.
_MOST_EMULATED = {"posterior": 1000, "prior": 256}
_DRAWS_IN_A_SUM = 128


@dataclass(frozen=True)
class Problem:
    """All that a calibration is given but the observation."""

    quantity: Quantity
    source: Source
    runs: RealRuns
    prior: Prior
    siamese: SiameseSettings
    settings: CalibrationSettings
    seed: int
    failed: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """(row, parameter) in the unit cube: where the simulator gave no run."""

    @cached_property
    def fitted_runs(self) -> RealRuns:
        """As many of the runs as the linear path can afford."""
        count = most_runs(self.runs.read(self.runs.indices[:1]).nbytes)
        return self.runs.at_most(count, generator(self.seed, Purpose.LINEAR_PATH))

    def sampler(
        self, observations: np.ndarray, model: ObservationModel, discrepancy: bool, world: World
    ) -> Sampler[Any]:
        """The study's kind of sampler, with its Siamese network still to train.

        It samples for the first of `observations`, and its network suits them all.
        """
        settings, model, observed = self.settings, model.known_in(observations), observations[0]
        if discrepancy:
            model = model.with_discrepancy(observations, self.runs, settings.discrepancy_rule == "published", world)
        given = (self.source, self.fitted_runs, self.prior, model)
        if settings.sampler == "published":
            rho = PublishedSimilarity(*given, self.siamese, self.seed, world, observed)
            return PublishedSampler(rho, self.prior, settings, self.seed, world, rho.stopwatch)
        likelihood = SiameseLikelihood(*given, self.siamese, self.seed, world, observed)
        return TemperedSampler(likelihood, self.prior, settings, self.seed, world, likelihood.stopwatch)


Siamese = SiameseLikelihood | PublishedSimilarity


class Keeper(Protocol):
    """Keeps a calibration's progress, so that it can be stopped."""

    def restore(self, similarity: Siamese) -> SamplerState | None: ...

    def pause(self, state: SamplerState, milestone: bool) -> None: ...


def calibrate(
    problem: Problem,
    observed: np.ndarray,
    model: ObservationModel,
    discrepancy: bool,
    world: World,
    keeper: Keeper | None = None,
) -> "Calibration":
    """The posterior given `observed`, on every rank of `world`."""
    sampler = problem.sampler(observed[None], model, discrepancy, world)
    similarity, count = sampler.similarity, problem.settings.particles
    state = sampler.run(keeper.restore(similarity), keeper.pause) if keeper else sampler.run()
    drawn = world.broadcast({"draws": posterior_draws(state, count, problem.seed)} if world.leads else None)
    return Calibration(problem, observed, similarity, state, drawn["draws"])


@dataclass(frozen=True)
class Calibration:
    problem: Problem
    observed: np.ndarray
    similarity: Siamese
    state: SamplerState
    """Whole on the leader alone."""
    draws: np.ndarray
    """Equally weighted (draw, parameter), in the unit cube."""

    def emulated(self) -> dict[str, Arrays]:
        """Called on every rank. On the leader: averages under the posterior, as in section 5, and under the prior."""
        prior = self.problem.prior.sample(len(self.draws), generator(self.problem.seed, Purpose.FIT))
        points = enumerate({"posterior": self.draws, "prior": prior}.items())
        return {name: self._averages(theta[: _MOST_EMULATED[name]], number) for number, (name, theta) in points}

    def summary(self, truth: np.ndarray | None = None, emulated: dict[str, Arrays] | None = None) -> dict[str, Any]:
        """On the leader: what `summary.json` holds. `truth` (parameter,) is in the unit cube."""
        problem, stages, model = self.problem, self.state.stages, self.similarity.model
        rng, emulated = torch_generator(generator(problem.seed, Purpose.FIT, 2)), emulated or {}
        notes = model.notes(self.observed, self.similarity.preprocessor.arrays, emulated.get("prior"))
        findings = Findings(
            prior=problem.prior,
            draws=self.draws,
            effective_size=self.state.final.effective_size,
            ending=str(self.state.ending),
            acceptance=stages[-1].acceptance,
            non_finite=sum(stage.rejected_non_finite for stage in stages),
            novelty=model.novelty(self.observed, problem.fitted_runs, rng),
            weight_kept=notes["weight_kept"],
            design=problem.runs.theta,
            failed=problem.failed,
            missed=self.state.final.missed,
        )
        parameters, final = describe(self.draws, problem.prior, truth), self.state.final
        for parameter, unit in zip(problem.prior.space.parameters, final.particles.T, strict=True):
            if not parameter.choices:
                parameters[parameter.name]["interval_errors"] = interval_errors(final, parameter.from_unit(unit))
        return {
            "parameters": parameters,
            "particles": len(self.draws),
            "effective_sample_size": findings.effective_size,
            "converged": self.state.ending == "converged",
            "stopped_because": self.state.ending,
            "proposals": sum(stage.proposals for stage in stages),
            "stages": [stage.counts() for stage in stages],
            "warnings": warnings(findings),
            "observation": notes | {"novelty": findings.novelty},
            "fit": {name: model.fit_scores(self.observed, averages) for name, averages in emulated.items()},
        }

    def _averages(self, theta: np.ndarray, number: int) -> Arrays:
        problem = self.problem

        def sums(piece: int) -> Arrays:
            rng = generator(problem.seed, Purpose.FIT, number, piece)
            batches = in_pieces(in_pieces(theta, _DRAWS_IN_A_SUM)[piece], problem.settings.batch)
            with self.similarity.stopwatch.timing("emulating"):
                return problem.quantity.summarise(problem.source.draw(rows, rng).cpu().numpy() for rows in batches)

        if not (pieces := self.similarity.world.share(math.ceil(len(theta) / _DRAWS_IN_A_SUM), sums)):
            return {}
        total = {name: np.sum([piece[name] for piece in pieces], axis=0) for name in pieces[0]}
        if not all(np.isfinite(each).all() for each in total.values()):
            raise ScdcError("the emulator gives fields that are not finite. Train it again.")
        return problem.quantity.averages(total)
