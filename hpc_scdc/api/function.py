"""Calibrate any callable from parameters to maps, series and numbers. No file is written."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hpc_scdc.api.calls import LONE_MAP, Function, FunctionSource, refuse_too_few, rows
from hpc_scdc.api.inputs import as_numbers, scalar_keys, times_of
from hpc_scdc.api.studies import Posterior
from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.warnings import Keys
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.errors import InputError
from hpc_scdc.forecast.predictions import Forecast
from hpc_scdc.inference.calibration import Problem, calibrate
from hpc_scdc.io.grid import Grid
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.model import ObservationModel
from hpc_scdc.observations.series import SeriesObservationModel
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import silenced
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map, log_unit
from hpc_scdc.quantities.series.kind import Series, predictions_dataset
from hpc_scdc.quantities.series.readings import stated_number, within_period
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study import Study
from hpc_scdc.study.load import make_study
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.prior import stated_prior

Ranges = Mapping[str, tuple[float, float] | Mapping[str, Any]]
_KINDS = ("scalar", "series", "map")
_IN_MEMORY = {"file": "the observation"}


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

    With `"waves.max_runs"` among the `overrides`, the function is taken to be expensive. It is called `runs` times,
    and then in waves of `"waves.runs"`, and an emulator stands in for it. An `"output"` folder keeps the calls.
    """
    if any(key.partition(".")[0] == "waves" for key in overrides or ()):
        return _in_waves(function, parameters, observation, runs, overrides or {})
    samples: Mapping[str, Any] = {LONE_MAP: observation}
    settings: dict[str, Any] = {"observation": dict(_IN_MEMORY)}
    if isinstance(observation, Mapping):
        samples = _first_call(function, parameters, observation)
        settings = {"quantities": {name: _entry(name, each, observation) for name, each in samples.items()}}
    given = observation if isinstance(observation, Mapping) else samples
    study, world = _study(parameters, settings, overrides), World()
    space, quantities = ParameterSpace.of(study.parameters), {}
    for stated in study.stated_quantities:
        name = LONE_MAP if stated.shorthand else stated.name
        quantities[name] = _quantity(study, stated, name, samples[name])
    observed, models = {}, {}
    for stated in study.observed:
        name = LONE_MAP if stated.shorthand else stated.name
        with stated.named():
            models[name], observed[name] = _observed(study, stated, quantities[name], given.get(name))
    # A map that is not observed would only cost time.
    quantities = {name: each for name, each in quantities.items() if each.is_forecast or name in observed}
    known = {name: np.isfinite(observed[name]) for name, each in quantities.items() if isinstance(each, Map)}
    source = FunctionSource(function, space, quantities, known, devices.claim(world), study.seed)
    real, failed = source.first_runs(runs)
    prior = stated_prior(study, space)
    keys = Keys({LONE_MAP if q.shorthand else q.name: q.observation_key for q in study.observed}, "raise `runs`")
    failures = Failures.fit(real.theta, failed, space)
    problem = Problem(
        quantities, source, real, prior, study.siamese, study.calibration, study.seed, failures, keys=keys
    )
    found = calibrate(problem, observed, models, world)
    forecast, series = Forecast.of(found), [each for each in quantities.values() if isinstance(each, Series)]
    with silenced():  # They serve the Sobol indices alone.
        emulators = {
            each.name: SeriesEmulator.fit(real.of(each.name), space, generator(study.seed, Purpose.BASIS), each)
            for each in series
        }
    return Posterior(
        space.table(found.draws),
        forecast.summary(found.summary(None, forecast.averages()), emulators, {}),
        predictions_dataset(series, forecast.cases) if series else None,
    )


def _in_waves(
    function: Function, parameters: Ranges, observation: Any, runs: int, keys: Mapping[str, Any]
) -> Posterior:
    from hpc_scdc.api.expensive import calibrate_in_waves

    refuse_too_few(runs)
    own = {key: each for key, each in keys.items() if key.partition(".")[0] in ("waves", "seed", "parameters")}
    plain = _study(parameters, {"simulator": {"runs": runs}, "observation": dict(_IN_MEMORY)}, own)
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


