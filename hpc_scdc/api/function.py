"""Calibrate any callable from parameters to maps, series and numbers. No file is written."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from hpc_scdc.api.calls import LONE_MAP, Function, FunctionSource, refuse_too_few, rows
from hpc_scdc.api.in_memory import IN_MEMORY, InMemory, derived_names, entries, lone_entry
from hpc_scdc.api.posterior import Posterior
from hpc_scdc.api.sources import Held
from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.errors import InputError
from hpc_scdc.forecast.predictions import Forecast
from hpc_scdc.inference.calibration import Problem, calibrate
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series, predictions_dataset
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.report.results import Calibration, Results
from hpc_scdc.study import Study
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.forecasting import map_forecasts
from hpc_scdc.workflow.prior import stated_prior

Ranges = Mapping[str, tuple[float, float] | Mapping[str, Any]]
_LACKS = (
    "Without waves, calibrate_function keeps no maps and has no emulator. For maps, call the function at some rows "
    "of `draws`."
)


def calibrate_function(
    function: Function,
    parameters: Ranges,
    observation: ArrayLike | Mapping[str, Any],
    runs: int = 300,
    overrides: Mapping[str, Any] | None = None,
) -> Posterior:
    """The posterior of `function(values, rng)`, which gives one field (y, x) of values from 0 upwards.

    `values` maps each name to a number, or to a choice's label, and `rng` is for any randomness of the function's
    own. `parameters` gives each prior as `(min, max)`, or as a dict with the keys of `[parameters]`, such as
    `prior`, `choices` and `weights`. `observation` is (y, x), NaN where unknown.
    The similarity is first fitted to `runs` calls; the sampler makes some 10 more a
    particle. `overrides` sets study keys, such as `"observation.error"` (by default 5 %) and `"seed"`.

    Or the function gives a dict of maps, series and numbers, and `observation` is a dict of some of them, in which
    a number may be a range `(low, high)`. Their keys are then such as `"quantities.NAME.observation.error"`, and
    the posterior has `predictions`. A pandas Series has its times in its index; an array's are 0, 1, 2 and so on.
    A map in time is (time, y, x), with its years as a DataArray's first coordinate, in the observation too.

    With `"waves.max_runs"` among the `overrides`, the function is taken to be expensive. It is called `runs` times,
    and then in waves of `"waves.runs"`, and an emulator stands in for it. An `"output"` folder keeps the calls.
    """
    if any(key.partition(".")[0] == "waves" for key in overrides or ()):
        return _in_waves(function, parameters, observation, runs, overrides or {})
    keys, named = overrides or {}, isinstance(observation, Mapping)
    given: Mapping[str, Any] = observation if isinstance(observation, Mapping) else {LONE_MAP: observation}
    samples = _first_call(function, parameters, given, named, keys) if named or np.ndim(given[LONE_MAP]) == 3 else given
    study, world = _study(parameters, entries(samples, given) if named else lone_entry(samples), overrides), World()
    space, memory = ParameterSpace.of(study.parameters), InMemory(study, samples, given)
    prior, (observed, models) = stated_prior(study, space), memory.observations()
    source = FunctionSource(
        function, space, memory.called, memory.known, devices.claim(world), study.seed, memory.derived
    )
    real, failed = source.first_runs(runs, prior)
    quantities, failures = memory.quantities, Failures.fit(real.theta, failed, space)
    naming = memory.keys, memory.members, memory.groups
    problem = Problem(
        quantities, source, real, prior, study.siamese, study.calibration, study.seed, failures, None, *naming
    )
    found = calibrate(problem, observed, models, world)
    maps = {name: each for name, each in quantities.items() if isinstance(each, Map) and name in memory.derived_from}
    forecast = Forecast.of(found, map_forecasts(found, maps, source, memory.derivations, memory.modes, {}))
    series = [each for each in quantities.values() if isinstance(each, Series)]
    summary = forecast.summary(found.summary(None, forecast.averages()), forecast.stand_ins(problem.forecasts), {})
    predictions = predictions_dataset(series, forecast.cases, problem.members) if series else None
    stages = [
        (problem.parameters(each.particles), softmax(each.log_weights))
        for each in found.state.stages
        if len(each.particles)
    ]
    drawn = Calibration(summary, prior, found.draws, stages, {}, predictions, failed)
    held = Held(Results("calibrate_function", [], calibration=drawn), None, _LACKS)
    return Posterior(space.table(found.draws), summary, predictions, _source=held)


def _in_waves(
    function: Function, parameters: Ranges, observation: Any, runs: int, keys: Mapping[str, Any]
) -> Posterior:
    from hpc_scdc.api.expensive import calibrate_in_waves

    refuse_too_few(runs)
    own = {key: each for key, each in keys.items() if key.partition(".")[0] in ("waves", "seed", "parameters", "prior")}
    plain = _study(parameters, {"simulator": {"runs": runs}, "observation": dict(IN_MEMORY)}, own)
    stated_prior(plain)
    if plain.prior.draws:  # The waves' study lies in another folder.
        keys = {**keys, "prior.draws": str(plain.resolve(plain.prior.draws))}
    return calibrate_in_waves(function, plain, observation, keys)


def _study(parameters: Ranges, settings: dict[str, Any], overrides: Mapping[str, Any] | None) -> Study:
    """A study without files, so that settings are checked and defaulted as they are everywhere else."""
    if not parameters:
        raise InputError("`parameters` is empty. Give each parameter's name and its (min, max).")
    ranges = {
        name: {"min": stated[0], "max": stated[1]} if isinstance(stated, tuple | list) and len(stated) == 2 else stated
        for name, stated in parameters.items()
    }
    settings |= {"output": ".", "parameters": ranges, "calibration": {"discrepancy": False}}
    return make_study(settings, Path("calibrate_function"), overrides)


def _first_call(
    function: Function, parameters: Ranges, observed: Mapping[str, Any], named: bool, overrides: Mapping[str, Any]
) -> Mapping[str, Any]:
    """It shows what the function gives."""
    keys = {key: each for key, each in overrides.items() if key.partition(".")[0] in ("parameters", "prior")}
    prior = stated_prior(_study(parameters, {}, keys))
    middle = prior.uniform.constrained(np.full((1, len(prior.space)), 0.5), generator(0, Purpose.REFERENCE))
    given = function(rows(prior.space, middle)[0], generator(0, Purpose.REFERENCE))
    if isinstance(given, Mapping) != named:
        fault = "is a dict, but the function gives none" if named else "is no dict, but the function gives one"
        raise InputError(f"`observation` {fault}. Return a dict with the same names.")
    if not isinstance(given, Mapping):
        return {LONE_MAP: given}
    if not observed or observed.keys() - given.keys() - derived_names(overrides):
        raise InputError(
            f"`observation` has {', '.join(map(repr, observed)) or 'nothing'}, and the function gives "
            f"{', '.join(map(repr, given))}. Observe one or more of those."
        )
    return given
