"""Kennedy and O'Hagan's calibration, on the PCA+GP emulator: the map is emulation plus discrepancy plus error.

The discrepancy is a Gaussian process with an exponential correlation, whose size and length are summed over a grid.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from benchmarks.peers import gp_mcmc, pca_gp

COMPONENTS, MOST_CELLS = 20, 1200
# In the runs' sds, and in the grid's longer side.
SIZES, LENGTHS = (0, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2, 4), (0.02, 0.08, 0.3)


class GpWithDiscrepancy:
    """From `fields` (run, y, x) on the working scale, as they are and as they would be `observed`."""

    def __init__(self, theta, fields, observed, blocks, training, known):
        flat, self.theta = fields.reshape(len(fields), -1), theta
        cells = np.flatnonzero(known.ravel() & (flat.std(axis=0) > 0))
        self.cells = cells = np.sort(np.random.default_rng(0).permutation(cells)[:MOST_CELLS])
        self.value = value = pca_gp.Components(theta, flat, training, self._kernels(theta, flat, training))
        # The scores of both sets are those of the value, so that the fast predictions can be borrowed.
        self.scores = gp_mcmc.Scores(pca_gp.PcaGp(value, value, 0, {}), len(theta), COMPONENTS, slice(None))
        self.basis, self.mean = value.pca.components_[:COMPONENTS, cells], value.pca.mean_[cells]
        errors = observed.reshape(len(fields), -1)[:, cells] - self.mean
        errors = errors - self.scores.held_out(blocks)[:, :COMPONENTS] @ self.basis
        places = np.column_stack(np.unravel_index(cells, known.shape)) / max(known.shape)
        distances, spread = cdist(places, places), flat[:, cells].var(axis=0).mean()
        # A few hundred runs give a covariance only if it is tapered.
        own = errors.T @ errors / len(errors) * np.exp(-distances / 0.3)
        own += 1e-3 * own.diagonal().mean() * np.eye(len(cells))
        grid = [(0, 1), *((size, length) for size in SIZES[1:] for length in LENGTHS)]
        self.factors = [
            np.linalg.cholesky(own + size**2 * spread * np.exp(-distances / length)) for size, length in grid
        ]
        self.whitened = np.stack([solve_triangular(each, self.basis.T, lower=True) for each in self.factors])

    @staticmethod
    def _kernels(theta, flat, training):
        scores = pca_gp.PCA(min(pca_gp.COMPONENTS, training - 1), random_state=0).fit_transform(flat[:training])
        return np.array([pca_gp.best_kernel(theta[:training], each) for each in scores.T[:COMPONENTS].astype(float)])

    def posterior(self, observed, rng):
        """Draws (draw, parameter), the chain's R-hat, and the chance that there is a discrepancy."""
        gaps = np.stack(
            [solve_triangular(each, observed.ravel()[self.cells] - self.mean, lower=True) for each in self.factors]
        )
        grams, moments = self.whitened.mT @ self.whitened, np.einsum("gck,gc->gk", self.whitened, gaps)
        constants = np.square(gaps).sum(axis=1) / 2 + [np.log(each.diagonal()).sum() for each in self.factors]
        constants[0] -= np.log(len(constants) - 1)  # No discrepancy is as likely as any.

        def logs(theta):
            scores = self.scores.predict(theta)[:, :COMPONENTS]
            return moments @ scores.T - (scores @ grams * scores).sum(axis=2) / 2 - constants[:, None]

        def misfit(theta):
            return -logsumexp(logs(theta[0]), axis=0)[None]

        pool, steps = rng.random((1, gp_mcmc.POOL, self.theta.shape[1])), gp_mcmc.STEPS
        walkers = pool[:, rng.permutation(np.argsort(misfit(pool)[0])[: gp_mcmc.WALKERS])]
        while True:
            chains = gp_mcmc.differential_evolution(misfit, walkers, steps := 2 * steps, rng)
            if (r_hat := gp_mcmc.r_hat(chains)[0]) < gp_mcmc.MOST_R_HAT or steps >= 8000:
                break
        draws = chains[0, :: chains.shape[1] // 25].reshape(-1, pool.shape[2])
        each = logs(draws)
        return draws, r_hat, 1 - np.exp(each[0] - logsumexp(each, axis=0)).mean()

    def forecaster(self, outcome):
        """From draws to those of `outcome` (run,), with the process's own error."""
        kernel = pca_gp.kernel(self.theta.shape[1]).clone_with_theta(pca_gp.best_kernel(self.theta, outcome))
        process = pca_gp.GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(self.theta, outcome)
        return lambda draws, rng: rng.normal(*process.predict(draws, return_std=True))
