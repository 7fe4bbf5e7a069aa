"""The directions, in all quantities together, along which runs differ by chance and not by their parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.storage.arrays import Arrays, numbered, unnest
from hpc_scdc.tensors import principal_scores

_MOST_VALUES = 4096  # Of a map. A basin that holds none of so many cells is too small to matter.
_GROUP_STARTS = (0, 1, 2, 4, 8, 16)  # Of the principal components that share a Gaussian process.
# A few hundred runs can show the distribution of no more coordinates than these.
MOST_COORDINATES = 4
_ROTATIONS = 50
_LEAST_SHARE = 0.05  # Of all that the parameters leave unexplained. Smaller directions are left to the spread.
Processes = Callable[[Sequence[np.ndarray]], list[Arrays]]
"""Fits a Gaussian process to each of some targets (run, pattern)."""


def working_values(runs: JointRuns, quantities: Mapping[str, Quantity], places: np.ndarray) -> Arrays:
    return {name: each.working(runs.readers[name](places)) for name, each in quantities.items()}


def sampled_places(size: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(size, min(size, _MOST_VALUES), replace=False))


@dataclass(frozen=True)
class Axes:
    """By each quantity's number: the `places` looked at, their `centre`, a `gain`, and `loadings` (place, axis)."""

    arrays: Arrays

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """(run, axis), by least squares on whatever of the `values` (run, ...) is known."""
        parts = [unnest(str(number), self.arrays) for number in range(len(values))]
        taken = (
            each.reshape(len(each), -1)[:, part["places"]] for each, part in zip(values.values(), parts, strict=True)
        )
        anomalies = np.hstack([(each - part["centre"]) * part["gain"] for each, part in zip(taken, parts, strict=True)])
        loadings, known = np.vstack([part["loadings"] for part in parts]), np.isfinite(anomalies)
        grams = np.stack([loadings[row].T @ loadings[row] for row in known])
        ridge = 1e-3 * np.diag(np.square(loadings).sum(axis=0))
        return np.asarray(np.linalg.solve(grams + ridge, (np.nan_to_num(anomalies) @ loadings)[..., None])[..., 0])


def leading_errors(
    taken: list[np.ndarray], places: list[np.ndarray], shares: np.ndarray, processes: Processes
) -> tuple[np.ndarray, Arrays]:
    """The runs' coordinates (run, axis), of unit variance, along the leading errors of a Gaussian process; and the
    arrays of those `Axes`.

    `taken` are each quantity's values (run, place) at its `places`, and `shares` say how much it counts.
    """
    parts, blocks_of_columns = [], []
    for values, own, share in zip(taken, places, shares, strict=True):
        centre = np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)
        anomalies = np.nan_to_num(values - centre)
        size = np.linalg.norm(anomalies)
        # What is left of a constant is rounding.
        gain = np.sqrt(share) / size if size > 1e-6 * np.linalg.norm(np.nan_to_num(values)) else 0.0
        parts.append({"places": own, "centre": centre, "gain": np.array(gain)})
        blocks_of_columns.append(anomalies * gain)
    scores = principal_scores(map(torch.from_numpy, blocks_of_columns), _GROUP_STARTS[-1]).numpy()
    groups = [scores[:, start:end] for start, end in pairwise(_GROUP_STARTS) if start < scores.shape[1]]
    errors = np.hstack(
        [scores[:, :0], *(each - fit["held_out"] for each, fit in zip(groups, processes(groups), strict=True))]
    )
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(errors.T @ errors))
    axes = axes[:, variances > _LEAST_SHARE * variances.sum()][:, :MOST_COORDINATES]
    patterns = [each.T @ (scores / np.square(scores).sum(axis=0)) for each in blocks_of_columns]
    # Here a scalar counts as one cell: a total of all basins would else keep them mixed.
    axes = axes @ _gathering(np.vstack([each * len(each) ** 0.5 for each in patterns]) @ axes)
    sd = (scores @ axes).std(axis=0)
    return scores @ axes / sd, numbered(
        part | {"loadings": own @ axes * sd} for part, own in zip(parts, patterns, strict=True)
    )


def _gathering(loadings: np.ndarray) -> np.ndarray:
    """The rotation that gathers each column of (place, axis) into few places, and so gives each basin its own axis."""
    rotation = np.eye(loadings.shape[1])
    for _ in range(_ROTATIONS if len(rotation) > 1 else 0):
        # Third powers, not fourth, keep a few large values from outweighing a whole basin.
        turned = loadings @ rotation
        left, _, right = np.linalg.svd(loadings.T @ (turned * np.abs(turned)))
        rotation = left @ right
    return rotation
