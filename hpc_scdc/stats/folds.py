"""Which runs go together: folds for cross-validation, and samples that span a design."""

import numpy as np

FOLDS = 10
"""A fit without one fold still sees nine tenths of the runs, and so errs much as the whole fit does."""


def assign_folds(blocks: np.ndarray, count: int = FOLDS) -> np.ndarray:
    """Each run's fold (run,), from 0, given its block (run,). A block stays whole.

    It is a randomised block design: each `count` blocks in a row go to the `count` folds in a fresh order. So the
    folds are of equal size, and neither a sorted nor a periodic table lines up with them.
    """
    distinct, ranks = np.unique(blocks, return_inverse=True)
    rng, starts = np.random.default_rng(0), range(0, len(distinct), count)
    return np.concatenate([ranks[:0], *(rng.permutation(min(count, len(distinct) - each)) for each in starts)])[ranks]


def members_of(groups: np.ndarray) -> list[np.ndarray]:
    """The rows of each group, such as a fold or a block, in the order of their numbers."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def spanning_sample(
    points: np.ndarray, count: int, rng: np.random.Generator, first: np.ndarray | None = None
) -> np.ndarray:
    """The ascending rows of at most `count` of `points` (row, input), whatever their order.

    Each is drawn with a chance that is proportional to its squared distance from the nearest one drawn before (D^2
    sampling; Arthur and Vassilvitskii 2007). So no corner or label is missed. Rows marked `first` are taken first.
    """
    if len(points) <= count:
        return np.arange(len(points))
    order = np.lexsort(points.T)
    points, wanted = points[order], np.zeros(len(order), bool) if first is None else first[order]
    squares, left = np.full(len(points), float(points.shape[1])), np.ones(len(points), bool)
    for _ in range(count):
        # Repeats of a point come last, but do come.
        chances = (squares + 1e-12) * (left & wanted if (left & wanted).any() else left)
        left[row := rng.choice(len(points), p=chances / chances.sum())] = False
        squares = np.minimum(squares, np.square(points - points[row]).sum(axis=1))
    return np.sort(order[~left])


def beyond_chance(gains: np.ndarray, weights: np.ndarray | None = None, standard_errors: float = 3.0) -> np.ndarray:
    """(...): whether the weighted mean of `gains` (run, ...) exceeds 0 by so many standard errors.

    The gains are those of one fit over another on runs that neither saw, so this is a paired z-test.
    """
    weights = np.full(len(gains), 1 / len(gains)) if weights is None else weights / weights.sum()
    return np.asarray(weights @ gains > standard_errors * np.sqrt(weights**2 @ np.square(gains - weights @ gains)))
