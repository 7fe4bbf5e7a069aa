"""Other tools that choose their own runs. Each gives draws for a budget of runs, under each of its settings."""

import numpy as np
from scipy.special import ndtr


def es_mda(problem, seed, runs):
    """Emerick and Reynolds (2013), in probits. Its members are few, so a Gaussian fitted to them is offered too."""
    from iterative_ensemble_smoother import ESMDA

    rng = np.random.default_rng(seed)
    for assimilations in (2, 4, 8):
        members = rng.standard_normal((len(problem.truth), runs // assimilations))
        residuals = problem.residuals(ndtr(members.T)).T
        smoother = ESMDA(np.ones(len(residuals)), np.zeros(len(residuals)), assimilations, rng)
        for step in range(assimilations):
            smoother.prepare_assimilation(Y=problem.residuals(ndtr(members.T)).T if step else residuals)
            members = smoother.assimilate_batch(X=members)
        yield ndtr(members.T)
        yield ndtr(rng.multivariate_normal(members.mean(axis=1), np.cov(members), 1000))


def vbmc(problem, seed, runs):
    """Acerbi (2018), from the middle of the prior. It makes one run at a time, and takes up to ten parameters."""
    from pyvbmc import VBMC

    if (count := len(problem.truth)) > 10:
        return
    np.random.seed(seed)  # noqa: NPY002
    start, *bounds = (np.full((1, count), each) for each in (0.5, 0.0, 1.0, 0.1, 0.9))
    options = {"max_fun_evals": runs, "min_fun_evals": runs, "display": "off"}
    fitted = VBMC(lambda theta: problem.log_likelihood(np.atleast_2d(theta))[0], start, *bounds, options).optimize()
    yield fitted[0].sample(1000)[0]
