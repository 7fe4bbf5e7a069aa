"""The chance coordinates of a run, and their distribution given its parameters.

Every quantity's emulator takes them as further parameters. So a draw is one whole state, in all quantities alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from scipy.special import ndtri

from hpc_scdc.emulators.chance.coordinates import Axes
from hpc_scdc.emulators.chance.denoiser import sample
from hpc_scdc.emulators.lowrank.kriging import matern
from hpc_scdc.parallel.world import in_pieces
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.storage.arrays import Arrays, nest, unnest

_POINTS_AT_ONCE = 2048
_LEAST_QUANTILE = 1e-9


@dataclass(frozen=True, eq=False)
class Chance:
    """A *point* is theta followed by its chance coordinates, all in the unit cube. It lives on the CPU."""

    space: ParameterSpace
    axes: Axes
    layers: Arrays
    """Of the denoiser."""
    steps: np.ndarray
    """(): of DDIM."""
    centres: np.ndarray
    """(run, input). With the next two, Gaussian processes that guess each coordinate's side and its place there."""
    inverse_lengths: np.ndarray
    """(guess, input)."""
    weights: np.ndarray
    """(guess, run)."""
    ends: np.ndarray
    """(2, coordinate): the values that become 0 and 1."""
    runs: np.ndarray
    """The places of the runs that it learned from, ascending."""
    coordinates: np.ndarray
    """(run, coordinate): theirs."""

    def __len__(self) -> int:
        return self.ends.shape[1]

    @property
    def whole_space(self) -> ParameterSpace:
        # No parameter of a study has a line break in its name.
        own = (Parameter(f"chance\n{number}", 0, 1, "linear", "") for number in range(len(self)))
        return ParameterSpace((*self.space.parameters, *own))

    def points(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(row, parameter + coordinate). With standard normal `noise` (row, coordinate), they are draws."""
        drawn = [
            sample(self.layers, self._guess(theta[rows]), torch.from_numpy(noise[rows]).float(), int(self.steps))
            for rows in in_pieces(np.arange(len(theta)), _POINTS_AT_ONCE)
        ]
        return np.hstack([theta, self._in_cube(torch.cat(drawn).numpy() if drawn else noise)])

    def of_runs(self, theta: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The points of runs that it learned from. Any other run is put in the middle."""
        rows = np.searchsorted(self.runs, places).clip(max=len(self.runs) - 1)
        return np.hstack(
            [theta, np.where((self.runs[rows] == places)[:, None], self._in_cube(self.coordinates[rows]), 0.5)]
        )

    def of_values(self, theta: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The points of any runs, from all their quantities on the working scale."""
        return np.hstack([theta, self._in_cube(self.axes(values))])

    def save(self) -> Arrays:
        own = {each.name: getattr(self, each.name) for each in fields(self)[3:]}
        return own | nest("axes", self.axes.arrays) | nest("layers", self.layers)

    @classmethod
    def restore(cls, space: ParameterSpace, arrays: Arrays) -> Self | None:
        if "steps" not in arrays:
            return None
        own = (arrays[each.name] for each in fields(cls)[3:])
        return cls(space, Axes(unnest("axes", arrays)), unnest("layers", arrays), *own)

    def _guess(self, theta: np.ndarray) -> torch.Tensor:
        scales = self.inverse_lengths[:, None]
        points, centres = (torch.from_numpy((each - 0.5) * scales) for each in (self.space.inputs(theta), self.centres))
        kernels = matern(points, centres)
        return (kernels @ torch.from_numpy(self.weights)[..., None])[..., 0].T.float()

    def _in_cube(self, coordinates: np.ndarray) -> np.ndarray:
        return np.asarray(((coordinates - self.ends[0]) / (self.ends[1] - self.ends[0])).clip(0, 1))


@dataclass(frozen=True, kw_only=True)
class ChancePrior(Prior):
    """Of points. The further quantiles are those of the diffusion's noise, which a sampler thus moves as it does theta.

    `to_quantiles` leaves the coordinates as they are.
    """

    chance: Chance

    @classmethod
    def beside(cls, prior: Prior, chance: Chance | None) -> Prior:
        return cls(chance.whole_space, prior.stated, chance=chance) if chance else prior

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        theta, noise = np.split(super().from_quantiles(quantiles), [len(self.chance.space)], axis=-1)
        return self.chance.points(theta, ndtri(noise.clip(_LEAST_QUANTILE, 1 - _LEAST_QUANTILE)))
