"""How the figures draw a choice. Its labels have no order, so nothing is smoothed or joined across them."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from hpc_scdc.parameters.space import Parameter
from hpc_scdc.report.style import BLUE, GREY, ticks

_FILL = 0.85  # Of a label's room, so that neighbours stay apart.
_CHARACTERS = 90  # What fits side by side across a figure.
_DOT_AREA = 90  # Square points for a chance of 1: six such dots fit a panel's height.


def bars(panel: Axes, parameter: Parameter, chances: np.ndarray, draws: np.ndarray, columns: int) -> float:
    """Each label's prior and posterior chance, in one of `columns` panels. Returns the height that holds them."""
    (places, texts), shares, width = ticks(parameter), parameter.shares(draws), _FILL / len(chances)
    panel.bar(places, chances, width, color=GREY, alpha=0.35, label="prior")
    panel.bar(places, shares, 0.6 * width, color=BLUE, alpha=0.55, label="posterior")
    if len(texts) * max(map(len, texts)) > _CHARACTERS / columns:
        panel.tick_params(axis="x", labelrotation=90)
    return 1.08 * float(max(chances.max(), shares.max()))


def boxes(both: Sequence[Parameter], draws: np.ndarray, share: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Opposite corners, in the unit square, of a box that holds `share` of the draws of each label or pair of labels.

    It spans a continuous parameter's central interval, and its breadth or area goes with the chance.
    """
    chosen = [axis for axis, parameter in enumerate(both) if parameter.choices]
    counts = np.array([len(both[axis].choices) for axis in chosen])
    labels = np.stack([both[axis].indices(draws[:, axis]) for axis in chosen], axis=1)
    cells, sizes = np.unique(labels, axis=0, return_counts=True)
    for cell, size in zip(cells, sizes, strict=True):
        start, end = np.quantile(draws[(labels == cell).all(axis=1)], [0.5 - share / 2, 0.5 + share / 2], axis=0)
        breadth = _FILL * (size / sizes.max() if len(chosen) == 1 else (share * size / sizes.max()) ** 0.5)
        start[chosen], end[chosen] = (cell + 0.5 - breadth / 2) / counts, (cell + 0.5 + breadth / 2) / counts
        yield start, end


def dots(panel: Axes, parameter: Parameter, stage: int, draws: np.ndarray, weights: np.ndarray) -> None:
    """One stage: a dot for each label, whose area is its chance."""
    places = ticks(parameter)[0]
    panel.scatter([stage] * len(places), places, _DOT_AREA * parameter.shares(draws, weights), color=BLUE, linewidths=0)
