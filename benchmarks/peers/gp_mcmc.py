"""MCMC on the PCA+GP emulator, with a Gaussian likelihood for the scores of the value and of the mask."""

from functools import partial

import numpy as np
import torch
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist
from sklearn.covariance import oas

COUNTS = (8, 20, 48)
WALKERS, STEPS, POOL = 24, 500, 3000
MOST_R_HAT, MOST_STEPS = 1.1, 32_000
TUNING_TARGETS = 16
ROWS_IN_CACHE = 200


class Scores:
    """The first `count` scores of both sets, from the first `runs` runs, seen through `known` cells."""

    def __init__(self, peer, runs, count, known):
        self.parts, self.known = (peer.value, peer.mask), known
        for part in self.parts:
            part.condition(runs, count)
        self.processes = [process for part in self.parts for process in part.processes]
        self.bases = [part.pca.components_[:count, known] for part in self.parts]
        self.real = np.concatenate([part.scores[:runs, :count] for part in self.parts], axis=1)
        self.mixing = torch.block_diag(*(torch.from_numpy(basis @ basis.T) for basis in self.bases)).numpy()
        logs = np.stack([process.kernel_.theta for process in self.processes])
        weights = np.stack([process.alpha_ for process in self.processes]) * np.exp(logs[:, :1])
        self.weights = torch.from_numpy(weights * self.real.std(axis=0)[:, None]).float()
        # Squared distances as one product: (theta^2, theta, 1) times these.
        squares, points = 5 / np.exp(2 * logs[:, :, None])[:, 1:-1], peer.value.theta[:runs].T - 0.5
        ends = (squares * points**2).sum(axis=1, keepdims=True)
        self.terms = torch.from_numpy(np.concatenate([squares + 0 * points, -2 * squares * points, ends], 1)).float()
        self.parameters = len(points)

    def of_fields(self, fields):
        maps = (fields, fields > 0)
        pairs = zip(maps, self.parts, self.bases, strict=True)
        return np.concatenate([(m - part.pca.mean_[self.known]) @ basis.T for m, part, basis in pairs], axis=1)

    def predict(self, theta):
        """The processes' means, without scikit-learn's cost for each call."""
        powers = np.concatenate([(theta - 0.5) ** 2, theta - 0.5, np.ones((len(theta), 1))], axis=1)
        rows = []
        for some in torch.from_numpy(powers).float().split(ROWS_IN_CACHE):
            means = []
            for terms, weights in zip(self.terms, self.weights, strict=True):
                squares = (some @ terms).clamp_(min=0)
                gaps = squares.sqrt()
                means.append(squares.div_(3).add_(gaps).add_(1).mul_(gaps.neg_().exp_()) @ weights)
            rows.append(torch.stack(means, 1))
        return (torch.cat(rows).numpy() + self.real.mean(axis=0)) @ self.mixing

    def held_out(self, blocks):
        """Each run's scores as predicted without its block."""
        inverses = np.stack([cho_solve((p.L_, True), np.eye(len(blocks))) for p in self.processes])
        weights, errors = np.stack([p.alpha_ for p in self.processes]), np.empty_like(self.real)
        for block in np.unique(blocks):
            runs = np.flatnonzero(blocks == block)
            errors[runs] = np.linalg.solve(inverses[:, runs[:, None], runs], weights[:, runs, None])[..., 0].T
        return (self.real - errors * self.real.std(axis=0)) @ self.mixing


