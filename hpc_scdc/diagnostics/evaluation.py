"""The emulator on runs that it never saw, beside two baselines: the nearest run, and the mean of all."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.errors import ScdcError
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.workers import DRAWS_AT_ONCE

# Enough for a picture of where a parameter acts.
_EFFECT_POINTS, _DEAR_EFFECT_POINTS = 16, 2


@dataclass(frozen=True)
class Evaluation:
    model: Source
    space: ParameterSpace
    quantity: Quantity
    trained: RealRuns
    baseline: Arrays
    draws: int
    seed: int
    dear: bool = False
    """Whether each draw costs a whole DDIM run."""

    def score(self, test: RealRuns, number: int) -> Arrays:
        run, theta = test.indices[number], test.theta[number]
        gaps = self.space.inputs(self.trained.theta) - self.space.inputs(theta)
        nearest = self.trained.indices[np.square(gaps).sum(axis=1).argmin()]
        rng = generator(self.seed, Purpose.EVALUATION, 0, run)
        sizes = map(len, in_pieces(np.arange(self.draws), DRAWS_AT_ONCE))
        draws = np.concatenate([self.model.sample(theta[None], rng, size).cpu().numpy() for size in sizes])
        if not np.isfinite(draws).all():
            raise ScdcError("the emulator's fields are not finite. Train it again.")
        truth, neighbour = map(np.asarray, self.trained.read(np.array([run, nearest])))
        return self.quantity.scores(draws, truth, neighbour, self.baseline)

    def effect(self, place: int) -> Arrays:
        """The mean absolute change as one parameter goes from 10 % to 90 % of its range, or between two labels."""
        points = _DEAR_EFFECT_POINTS if self.dear else _EFFECT_POINTS
        theta, ends = generator(self.seed, Purpose.EVALUATION, 1).random((points, len(self.space))), []
        parameter = self.space.parameters[place]
        for value in parameter.to_unit(np.arange(len(parameter.choices))) if parameter.choices else (0.1, 0.9):
            theta[:, place] = value
            fields = self.model.predict(theta, generator(self.seed, Purpose.EVALUATION, 2))
            ends.append(self.quantity.working(fields.cpu().numpy()))
        changes = [np.abs(second - first).mean(axis=0, keepdims=True) for first, second in combinations(ends, 2)]
        return {"effect": np.mean(changes, axis=0)}
