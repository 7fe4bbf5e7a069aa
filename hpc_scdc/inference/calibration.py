"""The one place where a calibration is put together: `calibrate`, `validate` and `calibrate_function` come here."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, Protocol

import numpy as np
import torch

from hpc_scdc import decisions
from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.decisions import Decisions
from hpc_scdc.diagnostics.clusters import Clusters
from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.history_matching import POINTS, describe_matching
from hpc_scdc.diagnostics.posterior import describe
from hpc_scdc.diagnostics.warnings import Findings, Keys, warnings
from hpc_scdc.emulators.chance.model import Chance, ChancePrior
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.convergence import interval_errors
from hpc_scdc.inference.published import PublishedSampler
from hpc_scdc.inference.sampler import Sampler, posterior_draws
from hpc_scdc.inference.self_check import SelfCheck
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.inference.tempered import TemperedSampler
from hpc_scdc.observations.measured import MeasuredSource, Models, OneOf, measured_runs
from hpc_scdc.observations.model import ObservationModel
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.quantities.members import REGION, Member
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointRuns, JointSource, RealRuns
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.similarity.published.similarity import PublishedSimilarity
from hpc_scdc.study.method import BATCH, LARGE_BATCH, MOST_EMULATED, CalibrationSettings, SiameseSettings
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import Workers, at_once

_DRAWS_IN_A_SUM = 128
_FEWEST_SPREAD = 20  # With fewer runs, their covariance would be worse than that of all.


Observed = Mapping[str, np.ndarray]
"""By quantity, as its observation model measures it."""
Emulated = dict[str, dict[str, Arrays]]
"""By quantity: its `averages` under the "posterior" and the "prior"."""
Summing = Callable[[np.ndarray, np.random.Generator], Arrays]
"""From theta (row, parameter) to what a quantity's `summarise` makes of a draw at each row."""


@dataclass(frozen=True)
class Problem:
    """All that a calibration is given but the observations."""

    quantities: Mapping[str, Quantity]
    source: JointSource
    runs: JointRuns
    prior: Prior
    siamese: SiameseSettings
    settings: CalibrationSettings
    seed: int
    failures: Failures | None = None
    """Where the simulator gave no run, or one that lacks a quantity."""
    chance: Chance | None = None
    """The source's. The likelihood's sampler infers its coordinates too, and so the state that was observed."""
    keys: Keys = field(default_factory=Keys)
    members: Mapping[str, Member] = field(default_factory=dict)
    """Of the quantities that are one scenario or region of another."""
    groups: Mapping[str, str] = field(default_factory=dict)
    """For each mode of an observed map in time, and each observed region: the name of the whole observation."""

    def member(self, name: str) -> Member:
        return self.members.get(name, Member(name))

    @property
    def whole_prior(self) -> Prior:
        """Of all that the sampler moves."""
        return self.prior if self.settings.sampler == "published" else ChancePrior.beside(self.prior, self.chance)

    def parameters(self, points: np.ndarray) -> np.ndarray:
        """(..., parameter): points without their chance coordinates."""
        return points[..., : len(self.prior.space)]

    @property
    def forecasts(self) -> list[str]:
        return [name for name, quantity in self.quantities.items() if quantity.is_forecast]

    @cached_property
    def spread_runs(self) -> JointRuns:
        """The runs that show what the simulator gives under the prior: not those that later waves crowd together."""
        if clusters := Clusters.find(self.runs.theta, self.prior):
            spread = self.runs[clusters.in_background(self.runs.theta)]
            if spread.complete.sum() >= _FEWEST_SPREAD:
                return spread
        return self.runs

    def allowing(self, observations: Observed, models: Models, workers: Workers) -> Models:
        """With the simulator's own error, as the stacked `observations` show it."""
        decisions.repeat(self.prior.decisions())
        if (count := len(self.spread_runs)) < len(self.runs):
            evidence = f"the other {len(self.runs) - count} lie in clusters"
            decisions.decided(
                "runs that stand for the prior", f"{count}, for model error and history matching", evidence
            )
        if self.prior.allows and self.failures:
            left = self.prior.allows(replace(self.prior, allows=None).sample(POINTS, np.random.default_rng(0))).mean()
            evidence = f"{1 - self.failures.share:.0%} of the runs failed"
            decisions.decided("the prior", f"{1 - left:.0%} of it is cut away, where runs fail", evidence)
        runs, published = self.fitted_runs(models, self.spread_runs), self.settings.discrepancy_rule == "published"
        models = {name: model.known_in(observations[name]) for name, model in models.items()}
        for number, (name, model) in enumerate(models.items()):
            if model.infers_discrepancy or model.model_error:
                # Equation 9 streams the runs, and so can afford them all.
                own = (measured_runs(self.runs, models) if published else runs).of(name)
                rng = generator(self.seed, Purpose.MISFIT, number)
                with decisions.about(name):
                    models[name] = model.with_discrepancy(observations[name], own, published, rng, workers)
        return models

    def fitted_runs(self, models: Models, among: JointRuns | None = None) -> JointRuns:
        """Measured, and as many as the kernel regressions can afford. All runs make pairs."""
        rng, subject = generator(self.seed, Purpose.LINEAR_PATH), "encoders and model error"
        return measured_runs(among or self.runs, models).at_most(
            self.siamese.most_runs, self.prior.space, rng, subject, "siamese.kernel_runs"
        )

    def batch(self, names: Iterable[str]) -> int:
        """How many draws of some quantities are made at once.

        Few maps fit a processor's cache. Only many fill a GPU, or outweigh the overhead of a call for series.
        """
        source = self.source.only(names)
        if self.settings.batch or not isinstance(source, JointEmulator):
            return self.settings.batch_size
        maps = [name for name, each in source.parts.items() if not isinstance(each, SeriesEmulator)]
        if maps and source.device == torch.device("cpu"):
            return BATCH
        return max(BATCH, at_once(LARGE_BATCH, (1 + sum(math.prod(self.quantities[name].shape) for name in maps),)))

    def sampler(self, observed: Observed, models: Models, world: World) -> Sampler[Any]:
        """The study's kind of sampler, with its Siamese network still to train."""
        settings, source, runs = self.settings, MeasuredSource(self.source, models), self.fitted_runs(models)
        given = (self.siamese, self.seed, world)
        if settings.sampler == "published":
            ((name, model),) = models.items()
            rho = PublishedSimilarity(OneOf(source, name), runs.of(name), self.prior, model, *given, observed[name])
            return PublishedSampler(rho, self.prior, settings, self.seed, world, rho.stopwatch)
        every = measured_runs(self.runs, models)
        if self.chance:
            runs, every = (replace(each, theta=self.chance.of_runs(each.theta, each.indices)) for each in (runs, every))
        others = every[~np.isin(every.indices, runs.indices)]
        crowded = np.setdiff1d(self.runs.indices, self.spread_runs.indices)
        likelihood = SiameseLikelihood(source, runs, self.whole_prior, models, *given, observed, others, crowded)
        settings = settings.model_copy(update={"batch": self.batch(models)})
        return TemperedSampler(likelihood, likelihood.prior, settings, self.seed, world, likelihood.stopwatch)


