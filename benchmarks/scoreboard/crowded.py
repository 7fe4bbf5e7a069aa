"""The cases whose runs crowd round the posterior, as waves leave them. Each takes a seed."""

from functools import partial

import numpy as np

from benchmarks.scoreboard.known import design
from benchmarks.scoreboard.scores import against_exact
from benchmarks.scoreboard.studies import Study
from benchmarks.waves.exact import exact
from benchmarks.waves.problems import PROBLEMS


def crowded(name, seed):
    """A hypercube, and then a wide wave and two narrow ones. Of two modes, the second gets a tenth of those runs."""
    problem, right, rng = PROBLEMS[name], exact(name), np.random.default_rng(seed)
    modes = [right[right[:, 0] < 0.45], right[right[:, 0] > 0.45]] if name == "two modes" else [right]
    theta = [design(problem.first, right.shape[1], rng)]
    for number, width in enumerate(np.repeat([3, 0.7, 0.7], problem.later)):
        first, second = rng.choice(modes[-1 if number % 10 == 0 else 0], 2)
        theta.append(1 - np.abs(1 - np.abs(first + width * (first - second))))
    theta = np.vstack(theta).clip(0, 1)
    study = Study(theta, problem.simulate(theta), seed, {"holdout.test": 0})
    return against_exact(study.observe(problem.observed, problem.settings).posterior().draws.to_numpy(), right)


CASES = {
    "crowded series": partial(crowded, "Lotka-Volterra"),
    "crowded modes": partial(crowded, "two modes"),
    "crowded sixteen": partial(crowded, "sixteen"),
    "crowded map": partial(crowded, "ice sheet"),
}
