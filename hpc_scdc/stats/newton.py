"""Newton's method within bounds, for a negative log likelihood of a few logarithms that is dear to evaluate."""

from collections.abc import Callable, Sequence

import numpy as np

Local = tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]
"""A value in nats, and what gives the gradient and a positive semi-definite curvature there, if they are needed."""

_EVALUATIONS = 30
_TOLERANCE = 0.1  # In nats. To move one parameter by its standard error costs 0.5.
_REACH = 4.0  # Of a step, in the logarithms.


def newton(
    cost: Callable[[np.ndarray], Local], starts: Sequence[np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A minimum of `cost` between `low` and `high`, sought from the best of the `starts`.

    The curvature is damped as Levenberg's is, by the gradient over the reach. So a parameter that has almost no effect
    moves by no more than the reach, which shrinks after a step that fails.
    """
    (value, derivatives), point = min(((cost(each), each) for each in starts), key=lambda each: each[0][0])
    (gradient, curvature), reach = derivatives(), _REACH
    for _ in range(_EVALUATIONS):
        free = np.where(gradient > 0, point > low, point < high)
        step, damped = np.zeros_like(point), curvature + np.diag((np.abs(gradient) + 1e-2) / reach)
        step[free] = -np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
        trial = (point + step.clip(-reach, reach)).clip(low, high)
        found, derivatives = cost(trial)
        if -gradient @ step / 2 < _TOLERANCE:
            return trial if found < value else point
        if found < value:
            point, value, (gradient, curvature), reach = trial, found, derivatives(), min(2 * reach, _REACH)
        else:
            reach /= 4
    return point
