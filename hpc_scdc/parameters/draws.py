"""An earlier posterior's draws, and a smooth density for them.

    p(theta) = mixture(some columns) x prod ridge(a further column | those before it)

An observation often fixes one combination of many parameters, each of which stays wide. In the probits such a sheet
is curved in every direction, and no mixture could follow it. So that column is fitted as a `Ridge` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpc_scdc.parameters.ridges import FORMS, Ridge, monomials
from hpc_scdc.parameters.rosenblatt import JointDensity, normal_scores
from hpc_scdc.parameters.smoothing import cost, regression, smoothed
from hpc_scdc.parameters.space import Parameter, ParameterSpace

_MOST_DRAWS = 5000  # Their Monte Carlo error is a seventieth of a standard deviation.
_EDGE = 1e-7  # A draw on a bound has no probit.
_DRAWS_A_TERM = 10  # With fewer, a regression's residuals are a tenth too small.
_WORTH_A_RIDGE = 0.02  # In nats a draw. A Gaussian that is 15 % too wide loses as much.
_CUT_ROUNDS, _CUT_POINTS = 8, 2**13
_THINNEST = 1e-6  # Of a ridge, in the unit cube: a column may be an exact function of the others.


@dataclass(frozen=True)
class Draws:
    parameters: tuple[Parameter, ...]
    unit: np.ndarray = field(repr=False, compare=False)
    """(draw, parameter), equally weighted, in the unit cube."""
    source: str
    """The file, as the study names it."""
    digest: str
    ignored: tuple[str, ...] = ()
    """The file's columns that are no parameters."""

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @cached_property
    def density(self) -> JointDensity:
        unit = np.random.default_rng(0).permutation(self.unit)[:_MOST_DRAWS].clip(_EDGE, 1 - _EDGE)
        # A sampler's draws repeat, and a repeat is no further evidence of a shape.
        distinct, counts = np.unique(unit, axis=0, return_counts=True)
        weights = counts / counts.sum()
        worth = len(unit) if all(each.choices for each in self.parameters) else 1 / float(weights @ weights)
        given = (self.parameters, distinct, weights, worth)
        found = _with_ridges(*given, *smoothed(*given))
        return _allowing_for_cut(found, unit[:, [self.names.index(name) for name in found.names]])

    def decision(self) -> dict[str, str]:
        count, ridges = len(self.density.gaussians.shares), self.density.names[self.density.mixed :]
        return {
            "subject": "the prior's draws",
            "choice": f"{', '.join(self.names)} follow {self.source} in place of any prior of their own",
            "evidence": f"{len(self.unit)} draws, smoothed by a mixture of {count} Gaussian{'s' * (count > 1)}"
            + (f", with {', '.join(ridges)} on a ridge through the others" if ridges else "")
            + (f"; left out, as no parameters: {', '.join(self.ignored)}" if self.ignored else ""),
        }


def _with_ridges(
    parameters: Sequence[Parameter],
    unit: np.ndarray,
    weights: np.ndarray,
    worth: float,
    mixture: JointDensity,
    score: float,
) -> JointDensity:
    """The `mixture` of all columns, unless its `score` is bettered by a ridge for one and a mixture of the rest."""

    def ridge(place: int, others: list[int], form: int) -> tuple[Ridge, float]:
        space = ParameterSpace(tuple(parameters[i] for i in others))
        if (terms := monomials(space.inputs(unit[:, others]), form)).shape[1] * _DRAWS_A_TERM > worth and form:
            return ridge(place, others, form - 1)
        coefficients, noise = regression(terms, unit[:, [place]], weights)
        sd = max(float(np.sqrt(weights @ noise[:, 0] ** 2 * worth / max(worth - len(coefficients), 1))), _THINNEST)
        found = Ridge(space, form, coefficients[:, 0], sd)
        fit = weights @ found.log_density(unit[:, others], unit[:, place])
        return found, float(fit) - cost(len(coefficients) + 1, worth)

    def explained(place: int) -> float:
        spread = weights @ np.square(unit[:, place] - weights @ unit[:, place])
        return float(spread / ridge(place, [i for i in every if i != place], 1)[0].sd ** 2)

    every = list(range(len(parameters)))
    if len(every) < 2 or not (continuous := [i for i in every if not parameters[i].choices]):
        return mixture
    others = [*every[: (place := max(continuous, key=explained))], *every[place + 1 :]]
    found, gain = max((ridge(place, others, form) for form in FORMS), key=lambda each: each[1])
    rest = ([parameters[i] for i in others], unit[:, others], weights, worth)
    fewer, their_score = smoothed(*rest)
    if their_score + gain < score + _WORTH_A_RIDGE:
        return mixture
    inner = _with_ridges(*rest, fewer, their_score)
    return replace(inner, names=(*inner.names, parameters[place].name), ridges=(*inner.ridges, found))


def _allowing_for_cut(density: JointDensity, unit: np.ndarray) -> JointDensity:
    """With its mixture stretched, so that what the ridges leave of it has the means and covariance of the draws.

    The draws lie only where the ridges are in range. A mixture that is fitted to them and then cut there is too narrow.
    """
    columns = slice(len(density.chances), density.mixed)
    if not density.ridges or not (wanted := normal_scores(unit[:, columns])).size:
        return density
    from scipy.stats import qmc

    def root(scores: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(np.atleast_2d(np.cov(scores.T)) + np.diag(1e-9 * scores.var(axis=0)))

    points = qmc.Sobol(unit.shape[1], rng=0).random(_CUT_POINTS)
    for _ in range(_CUT_ROUNDS):
        if (kept := density.in_range(drawn := density.from_independent(points))).mean() > 0.99:
            break
        found, own = normal_scores(drawn[kept, columns]), density.gaussians
        stretch = root(wanted) @ np.linalg.inv(root(found))
        means = (own.means - found.mean(axis=0)) @ stretch.T + wanted.mean(axis=0)
        density = replace(density, gaussians=replace(own, means=means, factors=stretch @ own.factors))
    return density
