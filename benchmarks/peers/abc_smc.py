"""Approximate Bayesian computation with regression adjustment: by `pyabc`, or on a table of runs."""

import logging
import tempfile

import numpy as np
from sklearn.linear_model import RidgeCV

PARTICLES, DRAWS = 200, 500
SHARES = (0.25, 0.5, 1.0)


def adjusted(theta, features, weights, observed, rng):
    """Draws moved along a weighted ridge regression to the observed features, and held within the prior."""
    scale = features.std(axis=0)
    line = RidgeCV(np.geomspace(1e-3, 1e3, 7), alpha_per_target=True).fit(
        features / scale, theta, weights / weights.mean()
    )
    moved = theta + (observed - features) / scale @ line.coef_.T
    return moved[rng.choice(len(theta), DRAWS, p=weights / weights.sum())].clip(0, 1)


def on_table(theta, features, targets):
    """Draws (target, draw, parameter). The share of the runs that is accepted is tuned on a tenth of them."""
    rng, scale = np.random.default_rng(0), features.std(axis=0)

    def draws(observed, share, rows):
        distances = np.square((features[rows] - observed) / scale).sum(axis=1)
        weights = (1 - distances / np.quantile(distances, share)).clip(min=1e-9)
        return adjusted(theta[rows], features[rows], weights, observed, rng)

    def error(share):
        tuning = np.arange(0, len(theta), 10)
        means = np.stack([draws(features[run], share, np.arange(len(theta)) != run).mean(axis=0) for run in tuning])
        return np.sqrt(np.square(means - theta[tuning]).mean(axis=0)).mean()

    share = min(SHARES, key=error)
    return np.stack([draws(each, share, slice(None)) for each in targets])


def posterior(observed, simulate, parameters, rng, fields):
    """Draws (draw, parameter) by ABC-SMC with an adaptive distance; `simulate` gives a point's features."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(rng.integers(2**31))  # noqa: NPY002 (pyabc draws from the global generator)
    names = [f"p{i:02}" for i in range(parameters)]
    prior = pyabc.Distribution(**{name: pyabc.RV("uniform", 0, 1) for name in names})

    def model(values):
        return {"features": simulate(np.array([values[name] for name in names]))}

    smc = pyabc.ABCSMC(model, prior, pyabc.AdaptivePNormDistance(p=2), PARTICLES, sampler=pyabc.SingleCoreSampler())
    with tempfile.TemporaryDirectory() as folder:
        smc.new(f"sqlite:///{folder}/history.db", {"features": observed})
        particles = smc.run(max_total_nr_simulations=fields).get_population().particles
    theta = np.array([[each.parameter[name] for name in names] for each in particles])
    features, weights = (
        np.stack([each.sum_stat["features"] for each in particles]),
        np.array([each.weight for each in particles]),
    )
    return adjusted(theta, features, weights, observed, rng)
