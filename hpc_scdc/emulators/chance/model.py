"""The chance coordinates of a run, and their distribution given its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.chance import denoiser
from hpc_scdc.emulators.chance.coordinates import Loadings, coordinates_of
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.stats.gaussian_process import GaussianProcess
from hpc_scdc.stats.networks import Perceptron

_POINTS_AT_ONCE = 2048
_LEAST_QUANTILE = 1e-9


@dataclass(frozen=True, eq=False)
class Chance:
    """p(c | theta). Its methods give c scaled to the unit cube, like the parameters. It lives on the CPU."""

    loadings: tuple[Loadings, ...]
    """For each quantity."""
    processes: tuple[GaussianProcess, ...]
    """They predict each coordinate's side and its place there, on which the diffusion is conditioned."""
    network: Perceptron
    steps: int
    """Of DDIM."""
    ends: np.ndarray
    """(2, coordinate): the values that become 0 and 1."""
    runs: np.ndarray
    """The places of the runs that it learned from, ascending."""
    coordinates: np.ndarray
    """(run, coordinate): theirs."""

    def __len__(self) -> int:
        return self.ends.shape[1]

    def beside(self, space: ParameterSpace) -> ParameterSpace:
        """The space of points: the parameters, and then the coordinates."""
        # No parameter of a study has a line break in its name.
        own = (Parameter(f"chance\n{number}", 0, 1, "linear", "") for number in range(len(self)))
        return ParameterSpace((*space.parameters, *own))

    def sample(self, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """c (row, coordinate) at the parameters' `inputs` (row, input). Standard normal `noise` gives draws."""
        drawn = np.empty(noise.shape)
        for rows in in_pieces(np.arange(len(inputs)), _POINTS_AT_ONCE):
            condition = torch.cat([each.predict(torch.from_numpy(inputs[rows])) for each in self.processes], dim=1)
            given = condition.float(), torch.from_numpy(noise[rows]).float()
            drawn[rows] = denoiser.sample(self.network, *given, self.steps).numpy()
        return self._in_cube(drawn)

    def of_runs(self, theta: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The points of runs that it learned from, at `theta` (run, parameter). Any other run is put in the middle."""
        rows = np.searchsorted(self.runs, places).clip(max=len(self.runs) - 1)
        known = (self.runs[rows] == places)[:, None]
        return np.hstack([theta, np.where(known, self._in_cube(self.coordinates[rows]), 0.5)])

    def of_values(self, theta: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The points of any runs, from all their quantities on the working scale."""
        return np.hstack([theta, self._in_cube(coordinates_of(self.loadings, values))])

    def _in_cube(self, coordinates: np.ndarray) -> np.ndarray:
        return np.asarray(((coordinates - self.ends[0]) / (self.ends[1] - self.ends[0])).clip(0, 1))


@dataclass(frozen=True, kw_only=True)
class ChancePrior(Prior):
    """p(theta) p(c | theta). Its further quantiles are those of the diffusion's noise, which a sampler moves as it does
    theta. `to_quantiles` leaves the coordinates as they are.
    """

    chance: Chance
    parameters: ParameterSpace

    @classmethod
    def beside(cls, prior: Prior, chance: Chance | None) -> Prior:
        if not chance:
            return prior
        space = chance.beside(prior.space)
        return cls(space, prior.stated, prior.allows, prior.joint, chance=chance, parameters=prior.space)

    def log_cut(self, theta: np.ndarray) -> np.ndarray:
        return super().log_cut(theta[:, : len(self.parameters)])

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        theta, noise = np.split(super().from_quantiles(quantiles), [len(self.parameters)], axis=-1)
        normals = ndtri(noise.clip(_LEAST_QUANTILE, 1 - _LEAST_QUANTILE))
        return np.hstack([theta, self.chance.sample(self.parameters.inputs(theta), normals)])
