"""A small model, and its posteriors by quasi-Monte Carlo. Nothing here comes from the package."""

import numpy as np
from scipy import stats

PARAMETERS = {
    "a": {"min": 0, "max": 4, "prior": {"distribution": "norm", "loc": 2, "scale": 1}},
    "b": {"min": 0, "max": 2},
    "c": {"min": 1, "max": 100, "scale": "log"},
}
CORRELATIONS = [["a", "b", 0.7], ["b", "c", -0.5]]
CONSTRAINTS = ["a < 2 * b", "2 < b * c < 30"]
ERRORS = {"loss": 0.1, "speed": 0.04}
_OWN = stats.truncnorm(-2, 2, 2, 1)
_MARGIN = 0.03  # Three times the points' spacing.


def model(a, b, c):
    """`loss` alone leaves a curved sheet, and `speed` alone two modes in b."""
    return {"loss": a + 0.5 * b**2 + 0.5 * np.log10(c), "speed": (b - 1) ** 2 * (1 + a / 4)}


def physical(unit):
    """a, b and c, from their places in their ranges."""
    return 4 * unit[0], 2 * unit[1], 100 ** unit[2]


def copula(a, b, c):
    scores = stats.norm.ppf(np.column_stack([_OWN.cdf(a), b / 2, np.log10(c) / 2]).clip(1e-12, 1 - 1e-12))
    joint = stats.multivariate_normal(cov=[[1, 0.7, 0], [0.7, 1, -0.5], [0, -0.5, 1]])
    return joint.pdf(scores) / stats.norm.pdf(scores).prod(axis=1)


def allowed(a, b, c):
    return (a < 2 * b) & (b * c > 2) & (b * c < 30)


def weighted(observed, ties=(), power=20):
    """Points (a, b, c) and their weights under the posterior. A first pass finds the box that holds it."""
    low, high = np.zeros(3), np.ones(3)
    for _ in range(2):
        unit = low + (high - low) * stats.qmc.Sobol(3, rng=0).random_base2(power)
        points = physical(unit.T)
        factors = [stats.norm.pdf(value, model(*points)[name], ERRORS[name]) for name, value in observed.items()]
        weights = np.prod([_OWN.pdf(points[0]), *factors, *(each(*points) for each in ties)], axis=0)
        held = unit[weights > 1e-6 * weights.max()]
        low, high = (held.min(axis=0) - _MARGIN).clip(0, 1), (held.max(axis=0) + _MARGIN).clip(0, 1)
    return np.array(points), weights / weights.sum()


def observe(rng):
    """With noise, at a truth that every one of the priors could have given."""
    points, weights = weighted({}, [copula, allowed], 16)
    truth = rng.choice(points.T, p=weights)
    return {name: float(each + rng.normal(0, ERRORS[name])) for name, each in model(*truth).items()}


def distance(draws, points, weights):
    """The largest Kolmogorov distance of a table of `draws` from weighted `points`, over a, b, c and both outputs.

    The outputs show a joint shape that is wrong, where each parameter alone might look right.
    """
    found, exact = ([*each, *model(*each).values()] for each in (draws[["a", "b", "c"]].to_numpy().T, points))
    distances = []
    for own, values in zip(found, exact, strict=True):
        order = np.argsort(values)
        distances.append(stats.kstest(np.interp(own, values[order], weights[order].cumsum()), "uniform").statistic)
    return float(max(distances))
