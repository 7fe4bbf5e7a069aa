"""The directions, in all quantities together, along which runs differ by chance and not by their parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.stats.gaussian_process import kernel_groups
from hpc_scdc.stats.pca import loadings, principal_axes, principal_scores

_COMPONENTS = 16
_MOST_COORDINATES = 4  # A few hundred runs can show the distribution of no more.
_LEAST_SHARE = 0.05  # Of all that the parameters leave unexplained. Smaller directions are left to the residuals.
_ROTATIONS = 50


def working_values(runs: JointRuns, quantities: Mapping[str, Quantity], places: np.ndarray) -> Arrays:
    return {name: each.working(runs.readers[name](places)) for name, each in quantities.items()}


@dataclass(frozen=True)
class Loadings:
    """How one quantity's values follow the coordinates: (values - centre) * gain = loadings c."""

    places: np.ndarray
    """(place,): the flat cells or times that are looked at."""
    centre: np.ndarray
    gain: float
    loadings: np.ndarray
    """(place, coordinate)."""

    def nowhere(self) -> "Loadings":
        """Those of a quantity that has no say in the coordinates."""
        return Loadings(self.places[:0], self.centre[:0], 0.0, self.loadings[:0])

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values.reshape(len(values), -1)[:, self.places] - self.centre) * self.gain)


def coordinates_of(parts: Sequence[Loadings], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """(run, coordinate), by least squares on whatever is known of each quantity's `values` (run, ...)."""
    anomalies = np.hstack([part.anomalies(each) for part, each in zip(parts, values.values(), strict=True)])
    joined = np.vstack([part.loadings for part in parts])
    grams = np.stack([joined[known].T @ joined[known] for known in np.isfinite(anomalies)])
    jitter = 1e-3 * np.diag(np.square(joined).sum(axis=0))  # A run may lack all the values of a coordinate.
    return np.asarray(np.linalg.solve(grams + jitter, (np.nan_to_num(anomalies) @ joined)[..., None])[..., 0])


def unexplained_directions(
    values: Sequence[np.ndarray], places: Sequence[np.ndarray], shares: np.ndarray, held_out: Callable[[Tensor], Tensor]
) -> tuple[np.ndarray, list[Loadings]]:
    """The runs' scores (run, direction), of unit variance, along the leading errors of a regression on theta.

    `values` are each quantity's (run, place) at its `places`, and `shares` say how much each quantity counts.
    `held_out` predicts columns (run, column) from theta, each run's from the other runs.
    """
    centres = [np.ma.masked_invalid(each).mean(axis=0).filled(np.nan) for each in values]
    anomalies = [np.nan_to_num(each - centre) for each, centre in zip(values, centres, strict=True)]
    sizes, levels = (np.array([np.linalg.norm(np.nan_to_num(x)) for x in each]) for each in (anomalies, values))
    gains = np.sqrt(shares) / np.where(sizes > 1e-6 * levels, sizes, np.inf)  # What is left of a constant is rounding.
    scaled = [torch.from_numpy(each * gain) for each, gain in zip(anomalies, gains, strict=True)]
    scores = principal_scores(scaled, _COMPONENTS)
    errors = scores - torch.cat([scores[:, :0], *(held_out(scores[:, g]) for g in kernel_groups(scores.shape[1]))], 1)
    leading = principal_axes(errors, _MOST_COORDINATES)
    axes = leading[:, (errors @ leading).square().sum(dim=0) > _LEAST_SHARE * errors.square().sum()].numpy()
    patterns = [loadings(scores, each).T.numpy() for each in scaled]
    # Here a scalar counts as one cell: a total of all basins would else keep them mixed.
    axes = axes @ _simple_structure(np.vstack([each * len(each) ** 0.5 for each in patterns]) @ axes)
    sd = (along := scores.numpy() @ axes).std(axis=0)
    return along / sd, list(map(Loadings, places, centres, gains, (each @ axes * sd for each in patterns)))


def _simple_structure(pattern: np.ndarray) -> np.ndarray:
    """The rotation that gathers each column of (place, direction) into few places, so that each basin gets its own.

    It is the quartimax rotation of factor analysis with third powers for fourth, or a few large values would outweigh
    a whole basin.
    """
    rotation = np.eye(pattern.shape[1])
    for _ in range(_ROTATIONS if len(rotation) > 1 else 0):
        turned = pattern @ rotation
        left, _, right = np.linalg.svd(pattern.T @ (turned * np.abs(turned)))
        rotation = left @ right
    return rotation
