"""A level plus a Gaussian bump for each of some responses to the parameters, observed with independent errors.

So the likelihood is known, and the exact posterior is the prior's draws weighted by it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import softmax

SHAPE = (12, 10)


def bumps(count, shape=SHAPE):
    """(response, cell), of height 300, on an even lattice."""
    y, x = np.indices(shape).reshape(2, 1, -1)
    columns = int(np.ceil(np.sqrt(count * shape[1] / shape[0])))
    row, column = np.divmod(np.arange(count), columns)
    rows = row.max() + 1
    gaps = ((y + 0.5) / shape[0] * rows - row[:, None] - 0.5) ** 2 + (
        (x + 0.5) / shape[1] * columns - column[:, None] - 0.5
    ) ** 2
    return 300 * np.exp(-2 * gaps)


@dataclass(frozen=True)
class Case:
    truth: tuple
    respond: Callable = lambda theta: theta
    """From (row, parameter) to (row, response)."""
    error: float = 20.0
    shape: tuple = SHAPE

    @property
    def names(self):
        return [f"p{i}" for i in range(len(self.truth))]

    def fields(self, theta):
        response = self.respond(np.atleast_2d(np.asarray(theta, float)))
        return (1500 + response @ bumps(response.shape[1], self.shape)).reshape(-1, *self.shape)

    def observe(self, rng):
        return self.fields(self.truth)[0] + self.error * rng.standard_normal(self.shape)

    def log_likelihood(self, theta, observed):
        response = self.respond(theta)
        patterns = bumps(response.shape[1], self.shape) / self.error
        return (
            response @ (patterns @ (observed.ravel() - 1500) / self.error)
            - (response @ (patterns @ patterns.T) * response).sum(axis=1) / 2
        )

    def exact(self, observed, rng, count=4000):
        """Draws (draw, parameter). Each parameter in turn is drawn from its conditional, on a fine grid."""
        if len(self.truth) <= 2:
            axis = (np.arange(1500) + 0.5) / 1500
            points = np.stack(np.meshgrid(*[axis] * len(self.truth)), axis=-1).reshape(-1, len(self.truth))
            return points[rng.choice(len(points), count, p=softmax(self.log_likelihood(points, observed)))]
        # More than two parameters act linearly, so the conditionals are truncated normals, and Gibbs mixes well.
        patterns = bumps(len(self.truth), self.shape) / self.error
        precision, pull = patterns @ patterns.T, patterns @ (observed.ravel() - 1500) / self.error
        theta = np.full((count, len(self.truth)), 0.5)
        for i in np.tile(np.arange(len(self.truth)), 40):
            sd, mean = precision[i, i] ** -0.5, theta[:, i] + (pull[i] - theta @ precision[i]) / precision[i, i]
            theta[:, i] = stats.truncnorm.ppf(rng.random(count), -mean / sd, (1 - mean) / sd, mean, sd)
        return theta


MIDDLE = (0.4, 0.6, 0.3, 0.7, 0.5, 0.45, 0.65, 0.35)
CASES = {
    "inside": Case(MIDDLE),
    "one bound": Case((1.2, *MIDDLE[1:]), error=35),
    "one bound, far": Case((1.2, *MIDDLE[1:])),
    "two bounds": Case((1.1, -0.08, *MIDDLE[2:])),
    "curved ridge": Case((0.3, 0.4), lambda t: t[:, 1:] - 3 * (t[:, :1] - 0.5) ** 2, error=40),
    "skewed": Case((0.55, 0.5), lambda t: np.column_stack([np.exp(-6 * t[:, 0]), t[:, 1]]), error=30),
    # The slope is 1 left of the fold and 3 right of it, so the left mode has three times the mass.
    "two modes": Case(
        (0.2, 0.5), lambda t: np.column_stack([np.maximum(0.6 - t[:, 0], 3 * (t[:, 0] - 0.6)), t[:, 1]]), error=30
    ),
    "thirty, tight": Case(tuple(np.linspace(0.2, 0.8, 30)), error=1, shape=(24, 20)),
}