def _first_call(function: Function, parameters: Ranges, observation: Mapping[str, Any]) -> Mapping[str, Any]:
    """It shows what the function gives."""
    space = ParameterSpace.of(_study(parameters, {}, None).parameters)
    given = function(rows(space, np.full((1, len(space)), 0.5))[0], generator(0, Purpose.REFERENCE))
    if not isinstance(given, Mapping):
        raise InputError("`observation` is a dict, but the function gives none. Return a dict with the same names.")
    if not observation or observation.keys() - given.keys():
        raise InputError(
            f"`observation` has {', '.join(map(repr, observation)) or 'nothing'}, and the function gives "
            f"{', '.join(map(repr, given))}. Observe one or more of those."
        )
    return given


def _entry(name: str, sample: Any, observation: Mapping[str, Any]) -> dict[str, Any]:
    if np.ndim(sample) >= len(_KINDS):
        raise InputError(f"the function gave {name} of shape {np.shape(sample)}. Give a number, a series or a map.")
    kind = _KINDS[np.ndim(sample)]
    if name not in observation:
        return {"kind": kind}
    return {"kind": kind, "observation": scalar_keys(name, observation[name]) if kind == "scalar" else dict(_IN_MEMORY)}


def _quantity(study: Study, stated: Stated, name: str, sample: Any) -> AnyQuantity:
    units = stated.settings.units or ""
    if stated.settings.kind != "map":
        times = times_of(sample, name) if stated.settings.kind == "series" else None
        return Series(name, units, times).as_stated(stated.settings)
    if len(shape := np.shape(sample)) != 2:
        raise InputError(f"`observation` has shape {shape}. Give one map, (y, x).")
    keys = study.map_keys(stated)
    unit = log_unit(units, float(np.nan_to_num(np.abs(np.asarray(sample, float))).max()))
    return Map(name, units, Grid.of_shape(shape), keys.transform, keys.signed, log_unit=unit)


def _observed(study: Study, stated: Stated, quantity: AnyQuantity, given: Any) -> tuple[ObservationModel, np.ndarray]:
    settings, infers = stated.observation, study.infers_error(stated)
    if settings is None or settings.error_variable or settings.run is not None:
        raise InputError('calibrate_function: give observation.error as a number, or a share such as "5%".')
    if settings.factor is not None and not isinstance(settings, ScalarObservation):
        raise InputError("calibrate_function: observation.factor is for files. Multiply the observation yourself.")
    if isinstance(quantity, Map):
        values = as_numbers(given, "observation")
        if values.shape != quantity.shape:
            raise InputError(f"`observation` has shape {values.shape}. Give it as the function does, {quantity.shape}.")
        usable = np.isfinite(values).any() if quantity.signed else (values > 0).any() and not (values < 0).any()
        if np.isinf(values).any() or not usable:
            raise InputError("`observation` must have values above 0, and none that is negative or infinite.")
        return MapObservationModel.of(quantity, np.isfinite(values), study.map_error(stated), infers, None), values
    if isinstance(settings, ScalarObservation):
        return SeriesObservationModel.of(quantity, stated_number(quantity, settings, None), settings, infers)
    assert isinstance(settings, SeriesObservation) and quantity.time is not None
    values, own = as_numbers(given, "observation", np.float64), quantity.time
    times = times_of(given, "`observation`") if isinstance(given, pd.Series) or hasattr(given, "coords") else own
    if values.shape != times.shape:
        raise InputError(
            f"`observation` has shape {values.shape}, and the function's series {own.shape}. Mark the times that "
            "are not observed with NaN, or give a pandas Series with its times."
        )
    if not (inside := (times >= own[0]) & (times <= own[-1])).all():
        raise InputError(
            f"`observation` has the time {times[~inside][0]:g}, beyond the function's "
            f"{own[0]:g} to {own[-1]:g}. Leave it out."
        )
    return SeriesObservationModel.of(quantity, within_period(times, values, settings), settings, infers)
