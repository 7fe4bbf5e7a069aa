"""Calibrate any callable from parameters to fields. It takes the emulator's place, and no file is written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.stats import qmc

from hpc_scdc.api.studies import Posterior
from hpc_scdc.diagnostics.posterior import Findings, describe, warnings
from hpc_scdc.errors import InputError
from hpc_scdc.inference.acceptance import effective_size
from hpc_scdc.inference.calibration import RealRuns
from hpc_scdc.inference.sampler import Sampler, final_stage, posterior_draws
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.io.grid import Grid
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.study import Study
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow import observing

Function = Callable[[dict[str, float], np.random.Generator], ArrayLike]
_FEWEST_RUNS = 20


def calibrate_function(
    function: Function,
    parameters: Mapping[str, tuple[float, float] | Mapping[str, Any]],
    observation: ArrayLike,
    runs: int = 300,
    overrides: Mapping[str, Any] | None = None,
) -> Posterior:
    """The posterior of `function(values, rng)`, which gives one field (y, x) of values from 0 upwards.

    `values` maps each name to a number, and `rng` is for any randomness of the function's own. `parameters`
    gives each prior as `(min, max)`, or as a dict with the keys of `[parameters]`. `observation` is (y, x),
    NaN where unknown. The similarity is first fitted to `runs` calls; the sampler makes some 30 more a
    particle. `overrides` sets study keys, such as `"observation.error"` (by default 5 %) and `"seed"`.
    """
    study, observed, world = _study(parameters, overrides), _checked(observation), World()
    space = ParameterSpace(tuple(Parameter(name, **stated.model_dump()) for name, stated in study.parameters.items()))
    known, grid = np.isfinite(observed), Grid.of_shape(observed.shape)
    source = _Source(function, space, known, devices.claim(world))
    real, failed = _first_runs(source, runs, study.seed)
    error = observing.stated_error(study, grid, None)
    how = observing.observing(study, real, observed, known, error, observing.allows_discrepancy(study), world)
    some = observing.affordable(real, grid, study.seed)
    matcher = SiameseSimilarity(source, some, how, study.siamese, study.seed, world, observed)
    progress = Sampler(matcher, len(space), study.calibration, study.seed, world).run()
    draws = posterior_draws(progress, study.calibration.particles, study.seed)
    evidence = Findings(
        names=space.names,
        draws=draws,
        effective_size=effective_size(final_stage(progress.stages).log_weights),
        ending=str(progress.ending),
        acceptance=len(progress.stages[-1].particles) / progress.stages[-1].proposals,
        non_finite=sum(stage.rejected_non_finite for stage in progress.stages),
        novelty=observing.novelty(study, some, observed, error),
        weight_kept=float(how.weights[observed > 0].mean()),
        design=real.theta,
        failed=failed,
    )
    return Posterior(pd.DataFrame(space.from_unit(draws), columns=space.names), _summary(space, progress, evidence))


@dataclass
class _Source:
    """The function as a `FieldSource`."""

    function: Function
    space: ParameterSpace
    known: np.ndarray
    device: torch.device

    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> torch.Tensor:
        rows = self.space.from_unit(np.repeat(theta, repeats, axis=0)).tolist()
        fields = [self._call(dict(zip(self.space.names, row, strict=True)), rng) for row in rows]
        return torch.from_numpy(np.stack(fields)).to(self.device)

    def _call(self, values: dict[str, float], rng: np.random.Generator) -> np.ndarray:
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
    theta = qmc.LatinHypercube(len(source.space), rng=rng).random(count)
    fields = source.draw(theta, rng).cpu().numpy()
    finite = np.isfinite(fields).all(axis=(1, 2))
    if finite.sum() < _FEWEST_RUNS:
        raise InputError(
            f"only {finite.sum()} of {count} calls of the function gave a finite field. Narrow the ranges to "
            "where it works, or raise `runs`."
        )
    kept = np.flatnonzero(finite)
    return RealRuns(kept, theta[kept], np.arange(len(kept)), fields.__getitem__), theta[~finite]


def _summary(space: ParameterSpace, progress: SamplerState, evidence: Findings) -> dict[str, Any]:
    return {
        "parameters": describe(evidence.draws, space, None),
        "particles": len(evidence.draws),
        "effective_sample_size": evidence.effective_size,
        "converged": progress.ending == "converged",
        "stopped_because": progress.ending,
        "proposals": sum(stage.proposals for stage in progress.stages),
        "warnings": warnings(evidence),
    }
