"""A problem of one map with a source of its own, as the inference takes it."""

from dataclasses import dataclass

import numpy as np
import torch

from hpc_scdc.inference.calibration import Problem
from hpc_scdc.inference.validation import Validation
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.study.method import CalibrationSettings, ValidationSettings

NAME = "field"


@dataclass
class Source:
    """`simulate(theta, rng)` as a source, whose noise-free values are those for one seed."""

    simulate: object
    is_simulator: bool
    device = torch.device("cpu")

    def only(self, names):
        return self

    def sample(self, theta, rng, repeats=1, runs=None):
        return {NAME: torch.from_numpy(self.simulate(np.repeat(theta, repeats, axis=0), rng))}

    def predict(self, theta, rng, runs=None):
        return {NAME: torch.cat([self.sample(row[None], np.random.default_rng(0))[NAME] for row in theta])}


def problem_of(quantity, source, theta, fields, settings):
    prior = Prior(ParameterSpace(tuple(Parameter(str(i), 0, 1) for i in range(theta.shape[1]))))
    places = np.arange(len(theta))
    runs = JointRuns(places, theta, places, {NAME: fields.__getitem__}, {NAME: np.ones(len(theta), bool)})
    return Problem({NAME: quantity}, source, runs, prior, settings, CalibrationSettings(), 0)


def short_cut(problem, model, particles, example=None, sampler=None):
    """From an observation and a generator to draws, with `sampler`'s network or one trained for an `example`."""
    validation = Validation(problem, {NAME: model}, {}, ValidationSettings(particles=particles))
    posterior = validation.short_cut(sampler or validation.trained("clean", [{NAME: example}], World()))
    return lambda observed, rng: posterior({NAME: observed}, rng)
