"""A calibration's forecast: every series and scalar before and after it, what they depend on, and what taught it."""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from hpc_scdc import decisions
from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.diagnostics.posterior import contraction
from hpc_scdc.emulators.chance.model import ChancePrior
from hpc_scdc.emulators.series import MOST_RUNS, SeriesEmulator
from hpc_scdc.forecast import sensitivity, summary, variance
from hpc_scdc.forecast.maps import Drawn, MapForecast, ToReality
from hpc_scdc.forecast.reality import Reality
from hpc_scdc.inference.calibration import Calibration, Emulated
from hpc_scdc.inference.predictive import Predictive
from hpc_scdc.inference.tempered import TemperedSampler
from hpc_scdc.intervals import figures
from hpc_scdc.progress import log, silenced
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.likelihood import SiameseLikelihood

_PARTICLES_ALONE = 400  # Half of them, in effect, give a variance to a tenth.


@dataclass(frozen=True)
class Forecast:
    """Whole on the leader alone. Values are (draw, ...) by quantity, and a series is summed up at its last time."""

    found: Calibration
    prior: Arrays
    simulator: Arrays
    """Row for row with the calibration's draws, which begin again if there are more of these."""
    alone: dict[str, tuple[np.ndarray, Arrays]]
    """By observation: the draws of theta, and the values, given it alone."""
    streams: Sequence[tuple[Drawn, Drawn]] = ()
    """Of each map that is forecast with what derives from it: under the prior, and under the posterior."""

    @classmethod
    def of(cls, found: Calibration, maps: Iterable[tuple[MapForecast, ToReality]] = ()) -> Self:
        """Called on every rank."""
        problem, similarity = found.problem, found.similarity
        count = problem.settings.forecast_draws or len(found.draws)
        theta = problem.prior.sample(count, generator(problem.seed, Purpose.PREDICTION, 1))
        points, streams, names = np.resize(found.points, (count, found.points.shape[1])), [], problem.forecasts
        for stream, to_reality in maps:
            log(f"calibrate: forecasting {', '.join(stream.maps)}")
            with similarity.stopwatch.timing("forecasting"):
                streams.append((stream.draw(theta, None, found.world), stream.draw(points, to_reality, found.world)))
            # The other draws must keep to an observed range, too.
            ranges = [name for name in found.observed if found.seen(name)[0].half_width]
            names = [name for name in names if name not in stream.quantities or name in ranges]
        before, after = _predicted(found, None, names, theta, 0), _predicted(found, similarity, names, points, 1)
        for prior, posterior in streams:
            before, after = before | prior.simulator, after | posterior.simulator
        groups: dict[str, list[str]] = {}
        for name in found.observed:
            groups.setdefault(problem.groups.get(name, name), []).append(name)
        if len(groups) == 1 or not isinstance(similarity, SiameseLikelihood):
            return cls(found, before, after, dict.fromkeys(groups, (found.draws, after)), streams)
        alone, sizes = {}, {"particles": _PARTICLES_ALONE, "max_proposals": None}
        log("calibrate: what each observation tells alone")
        for number, (name, group) in enumerate(groups.items(), 2):
            with silenced():
                own, rng = similarity.only(group), generator(problem.seed, Purpose.PREDICTION, 2, number)
                settings = problem.settings.model_copy(update=sizes | {"batch": problem.batch(group)})
                sampler = TemperedSampler(own, own.prior, settings, problem.seed, found.world)
                theta = sampler.first_draws(rng, _PARTICLES_ALONE / 2)
            alone[name] = problem.parameters(theta), _predicted(found, own, problem.forecasts, theta, number)
        return cls(found, before, after, alone, streams)

    @cached_property
    def reality(self) -> Reality:
        return Reality.of(self.found, self.found.problem.forecasts)

    @cached_property
    def derived(self) -> Arrays:
        """The derived series and scalars of reality's maps."""
        return {name: each for _, drawn in self.streams for name, each in drawn.reality.items()}

    @cached_property
    def cases(self) -> dict[str, Arrays]:
        """The "posterior" is the forecast of reality: the simulator's value, and the discrepancy.

        A derived quantity has its map's. One that is observed may have its own too; and then it has none of a map
        that is not observed, which only borrows that.
        """
        posterior, seen_maps = {}, {*self.found.observed, *self.found.problem.groups.values()}
        given = ChainMap(*(d.reality for _, d in self.streams if seen_maps & d.reality_maps.keys()), self.simulator)
        for name in self.simulator:
            seen = self.found.observed_as(name)
            own = name not in self.derived or (seen and self.found.seen(seen)[0].discrepancy)
            posterior[name] = self.reality.draw(name, dict(given)) if own else self.derived[name]
        return {"prior": self.prior, "posterior": posterior, "simulator": self.simulator}

    def averages(self) -> Emulated:
        """Of the simulator's series, scalars and streamed maps."""
        quantities, cases = self.found.problem.quantities, {"posterior": self.simulator, "prior": self.prior}
        found = {
            name: {
                case: quantities[name].averages(quantities[name].summarise([each[name]]))
                for case, each in cases.items()
            }
            for name in self.simulator
        }
        for prior, posterior in self.streams:
            found |= {
                n: {"posterior": posterior.simulator_maps[n], "prior": e} for n, e in prior.simulator_maps.items()
            }
        return found

    def stand_ins(self, names: Sequence[str]) -> dict[str, SeriesEmulator]:
        """Called on every rank. For series without an emulator of their own, one of the last time, for `summary`."""
        problem = self.found.problem
        runs, space = problem.runs, ChancePrior.beside(problem.prior, problem.chance).space
        if problem.chance:
            runs = replace(runs, theta=problem.chance.of_runs(runs.theta, runs.indices))

        def fit(number: int) -> SeriesEmulator:
            name, rng = names[number], generator(problem.seed, Purpose.BASIS)
            quantity, values = problem.quantities[name], runs.readers[name]
            assert isinstance(quantity, Series)
            own = runs.only({name: lambda places: values(places).reshape(len(places), -1)[:, -1]})
            with decisions.recording(aloud=False):
                own = own[np.isfinite(own.readers[name](own.indices))].at_most(MOST_RUNS, space, rng, "", "")
                return SeriesEmulator.fit(own.of(name), space, rng, quantity)

        return dict(zip(names, self.found.world.map(fit, len(names), SeriesEmulator), strict=True))

    def summary(
        self, posterior: dict[str, Any], emulators: Mapping[str, SeriesEmulator], truths: Arrays
    ) -> dict[str, Any]:
        """The `posterior`'s summary with the forecast's. The Sobol indices are of the `emulators`' best guess.

        `truths` are the observed run's values.
        """
        problem, described, warnings = self.found.problem, {}, list(posterior["warnings"])
        names, rng = problem.prior.space.names, generator(problem.seed, Purpose.SENSITIVITY)

        # Chance takes its share of a variance, as a parameter would.
        whole = ChancePrior.beside(problem.prior, problem.chance)
        points = self.found.points
        if problem.chance and points.shape[1] < len(whole.space):
            noise = rng.standard_normal((len(points), len(problem.chance)))
            points = np.hstack([points, problem.chance.sample(problem.prior.space.inputs(points), noise)])

        def named(values: np.ndarray) -> dict[str, float]:
            return dict(zip(names, problem.parameters(values).tolist(), strict=True))

        def last(model: SeriesEmulator, points: np.ndarray) -> np.ndarray:
            return model.last(whole.space.inputs(points))

        real = {name: self.cases["posterior"][name] for name in self.derived}
        splits = variance.split(self.reality, emulators, points, self.simulator, real, rng) if emulators else ()
        for (name, model), shares in zip(emulators.items(), splits, strict=True):
            quantity = problem.quantities[name]
            assert isinstance(quantity, Series)
            cases = {case: each[name] for case, each in self.cases.items()}
            ends = {case: _last(each) for case, each in cases.items()}
            actual = quantity.working(_last(problem.runs.readers[name](model.residual_runs)))
            earlier = sensitivity.describe_prior(partial(last, model), whole, names, rng)
            later = sensitivity.from_draws(self.found.draws, last(model, points), problem.prior)
            advice = variance.advice(shares, name, self.found)
            described[name] = quantity.describe() | {case: figures(each) for case, each in ends.items()}
            described[name] |= {
                "truth": float(truths[name].ravel()[-1]) if name in truths else None,
                "contraction": summary.contraction(ends["prior"], ends["simulator"]),
                "variance": shares,
                "advice": advice,
                "thresholds": summary.exceedances(quantity, cases),
                "explained": summary.explained(actual, _last(model.residuals.values)),
                "sobol": {
                    "prior": earlier,
                    "posterior": {"first_order": named(later)},
                },
            }
            fit = actual, _last(model.residuals.values), quantity.working(ends["simulator"])
            # After waves, the errors far from the posterior may be large, and do not matter.
            error_here = (shares["emulator"] + shares["chance"]) * ends["posterior"].var()
            local = len(problem.spread_runs) < len(problem.runs) and error_here < 0.5 * ends["prior"].var()
            warnings += summary.warnings(name, *fit, advice, f"To be sure of it, {problem.keys.more_runs}.", local)
            warnings += variance.warnings(name, ends, advice)
        taught = {
            name: {
                "parameters": named(contraction(theta, problem.prior)),
                "forecasts": {n: summary.contraction(_last(self.prior[n]), _last(each)) for n, each in values.items()},
            }
            for name, (theta, values) in self.alone.items()
        }
        more: dict[str, Any] = {"members": {name: vars(each) for name, each in problem.members.items()}}
        more |= {"differences": summary.differences(self.cases["posterior"], problem.members, described)}
        return (
            posterior
            | {"forecasts": described, "taught_by": taught, "warnings": warnings}
            | (more if problem.members else {})
        )


def _predicted(found: Calibration, similarity: object, names: list[str], theta: np.ndarray, number: int) -> Arrays:
    problem, world = found.problem, found.world
    if not names:
        return {}
    predictive = Predictive.given(problem.source.only(names), similarity)
    batches = in_pieces(theta, problem.batch([*names, *found.observed]))

    def draw(batch: int) -> Arrays:
        return predictive.draw(
            batches[batch], found.observed, generator(problem.seed, Purpose.PREDICTION, 3, number, batch)
        )

    with found.similarity.stopwatch.timing("forecasting"):
        drawn = world.joined(len(batches), draw)
    return {name: drawn[name] for name in names if drawn}


def _last(values: np.ndarray) -> np.ndarray:
    """(draw,) at the last time. A function may have failed for some draws."""
    last = values.reshape(len(values), -1)[:, -1]
    return np.asarray(last[np.isfinite(last)])
