"""Calibrate any callable from parameters to fields. It takes the emulator's place, and no file is written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.stats import qmc

from hpc_scdc.api.studies import Posterior
from hpc_scdc.errors import InputError
from hpc_scdc.inference.calibration import Problem, calibrate
from hpc_scdc.io.grid import Grid
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.error import ObservationError
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation_model import MapObservationModel
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study import Study
from hpc_scdc.study.load import make_study

Function = Callable[[dict[str, Any], np.random.Generator], ArrayLike]
_FEWEST_RUNS = 20  # Two for each fold.


def calibrate_function(
    function: Function,
    parameters: Mapping[str, tuple[float, float] | Mapping[str, Any]],
    observation: ArrayLike,
    runs: int = 300,
    overrides: Mapping[str, Any] | None = None,
) -> Posterior:
    """The posterior of `function(values, rng)`, which gives one field (y, x) of values from 0 upwards.

    `values` maps each name to a number, or to a choice's label, and `rng` is for any randomness of the function's
    own. `parameters` gives each prior as `(min, max)`, or as a dict with the keys of `[parameters]`, such as
    `prior`, `choices` and `weights`. `observation` is (y, x), NaN where unknown.
    The similarity is first fitted to `runs` calls; the sampler makes some 10 more a
    particle. `overrides` sets study keys, such as `"observation.error"` (by default 5 %) and `"seed"`.
    """
    study, observed, world = _study(parameters, overrides), _checked(observation), World()
    space, known = ParameterSpace.of(study.parameters), np.isfinite(observed)
    prior = Prior.of(space, study.parameters)
    quantity = Map("field", "", Grid.of_shape(observed.shape), study.ensemble.transform)
    source = _Source(function, space, known, devices.claim(world), study.seed)
    real, failed = _first_runs(source, runs, study.seed)
    problem = Problem(quantity, source, real, prior, study.siamese, study.calibration, study.seed, failed)
    model = MapObservationModel(
        quantity, known.astype(np.float32), ObservationError.stated(study.error, quantity.grid, None)
    )
    found = calibrate(problem, observed, model, study.allows_discrepancy, world)
    return Posterior(space.table(found.draws), found.summary())


@dataclass
class _Source:
    """The function as a `Source`."""

    function: Function
    space: ParameterSpace
    known: np.ndarray
    device: torch.device
    seed: int
    is_simulator = True

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> torch.Tensor:
        """Always with the same random numbers, so that it depends on the parameters alone."""
        fields = torch.cat([self.draw(row[None], generator(self.seed, Purpose.REFERENCE)) for row in theta])
        # A failure may be those numbers' fault.
        if (failed := ~fields.flatten(1).isfinite().all(dim=1)).any():
            fields[failed] = self.draw(theta[failed.cpu().numpy()], rng)
        return fields

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> torch.Tensor:
        columns = np.repeat(np.asarray(theta, dtype=np.float64), repeats, axis=0).T
        rows = zip(*map(Parameter.shown, self.space.parameters, columns), strict=True)
        fields = [self._call(dict(zip(self.space.names, row, strict=True)), rng) for row in rows]
        return torch.from_numpy(np.stack(fields)).to(self.device)

    def _call(self, values: dict[str, Any], rng: np.random.Generator) -> np.ndarray:
        field = np.asarray(self.function(values, rng), dtype=np.float32)
        if field.shape != self.known.shape:
            raise InputError(
                f"the function gave shape {field.shape} for {values}. Return one field of the observation's "
                f"shape, {self.known.shape}."
            )
        field = np.where(self.known, field, 0)
        if (field < 0).any():
            raise InputError(
                f"the function gave {field.min():g} for {values}, but nothing lies below 0, no ice. "
                "Clip the field at 0, or add a constant to it and to the observation."
            )
        return field


def _study(
    parameters: Mapping[str, tuple[float, float] | Mapping[str, Any]], overrides: Mapping[str, Any] | None
) -> Study:
    """A study without files, so that settings are checked and defaulted as they are everywhere else."""
    if not parameters:
        raise InputError("`parameters` is empty. Give each parameter's name and its (min, max).")
    ranges = {
        name: {"min": stated[0], "max": stated[1]} if isinstance(stated, tuple | list) and len(stated) == 2 else stated
        for name, stated in parameters.items()
    }
    settings = {
        "output": ".",
        "parameters": ranges,
        "observation": {"file": "the observation"},
        "calibration": {"discrepancy": False},
    }
    study = make_study(settings, Path("calibrate_function"), overrides)
    if study.observation and study.observation.error_variable:
        raise InputError('calibrate_function: give observation.error as a number, or a share such as "5%".')
    return study


def _checked(observation: ArrayLike) -> np.ndarray:
    observed = np.ma.filled(np.ma.asarray(observation, dtype=np.float32), np.nan)
    if observed.ndim != 2:
        raise InputError(f"`observation` has shape {observed.shape}. Give one map, (y, x).")
    if (observed < 0).any() or np.isinf(observed).any() or not (observed > 0).any():
        raise InputError("`observation` must have values above 0, and none that is negative or infinite.")
    return observed


def _first_runs(source: _Source, count: int, seed: int) -> tuple[RealRuns, np.ndarray]:
    """The function on a Latin hypercube, and the points (row, parameter) where it was not finite."""
    if count < _FEWEST_RUNS:
        raise InputError(f"runs = {count} is too few to learn from. Give at least {_FEWEST_RUNS}.")
    rng = generator(seed, Purpose.EMULATION)
    theta = Prior(source.space).from_quantiles(qmc.LatinHypercube(len(source.space), rng=rng).random(count))
    fields = source.draw(theta, rng).cpu().numpy()
    finite = np.isfinite(fields).all(axis=(1, 2))
    if finite.sum() < _FEWEST_RUNS:
        raise InputError(
            f"only {finite.sum()} of {count} calls of the function gave a finite field. Narrow the ranges to "
            "where it works, or raise `runs`."
        )
    kept = np.flatnonzero(finite)
    return RealRuns(kept, theta[kept], np.arange(len(kept)), fields.__getitem__), theta[~finite]