Siamese = SiameseLikelihood | PublishedSimilarity


class Keeper(Protocol):
    """Keeps a calibration's progress, so that it can be stopped."""

    def restore(self, similarity: Siamese) -> SamplerState | None: ...

    def pause(self, state: SamplerState, milestone: bool) -> None: ...


def calibrate(
    problem: Problem, observed: Observed, models: Models, world: World, keeper: Keeper | None = None
) -> "Calibration":
    """The posterior given `observed`, on every rank of `world`."""
    settings, check = problem.settings, None
    with decisions.recording() as decided:
        allowed = problem.allowing({name: each[None] for name, each in observed.items()}, models, world)
        if settings.discrepancy is not False and settings.discrepancy_rule == "full":
            runs = problem.fitted_runs(allowed, problem.spread_runs)
            check = SelfCheck(observed, runs, problem.prior.space, problem.seed, world).run(models, allowed)
        sampler = problem.sampler(observed, allowed, world)
        state = sampler.run(keeper.restore(sampler.similarity), keeper.pause) if keeper else sampler.run()
    drawn = world.broadcast(
        {"draws": posterior_draws(state, settings.particles, problem.seed)} if world.leads else None
    )
    return Calibration(problem, observed, sampler.similarity, state, drawn["draws"], world, decided, check)


