"""Small simulators whose posterior is known exactly, and studies made from them."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import softmax


@dataclass(frozen=True)
class Toy:
    """A dome, plus a pattern times the response to each active parameter, plus hidden Gaussian noise.

    Part of the noise looks just like the patterns, so that no method can average it away.
    """

    active: int = 3
    inert: int = 3
    squared: bool = False
    """Whether the field depends on the first parameter only through the square of its distance from 0.5."""
    shape: tuple[int, int] = (24, 18)
    hidden_sd: float = 0.05

    @property
    def names(self):
        return [f"active{i}" for i in range(self.active)] + [f"inert{i}" for i in range(self.inert)]

    @cache  # noqa: B019 (there are only a few toys)
    def _maps(self):
        y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in self.shape), indexing="ij")
        ice = x**2 + y**2 < 0.9
        angles = 2 * np.pi * np.arange(self.active) / self.active
        patterns = [300 * np.exp(-4 * ((x - 0.4 * np.cos(a)) ** 2 + (y - 0.4 * np.sin(a)) ** 2)) for a in angles]
        waves = [10 * np.cos(i * x + j * y + i * j) for i in (1, 3, 5) for j in (-4, -1, 2, 5)]
        patterns, waves = (np.array(maps)[:, ice] for maps in (patterns, waves))
        covariance = self.hidden_sd**2 * patterns.T @ patterns + waves.T @ waves + 5.0**2 * np.eye(ice.sum())
        return ice, (1500 - 800 * (x**2 + y**2))[ice], patterns, covariance

    @cache  # noqa: B019
    def _factor(self):
        return np.linalg.cholesky(self._maps()[-1]).T

    def _response(self, theta):
        response = theta[:, : self.active].copy()
        if self.squared:
            response[:, 0] = (2 * theta[:, 0] - 1) ** 2
        return response

    def run(self, theta, rng):
        """Fields (row, y, x) for `theta` (row, parameter) in the unit cube."""
        ice, dome, patterns, _ = self._maps()
        noise = rng.standard_normal((len(theta), ice.sum())) @ self._factor()
        fields = np.zeros((len(theta), *self.shape), dtype=np.float32)
        fields[:, ice] = dome + self._response(theta) @ patterns + noise
        return fields

    def exact_moments(self, field, error=0, length=1):
        """The posterior's mean and sd for each active parameter, by quadrature of the Gaussian likelihood.

        `error` is the sd of more noise on the field, whose correlation is exp(-cells / `length`).
        """
        ice, dome, patterns, covariance = self._maps()
        covariance = covariance + error**2 * np.exp(-cdist(np.argwhere(ice), np.argwhere(ice)) / length)
        weighted = np.linalg.solve(covariance, patterns.T)
        precision = patterns @ weighted
        estimate = np.linalg.solve(precision, (field[ice] - dome) @ weighted)
        axis = (np.arange(80) + 0.5) / 80
        theta = np.stack(np.meshgrid(*[axis] * self.active), axis=-1).reshape(-1, self.active)
        gaps = self._response(theta) - estimate
        weights = softmax(-0.5 * ((gaps @ precision) * gaps).sum(axis=1))
        mean = weights @ theta
        return mean, np.sqrt(weights @ (theta - mean) ** 2)


def write_study(folder: Path, names, theta, fields, settings=""):
    """A study whose runs are stacked in one file, with uniform priors on [0, 1]. `settings` is more TOML."""
    folder.mkdir(parents=True, exist_ok=True)
    axes = {
        axis: (axis, 20.0 * np.arange(size), {"units": "km"}) for axis, size in zip("yx", fields.shape[1:], strict=True)
    }
    runs = xr.Dataset(
        {"thickness": (("run", "y", "x"), fields, {"units": "m"})}, axes | {"run": np.arange(len(fields))}
    )
    if not (folder / "runs.nc").exists():
        runs.to_netcdf(folder / "runs.nc")
    pd.DataFrame(theta, columns=names).to_csv(folder / "parameters.csv", index_label="id")
    priors = "".join(f'"{name}" = {{ min = 0, max = 1 }}\n' for name in names)
    ensemble = '[ensemble]\nfiles = "runs.nc"\nvariable = "thickness"\ntable = "parameters.csv"\n'
    (folder / "study.toml").write_text(f'output = "out"\n{settings}\n{ensemble}[parameters]\n{priors}')
    return folder / "study.toml"
