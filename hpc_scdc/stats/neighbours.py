"""Nearest neighbours."""

import numpy as np
from scipy.spatial.distance import cdist

NEIGHBOURS = 32
"""Enough to give an sd to an eighth, and few enough to belong to one region of a few hundred runs."""


def squared_distances(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(row, known), in units of the total variance of the `known` points. Two of those are typically 2 apart."""
    return np.asarray(cdist(points, known, "sqeuclidean") / (known.var(axis=0).sum() + 1e-300))


def nearest(distances: np.ndarray, count: int = NEIGHBOURS) -> np.ndarray:
    """(row, known): marks the `count` least of each row of `distances`, or all but one if there are no more."""
    marks, count = np.zeros(distances.shape, bool), max(1, min(count, distances.shape[1] - 1))
    np.put_along_axis(marks, np.argpartition(distances, count - 1, axis=1)[:, :count], True, axis=1)
    return marks


def local_rms(distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(row, column): the root mean square of `values` (known, column) over each row's nearest neighbours."""
    marks = nearest(distances)
    return np.asarray(np.sqrt(marks @ np.square(values) / marks.sum(axis=1, keepdims=True)))