def differential_evolution(misfit, walkers, steps, rng):
    """Ter Braak's sampler for all targets at once. The second half, (target, step, walker, parameter)."""
    current, chain, half, size = misfit(walkers), [], walkers.shape[1] // 2, 1.0
    for step in range(steps):
        for moving, others in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
            partners = walkers[:, others][:, rng.permutation(half)]
            jumps = size * 2.38 / (2 * walkers.shape[2]) ** 0.5 * (partners - np.roll(partners, 1, axis=1))
            proposed = walkers[:, moving] + jumps + 1e-4 * rng.standard_normal(jumps.shape)
            # Wrapping keeps the proposal symmetric, and inside the prior.
            proposed %= 1
            candidate = misfit(proposed)
            taken = candidate - current[:, moving] < rng.exponential(size=candidate.shape)
            walkers[:, moving][taken], current[:, moving][taken] = proposed[taken], candidate[taken]
            if step < steps // 2:
                size = size * np.exp(0.2 * (taken.mean(axis=1)[:, None, None] - 0.25))
        if step < steps // 2 and step % 50 == 49:
            rescue(walkers, current, rng)
        chain.append(walkers.copy())
    return np.stack(chain[steps // 2 :], axis=1)


def rescue(walkers, misfits, rng):
    """During burn-in, a walker stuck where there is next to no mass starts again from another."""
    for own, costs in zip(walkers, misfits, strict=True):
        stuck = costs > np.median(costs) + walkers.shape[2]
        others = rng.choice(np.flatnonzero(~stuck), stuck.sum())
        own[stuck], costs[stuck] = own[others], costs[others]


def r_hat(chains):
    """(target,): the largest split R-hat over the parameters, with each walker as a chain."""
    halves = np.concatenate(np.split(chains, 2, axis=1), axis=2)
    within = halves.var(axis=1, ddof=1).mean(axis=1)
    return np.sqrt(1 - 1 / halves.shape[1] + halves.mean(axis=1).var(axis=1, ddof=1) / within).max(axis=1)


def sample(scores, blocks, observed, targets, temperature, rng, most_steps=STEPS):
    errors = scores.of_fields(observed) - scores.held_out(blocks)
    sd = errors.std(axis=0) + 1e-12
    whiten = np.linalg.inv(np.linalg.cholesky(temperature * oas(errors / sd)[0])).T / sd[:, None]
    wanted = (scores.of_fields(targets) - errors.mean(axis=0)) @ whiten

    def misfit(theta, which=slice(None)):
        predicted = scores.predict(theta.reshape(-1, theta.shape[2])) @ whiten
        return np.square(predicted.reshape(*theta.shape[:2], -1) - wanted[which, None]).sum(axis=2) / 2

    pool = rng.random((POOL, scores.parameters))
    nearest = cdist(wanted, scores.predict(pool) @ whiten).argsort(axis=1)[:, :WALKERS]
    chains = differential_evolution(misfit, pool[rng.permuted(nearest, axis=1)], STEPS, rng)
    steps, r_hats, ends = STEPS, r_hat(chains), chains[:, -1].copy()
    draws = chains[:, :: chains.shape[1] // 50].copy()
    while (which := r_hats > MOST_R_HAT).any() and (steps := 2 * steps) <= most_steps:
        chains = differential_evolution(partial(misfit, which=which), ends[which], steps, rng)
        r_hats[which], ends[which], draws[which] = r_hat(chains), chains[:, -1], chains[:, :: chains.shape[1] // 50]
    if most_steps > STEPS:
        print(f"gp-mcmc: each target's largest split R-hat: {np.sort(r_hats).round(2)}", flush=True)
    return draws.reshape(len(targets), -1, pool.shape[1])


def posteriors(peer, training, blocks, known, observed, targets, rng):
    """Draws (target, draw, parameter). `observed` (run, known cell) are the peer's runs as targets look.

    Runs after the first `training` choose the number of components, and how far to flatten the likelihood.
    """
    tuning = slice(training, training + TUNING_TARGETS)
    trials = []
    for count in COUNTS:
        scores = Scores(peer, training, count, known)
        draws = sample(scores, blocks[:training], observed[:training], observed[tuning], 1, rng)
        squares = np.square(draws.mean(axis=1) - peer.value.theta[tuning])
        trials.append((np.sqrt(squares.mean(axis=0)).mean(), count, (squares / draws.var(axis=1)).mean()))
    _, count, overconfidence = min(trials)
    scores = Scores(peer, len(blocks), count, known)
    return sample(scores, blocks, observed, targets, max(overconfidence, 1), rng, MOST_STEPS)
