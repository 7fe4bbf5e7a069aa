"""A small model, and its posteriors by quadrature. Nothing here comes from the package."""

import numpy as np
from scipy import stats

PARAMETERS = {
    "a": {"min": 0, "max": 4, "prior": {"distribution": "norm", "loc": 2, "scale": 1}},
    "b": {"min": 0, "max": 2},
    "c": {"min": 1, "max": 100, "scale": "log"},
}
CORRELATIONS = [["a", "b", 0.7], ["b", "c", -0.5]]
CONSTRAINTS = ["a < 2 * b", "2 < b * c < 30"]
ERRORS = {"loss": 0.1, "speed": 0.04}
_CELLS = 120


def model(a, b, c):
    """`loss` alone leaves a curved sheet, and `speed` alone two modes in b."""
    return {"loss": a + 0.5 * b**2 + 0.5 * np.log10(c), "speed": (b - 1) ** 2 * (1 + a / 4)}


def physical(unit):
    """a, b and c, from their places in their ranges."""
    return 4 * unit[0], 2 * unit[1], 100 ** unit[2]


class Grid:
    """Densities (a, b, c) at the middles of equal cells, each up to a factor."""

    def __init__(self):
        middles = (np.arange(_CELLS) + 0.5) / _CELLS
        unit = np.meshgrid(middles, middles, middles, indexing="ij")
        self.values = a, b, c = physical(unit)
        own = stats.truncnorm(-2, 2, 2, 1)
        self.independent = own.pdf(4 * middles)[:, None, None] * np.ones(a.shape)
        quantiles = np.meshgrid(own.cdf(4 * middles), middles, middles, indexing="ij")
        scores, matrix = stats.norm.ppf(np.stack(quantiles, axis=-1)), [[1, 0.7, 0], [0.7, 1, -0.5], [0, -0.5, 1]]
        self.copula = stats.multivariate_normal(cov=matrix).pdf(scores) / stats.norm.pdf(scores).prod(axis=-1)
        self.allowed = (a < 2 * b) & (b * c > 2) & (b * c < 30)
        self.outputs = model(a, b, c)

    def observe(self, rng):
        """With noise, at a truth that every one of the priors could have given."""
        chances = (self.independent * self.copula * self.allowed).ravel()
        cell = rng.choice(len(chances), p=chances / chances.sum())
        return {name: float(each.flat[cell] + rng.normal(0, ERRORS[name])) for name, each in self.outputs.items()}

    def likelihood(self, name, value):
        return stats.norm.pdf(value, self.outputs[name], ERRORS[name])

    def distance(self, draws, density):
        """The largest Kolmogorov distance of a table of `draws` from `density`, over a, b, c and both outputs.

        The outputs show a joint shape that is wrong, where each parameter alone might look right.
        """
        found = dict(draws) | model(draws["a"], draws["b"], draws["c"])
        kept = density > 1e-9 * density.max()
        distances = []
        for name, values in (dict(zip("abc", self.values, strict=True)) | self.outputs).items():
            levels, members = np.unique(values[kept], return_inverse=True)
            mass = np.bincount(members, density[kept]) / density[kept].sum()
            quantiles = np.interp(found[name], levels, mass.cumsum() - mass / 2)
            distances.append(stats.kstest(quantiles, "uniform").statistic)
        return float(max(distances))
