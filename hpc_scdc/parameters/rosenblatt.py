"""A joint density of some parameters, and the map that carries independent quantiles to it (Rosenblatt 1952).

    p(labels, z) = sum_k w_k N(z; m_k, L_k L_k') prod_c chance_kc(label_c)

z are normal scores: the probits of the continuous parameters' own quantiles. Further columns may each lie on a `Ridge`
through those before. The map takes the columns in turn, and gives each the quantile of its distribution given the
earlier ones. So a sampler of the cube samples this density, and needs to know nothing of it. With one component and
nothing else, it is a Gaussian copula.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from hpc_scdc.parameters.ridges import Ridge
from hpc_scdc.stats.mixture import GaussianMixture

_EDGE = 1e-15  # A quantile of 0 or 1 has no normal score.
_TOLERANCE, _MOST_STEPS = 1e-10, 100


@dataclass(frozen=True, eq=False)
class JointDensity:
    """Its methods take quantiles (row, column), in which label k of K lies between k / K and (k + 1) / K."""

    names: tuple[str, ...]
    """Of the columns: the choices, the parameters of the `gaussians`, and those of the `ridges`."""
    gaussians: GaussianMixture
    chances: tuple[np.ndarray, ...] = ()
    """(component, label) for each choice."""
    ridges: tuple[Ridge, ...] = ()

    @property
    def mixed(self) -> int:
        """How many columns are the mixture's."""
        return len(self.chances) + self.gaussians.means.shape[1]

    def from_independent(self, quantiles: np.ndarray) -> np.ndarray:
        """Rows that are uniform in the cube become draws."""
        return self._mapped(quantiles, drawing=True)

    def to_independent(self, quantiles: np.ndarray) -> np.ndarray:
        """The inverse of `from_independent`. A label goes to the middle of its share."""
        return self._mapped(quantiles, drawing=False)

    def log_density(self, quantiles: np.ndarray) -> np.ndarray:
        """(row,): in the cube, where independent parameters have 0."""
        scores = normal_scores(quantiles[:, len(self.chances) : self.mixed])
        logs = logsumexp(self.log_components(quantiles), axis=1) + np.square(scores).sum(axis=1) / 2
        for place, ridge in enumerate(self.ridges, self.mixed):
            logs += ridge.log_density(self._before(ridge, quantiles), quantiles[:, place])
        return np.asarray(logs + sum(np.log(each.shape[1]) for each in self.chances))

    def in_range(self, quantiles: np.ndarray) -> np.ndarray:
        """(row,): whether every ridge is. A prior rules out the other rows."""
        return np.all(
            [np.ones(len(quantiles), bool), *(r.in_range(self._before(r, quantiles)) for r in self.ridges)], 0
        )

    def log_components(self, quantiles: np.ndarray) -> np.ndarray:
        """(row, component): of the labels and the normal scores."""
        logs = self.gaussians.log_components(normal_scores(quantiles[:, len(self.chances) : self.mixed]))
        for chances, column in zip(self.chances, quantiles.T, strict=False):
            logs = logs + _log(chances.T[_labels(column, chances)])
        return logs

    def _mapped(self, given: np.ndarray, drawing: bool) -> np.ndarray:
        mixture, found, rows = self.gaussians, np.empty(given.shape), np.arange(len(given))
        logs = np.tile(np.log(mixture.shares), (len(given), 1))
        for place, chances in enumerate(self.chances):
            ends = (shares := softmax(logs, axis=1) @ chances).cumsum(axis=1)
            if drawing:
                labels = (ends <= given[:, [place]].clip(max=1 - _EDGE) * ends[:, -1:]).sum(axis=1)
                found[:, place] = (labels + 0.5) / chances.shape[1]
            else:
                labels = _labels(given[:, place], chances)
                found[:, place] = (ends - shares / 2)[rows, labels]
            logs = logs + _log(chances.T[labels])
        centres = np.tile(mixture.means.T[:, None], (1, len(given), 1))  # (column, row, component)
        for column, place in enumerate(range(len(self.chances), self.mixed)):
            weights, sds = softmax(logs, axis=1), mixture.factors[:, column, column]
            scores = normal_scores(given[:, place])
            scores = _inverse(scores, weights, centres[column], sds) if drawing else scores
            gaps = (scores[:, None] - centres[column]) / sds
            found[:, place] = ndtr(scores) if drawing else (weights * ndtr(gaps)).sum(axis=1).clip(0, 1)
            centres[column + 1 :] += mixture.factors[:, column + 1 :, column].T[:, None] * gaps
            logs = logs - np.square(gaps) / 2 - np.log(sds)
        for place, ridge in enumerate(self.ridges, self.mixed):
            convert = ridge.from_quantiles if drawing else ridge.to_quantiles
            found[:, place] = convert(self._before(ridge, found if drawing else given), given[:, place])
        return found

    def _before(self, ridge: Ridge, quantiles: np.ndarray) -> np.ndarray:
        return quantiles[:, [self.names.index(name) for name in ridge.others.names]]


def normal_scores(quantiles: np.ndarray) -> np.ndarray:
    return np.asarray(ndtri(quantiles.clip(_EDGE, 1 - _EDGE)))


def _labels(quantiles: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return (quantiles * chances.shape[1]).astype(np.intp).clip(max=chances.shape[1] - 1)


def _log(chances: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(chances + 1e-300))


def _inverse(scores: np.ndarray, weights: np.ndarray, centres: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """x (row,) with sum_k w_k Phi((x - centre_k) / sd_k) = Phi(score), by Newton's method within a bracket.

    SciPy's root finders take several times as long, and the sampler comes here for every proposal.
    """
    # Each row is solved in its lower tail, where Phi keeps its precision.
    signs = np.where(scores > 0, -1.0, 1.0)
    scores, centres = signs * scores, signs[:, None] * centres
    alone = centres + sds * scores[:, None]
    low, high, found = alone.min(axis=1), alone.max(axis=1), (weights * alone).sum(axis=1)
    rows = np.flatnonzero(high - low > _TOLERANCE * sds.min())
    for step in range(_MOST_STEPS):
        if not len(rows):
            break
        x, gaps = found[rows], (found[rows, None] - centres[rows]) / sds
        reached = ndtri((weights[rows] * ndtr(gaps)).sum(axis=1).clip(1e-300, 1 - _EDGE))
        miss = reached - scores[rows]
        low[rows], high[rows] = np.where(miss < 0, x, low[rows]), np.where(miss < 0, high[rows], x)
        with np.errstate(all="ignore"):
            slope = (weights[rows] / sds * np.exp((reached[:, None] ** 2 - gaps**2) / 2)).sum(axis=1)
            newton = x - miss / slope
        # Between two modes Newton's steps may swing to and fro, so the bracket is halved now and then.
        usable = (newton > low[rows]) & (newton < high[rows]) & (step % 5 < 4)
        unsolved = np.abs(miss) > _TOLERANCE
        found[rows] = np.where(unsolved, np.where(usable, newton, (low[rows] + high[rows]) / 2), x)
        rows = rows[unsolved]
    return np.asarray(signs * found)