@dataclass(frozen=True)
class Calibration:
    problem: Problem
    observed: Observed
    similarity: Siamese
    state: SamplerState
    """Whole on the leader alone."""
    points: np.ndarray
    """Equally weighted (draw, parameter and chance coordinate), in the unit cube."""
    world: World
    decisions: Decisions
    check: dict[str, Any] | None = None
    """What the self-check found."""

    @property
    def draws(self) -> np.ndarray:
        return self.problem.parameters(self.points)

    @property
    def relative_sizes(self) -> np.ndarray:
        """Draws of the discrepancy's a, for what is not observed: those of all observed maps and series together."""
        groups: dict[str, list[np.ndarray]] = {}
        for name in self.observed:
            if self.problem.quantities[name].shape and (found := self.seen(name)[0].discrepancy):
                groups.setdefault(self.problem.groups.get(name, name), []).append(found.relative_sizes)
        # An observation counts once, however many modes or regions it has.
        return np.concatenate([np.concatenate(each)[:: len(each)] for each in groups.values()] or [np.zeros(1)])

    def observed_as(self, name: str) -> str | None:
        """The observed quantity that is this one, or this one under another scenario."""
        own = self.problem.member(name)
        alike = (each for each in self.observed if self.problem.member(each).name == own.name)
        return next(
            (each for each in alike if self.problem.member(each).labels.get(REGION) == own.labels.get(REGION)), None
        )

    def seen(self, name: str) -> tuple[ObservationModel, RealRuns]:
        """An observed quantity's model with its discrepancy, and the runs that were fitted."""
        own = self.similarity.encoders[name] if isinstance(self.similarity, SiameseLikelihood) else self.similarity
        return own.model, own.runs

    def emulated(self, names: Iterable[str], whole: Mapping[str, Summing] | None = None) -> Emulated:
        """Called on every rank. On the leader: section 5's averages of some maps.

        Those that have a way to be summed `whole` are on their whole grid.
        """
        problem = self.problem
        prior = problem.prior.sample(min(len(self.draws), MOST_EMULATED["prior"]), generator(problem.seed, Purpose.FIT))
        emulated: Emulated = {name: {} for name in names}
        for number, (case, theta) in enumerate({"posterior": self.points, "prior": prior}.items()):
            for name, own in emulated.items():
                summing = (whole or {}).get(name) or partial(self._sums, name)
                if total := self._total(summing, theta[: MOST_EMULATED[case]], number):
                    own[case] = problem.quantities[name].averages(total)
        return emulated

    def summary(self, truth: np.ndarray | None = None, emulated: Emulated | None = None) -> dict[str, Any]:
        """On the leader: what `summary.json` holds of the posterior. `truth` (parameter,) is in the unit cube."""
        problem, stages = self.problem, self.state.stages
        rng = torch_generator(generator(problem.seed, Purpose.FIT, 2))
        quantities: dict[str, dict[str, Any]] = {}
        for name, observed in self.observed.items():
            (model, runs), averages = self.seen(name), (emulated or {}).get(name, {})
            notes = model.notes(observed, averages.get("prior")) | {"novelty": model.novelty(observed, runs, rng)}
            fit = {case: model.fit_scores(observed, each) for case, each in averages.items()}
            quantities[name] = {"observation": notes, "fit": fit}
        findings = Findings(
            prior=problem.prior,
            draws=self.draws,
            effective_size=self.state.final.effective_size,
            ending=str(self.state.ending),
            acceptance=stages[-1].acceptance,
            non_finite=sum(stage.rejected_non_finite for stage in stages),
            observations={name: each["observation"] for name, each in quantities.items()},
            design=problem.runs.theta,
            failures=problem.failures,
            missed=self.state.final.missed,
            check=self.check,
            keys=problem.keys,
        )
        parameters, final = describe(self.draws, problem.prior, truth), self.state.final
        for parameter, unit in zip(problem.prior.space.parameters, problem.parameters(final.particles).T, strict=True):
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
            "decisions": self.decisions,
            "self_check": self.check,
            "relative_errors": self.relative_sizes.tolist(),
            "history_matching": self.implausibility and describe_matching(problem.prior.space, *self.implausibility),
            **copy.deepcopy(next(iter(quantities.values()))),
            "quantities": quantities,
        }

    @cached_property
    def implausibility(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Draws (point, parameter) from the prior, how implausible each is, and how implausible each of `points` is.

        The published network cannot say.
        """
        if not isinstance(self.similarity, SiameseLikelihood):
            return None
        theta = self.similarity.prior.sample(POINTS, generator(self.problem.seed, Purpose.HISTORY_MATCHING))
        found = self.similarity.implausibility(np.vstack([theta, self.points]))
        return self.problem.parameters(theta), found[:POINTS], found[POINTS:]

    def _sums(self, name: str, theta: np.ndarray, rng: np.random.Generator) -> Arrays:
        quantity, source = self.problem.quantities[name], OneOf(self.problem.source, name)
        batches = in_pieces(theta, at_once(self.problem.batch([name]), quantity.shape))
        return quantity.summarise(source.sample(rows, rng).cpu().numpy() for rows in batches)

    def _total(self, summing: Summing, theta: np.ndarray, number: int) -> Arrays:
        pieces, total = in_pieces(theta, _DRAWS_IN_A_SUM), Arrays()

        def sums(piece: int) -> Arrays:
            with self.similarity.stopwatch.timing("emulating"):
                return summing(pieces[piece], generator(self.problem.seed, Purpose.FIT, number, piece))

        for found in chain.from_iterable(self.world.in_rounds(len(pieces), sums)):
            total = {key: total.get(key, 0) + each for key, each in found.items()}
        if not all(np.isfinite(each).all() for each in total.values()):
            raise ScdcError("the emulator gives fields that are not finite. Train it again.")
        return total
