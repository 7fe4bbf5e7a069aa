"""Where a design's runs crowd, as waves leave them, so that they need not be taken for draws from the prior.

    design density = (1 - sum_k w_k) background + sum_k w_k Gaussian_k

The Gaussians are in the probits of the continuous parameters. The background is uniform, or the prior's stated
marginals.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from hpc_scdc.diagnostics.design import design_ratios, factorial_levels, prior_density
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.stats.mixture import GaussianMixture, component_cost, first_groups

_MOST_CLUSTERS = 3  # Two modes, and a wider wave round them.
_MOST_RUNS = 2000
_EDGE = 1e-3  # A run on a bound has no probit.


@dataclass(frozen=True)
class Clusters:
    prior: Prior
    columns: list[int]
    """The parameters that are neither choices nor factorial."""
    mixture: GaussianMixture
    on_prior: bool
    """Whether the background is the prior."""

    @classmethod
    def find(cls, design: np.ndarray, prior: Prior) -> Self | None:
        """Those of `design` (run, parameter); None unless they explain it better than its marginals do, by the BIC."""
        parameters, rng = prior.space.parameters, np.random.default_rng(0)
        columns = [i for i, p in enumerate(parameters) if not (p.choices or len(factorial_levels(design[:, i])))]
        runs = rng.permutation(design[np.unique(design[:, columns], axis=0, return_index=True)[1]])[:_MOST_RUNS]
        # Rows that share most of their values, as in a Saltelli design, count as one.
        shared = sum((each[:, None] == each for each in runs[:, columns].T), np.zeros((len(runs), len(runs))))
        runs = runs[~np.tril(2 * shared > len(columns), -1).any(axis=1)]
        if len(runs) < 2 * (fewest := 2 * len(columns) + 4):  # With fewer, a Gaussian collapses onto its runs.
            return None
        points = _probits(runs[:, columns])
        reach = KDTree(points).query(points, k=[5])[0][:, 0]
        crowded, found = reach <= np.median(reach), None
        best = np.log(design_ratios(runs, design, prior)[:, columns] + 1e-300).sum(axis=1).mean()
        prior = prior.independent
        for on_prior in {False, bool(prior.stated)}:
            for count in range(1, _MOST_CLUSTERS + 1):
                chances = np.zeros((len(runs), count))
                chances[crowded] = first_groups(points[crowded], count, rng)
                mixture = GaussianMixture.of_groups(points, chances, _background(runs, prior, columns, on_prior))[0]
                trial = cls(prior, columns, mixture, on_prior)
                score = np.log(trial.ratios(runs) + 1e-300).mean() + count * component_cost(*points.shape)
                if score < best and mixture.shares.min() * len(runs) >= fewest:
                    found, best = trial, score
        return found

    def ratios(self, theta: np.ndarray) -> np.ndarray:
        """(row,): the density of the prior's stated marginals over the design's, in the `columns`."""
        return np.exp(_background(theta, self.prior, self.columns, True) - self._log_density(theta))

    def in_background(self, theta: np.ndarray) -> np.ndarray:
        """(run,): whether each is more likely of the background than of a cluster."""
        own = np.log(self.mixture.share_left) + _background(theta, self.prior, self.columns, self.on_prior)
        return np.asarray(own - self._log_density(theta) > np.log(0.5))

    def _log_density(self, theta: np.ndarray) -> np.ndarray:
        background = _background(theta, self.prior, self.columns, self.on_prior)
        return self.mixture.log_density(_probits(theta[:, self.columns]), background)


def _probits(unit: np.ndarray) -> np.ndarray:
    return np.asarray(ndtri(unit.clip(_EDGE, 1 - _EDGE)))


def _background(theta: np.ndarray, prior: Prior, columns: list[int], on_prior: bool) -> np.ndarray:
    """(row,): the log density of the probits."""
    logs = -np.square(_probits(theta[:, columns])).sum(axis=1) / 2
    for place in columns if on_prior else ():
        logs += np.log(prior_density(theta[:, place], prior.marginals[place]) + 1e-300)
    return np.asarray(logs)
