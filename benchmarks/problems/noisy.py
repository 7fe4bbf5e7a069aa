"""Simulators whose own noise grows with their output, and whose likelihood is known."""

import numpy as np
from scipy import stats
from scipy.special import softmax


class Epidemic:
    """The SIR task of Lueckmann et al. (2021): of 1,000 people tested at ten times, how many are infected.

    The two parameters are the quantiles of its log-normal priors on the rates of contact and of recovery.
    """

    parameters, times = 2, np.arange(0.0, 160, 17)

    def mean(self, theta):
        """The infected share (row, time), by the midpoint rule."""
        scores = stats.norm.ppf(0.001 + 0.998 * theta)
        contact, recovery = 0.4 * np.exp(0.5 * scores[:, 0]), np.exp(0.2 * scores[:, 1]) / 8

        def rates(state):
            infections = contact * state[0] * state[1]
            return np.array([-infections, infections - recovery * state[1]])

        state, infected = np.outer([1, 1e-6], np.ones(len(theta))), []
        for step in range(4 * 153 + 1):
            infected += [state[1]] if step % (4 * 17) == 0 else []
            state = state + rates(state + rates(state) / 8) / 4
        return np.transpose(infected).clip(1e-12, 1)

    def run(self, theta, rng):
        return rng.binomial(1000, self.mean(theta)).astype(float)

    def log_likelihood(self, theta, observed):
        return stats.binom.logpmf(observed, 1000, self.mean(theta)).sum(axis=1)


class Growth:
    """Logistic growth from a start, at a rate, to a ceiling. Each of 30 readings is off by a tenth of itself."""

    parameters, times = 3, np.arange(30.0)

    def mean(self, theta):
        start, rate, ceiling = 5 ** theta[:, :1], 0.15 + 0.25 * theta[:, 1:2], 40 * 5 ** theta[:, 2:]
        return ceiling / (1 + (ceiling / start - 1) * np.exp(-rate * self.times))

    def run(self, theta, rng):
        return self.mean(theta) * (1 + 0.1 * rng.standard_normal((len(theta), len(self.times))))

    def log_likelihood(self, theta, observed):
        return stats.norm.logpdf(observed, mean := self.mean(theta), 0.1 * mean).sum(axis=1)


def exact(log_likelihood, parameters, rng, points=40_000):
    """Draws (draw, parameter) under a uniform prior, by importance sampling from a box that closes in on them."""
    low, high = np.zeros(parameters), np.ones(parameters)
    for _ in range(3):
        theta = rng.uniform(low, high, (points, parameters))
        logs = log_likelihood(theta)
        near, cell = theta[logs > logs.max() - 15], (high - low) * points ** (-1 / parameters)
        low, high = (near.min(axis=0) - 2 * cell).clip(0, 1), (near.max(axis=0) + 2 * cell).clip(0, 1)
    return theta[rng.choice(points, 4000, p=softmax(logs))]
