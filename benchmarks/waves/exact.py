"""Posteriors from the simulators themselves. They share no code with the package."""

from pathlib import Path

import numpy as np
from scipy import interpolate, special, stats

from benchmarks.waves.problems import PROBLEMS

FOLDER = Path(__file__).parents[2] / "out" / "waves"
_DRAWS = 4000


def exact(name):
    """Draws (draw, parameter), which are kept once they are made."""
    if not (path := FOLDER / f"{name}.npy").exists():
        problem, rng = PROBLEMS[name], np.random.default_rng(0)
        FOLDER.mkdir(parents=True, exist_ok=True)
        if problem.cheap:
            np.save(path, _tempered(problem.log_likelihood, len(problem.truth), rng, 3 * _DRAWS)[:_DRAWS])
        else:
            np.save(path, _importance(problem, rng))
    return np.load(path)


def _tempered(log_likelihood, parameters, rng, count):
    """Sequential Monte Carlo with differential evolution's moves (ter Braak 2006), some of which jump between modes."""
    theta, power = rng.random((count, parameters)), 0.0
    logs = log_likelihood(theta)
    while power < 1:
        rises = (1 - power) * 0.8 ** np.arange(200)
        rise = next(each for each in rises if np.square(special.softmax(each * logs)).sum() < 1.5 / count)
        kept, power = rng.choice(count, count, p=special.softmax(rise * logs)), power + rise
        theta, logs = theta[kept], logs[kept]
        for _ in range(25 if power < 1 else 300):
            steps = rng.choice([0.03, 0.1, 0.3, 1], (count, 1))
            proposed = theta + steps * (rng.permutation(theta) - rng.permutation(theta))
            inside = ((proposed > 0) & (proposed < 1)).all(axis=1)
            new = log_likelihood(proposed.clip(0, 1))
            taken = inside & (power * (new - logs) > -rng.exponential(size=count))
            theta[taken], logs[taken] = proposed[taken], new[taken]
    return theta


def _importance(problem, rng, runs=400):
    """Importance sampling with the simulator. The proposal is the posterior of a spline through earlier runs.

    Those close in by rounds, each from the last spline's posterior with twice the noise.
    """
    theta, residuals = np.empty((0, len(problem.truth))), []
    new = stats.qmc.LatinHypercube(len(problem.truth), rng=rng).random(runs)
    for power in (0.05, 0.25, 0.25, 1):
        theta, residuals = np.vstack([theta, new]), [*residuals, problem.residuals(new)]
        spline = interpolate.RBFInterpolator(theta, np.vstack(residuals), kernel="quintic", degree=3, smoothing=1e-9)

        def log_likelihood(points, spline=spline, power=power):
            return -power * np.square(spline(points)).sum(axis=1) / 2

        new = _tempered(log_likelihood, theta.shape[1], rng, runs * (3 if power == 1 else 1))
    weights = special.softmax(problem.log_likelihood(new) - log_likelihood(new))
    print(f"The exact posterior is worth {1 / np.square(weights).sum():.0f} of {len(new)} runs.", flush=True)
    return new[rng.choice(len(new), _DRAWS, p=weights)]
