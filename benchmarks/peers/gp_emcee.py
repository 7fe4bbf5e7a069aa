"""scikit-learn's Gaussian processes with `emcee`, as a modeller would write it: `python gp_emcee.py PROBLEM.npz SIZE`.

It imports nothing of ours, so that its time is its own. Each observed quantity has a process for each principal
component, and each forecast one for its last time. The chains run until their effective size is SIZE.
"""

import sys
import warnings

import emcee
import numpy as np
from scipy.special import ndtr
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

VARIANCE, WALKERS, STEPS = 0.999, 64, 200


def fitted(inputs, values):
    kernel = ConstantKernel() * Matern(np.ones(inputs.shape[1]), nu=2.5) + WhiteKernel(1e-2)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs, values)


def log_likelihood_of(inputs, runs, observed, noise):
    """The emulator's variance, and what the components leave out, add to the covariance of the `noise`."""
    pca = PCA(VARIANCE if runs.shape[1] > 1 else 1).fit(runs)
    processes = [fitted(inputs, each) for each in pca.transform(runs).T]
    fixed = noise + np.atleast_2d(np.cov((runs - pca.inverse_transform(pca.transform(runs))).T))
    # The observation tells of the components only through its generalised least squares on them.
    weighted = np.linalg.solve(fixed, pca.components_.T)
    covariance = np.linalg.inv(pca.components_ @ weighted)
    seen = covariance @ weighted.T @ (observed - pca.mean_)

    def log_likelihood(points):
        means, sds = np.transpose([each.predict(points, return_std=True) for each in processes], (1, 2, 0))
        total, gaps = covariance + sds[..., None] ** 2 * np.eye(len(seen)), seen - means
        return -((np.linalg.solve(total, gaps[..., None])[..., 0] * gaps).sum(axis=1) + np.linalg.slogdet(total)[1]) / 2

    return log_likelihood


def main(path, size):
    warnings.simplefilter("ignore")
    given, rng = dict(np.load(path)), np.random.default_rng(0)
    table, owners = given["inputs_by_quantile"], given["owners"]
    names = [key.removeprefix("runs/") for key in given if key.startswith("runs/")]
    parts = [
        log_likelihood_of(*(given[f"{key}/{name}"] for key in ("inputs", "runs", "observed", "noise")))
        for name in names
    ]

    def inputs(normals):
        rows = (ndtr(normals) * len(table)).astype(int).clip(max=len(table) - 1)
        return table[rows[:, owners], np.arange(len(owners))]

    def log_posterior(normals):
        return sum(part(inputs(normals)) for part in parts) - np.square(normals).sum(axis=1) / 2

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
    sampler = emcee.EnsembleSampler(WALKERS, owners.max() + 1, log_posterior, moves=moves, vectorize=True)
    state, effective = rng.standard_normal((WALKERS, sampler.ndim)), 0
    while effective < size:
        state = sampler.run_mcmc(state, STEPS)
        chain = sampler.get_chain(discard=sampler.iteration // 4)
        effective = len(chain) * WALKERS / emcee.autocorr.integrated_time(chain, tol=0).mean()
    draws = rng.permutation(chain.reshape(-1, sampler.ndim))[:1000]
    for key in (key for key in given if key.startswith("forecast/")):
        fitted(given[f"inputs/{key}"], given[key]).predict(inputs(draws), return_std=True)
    np.save(f"{path}.draws.npy", ndtr(draws))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
