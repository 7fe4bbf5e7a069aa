"""Figures of distributions: the parameters alone and in pairs, and the projected outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from scipy.ndimage import gaussian_filter

from hpc_scdc.parameters.marginals import Marginal
from hpc_scdc.parameters.space import Parameter
from hpc_scdc.report import choices
from hpc_scdc.report.results import Calibration, Json
from hpc_scdc.report.style import BLUE, GREY, RED, WIDTH, ShownFigure, label, panels, shared_legend, ticks

MOST_PANELS = 20  # What fits a page legibly, like the next two.
MOST_PAIRED = 10
_BINS = 64
_CONTOURS = {0.9: "#b3d5e8", 0.5: BLUE}
_GAP = 0.08
_FAILED: dict[str, Any] = {"marker": "x", "linestyle": "", "color": "black", "markersize": 3, "markeredgewidth": 0.5}


def density(draws: np.ndarray) -> np.ndarray:
    """A kernel estimate from (draw, 1 or 2), on a grid over the unit cube, reflected at its faces."""
    dimensions = draws.shape[1]
    counts = np.histogramdd(draws.clip(0, 1), _BINS, [(0, 1)] * dimensions)[0]
    # Scott's rule, with a cap that keeps two modes apart.
    widths = np.minimum(draws.std(axis=0), 0.1 + 0.1 * dimensions) * len(np.unique(draws, axis=0)) ** (
        -1 / (dimensions + 4)
    )
    smooth = gaussian_filter(counts, widths * _BINS, mode="reflect")
    return smooth / smooth.mean()


def outline(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and the density there, on a grid that fits these draws (draw,). Equal draws have a single place."""
    low, high = np.nanquantile(draws, [0.002, 0.998])
    if low == high:
        return np.array([low]), np.ones(1)
    kept = draws[(draws >= low) & (draws <= high)]
    low, width = low - 0.1 * (high - low), 1.2 * (high - low)
    heights = density((kept[:, None] - low) / width) / width
    return low + width * (np.arange(len(heights)) + 0.5) / len(heights), heights


def level_holding(heights: np.ndarray, share: float) -> float:
    """The height above which `share` of a density's mass lies."""
    ordered = np.sort(heights, axis=None)[::-1]
    return float(ordered[np.searchsorted(ordered.cumsum(), share * ordered.sum())])


def marginals(calibration: Calibration) -> Figure:
    shown, truth, prior = calibration.most_informed(MOST_PANELS), calibration.truth, calibration.prior
    figure, axes = panels(len(shown), 5, 1.8 if calibration.space.has_choices else 1.45)
    for panel, place in zip(axes, shown, strict=True):
        parameter, draws = calibration.space.parameters[place], calibration.draws[:, place]
        panel.set_xticks(*ticks(parameter, 5 if len(shown) <= 3 else 3))
        if parameter.choices:
            top = choices.bars(panel, parameter, prior.chances(place), draws, min(len(shown), 5))
        else:
            top = _curves(panel, prior.marginals[place], draws)
        if truth is not None:
            panel.axvline(truth[place], color=RED, linestyle="--", label="truth")
        panel.set(xlim=(0, 1), ylim=(0, top), yticks=[], xlabel=label(parameter.name, parameter.units))
        panel.spines["left"].set_visible(False)
    shared_legend(figure, *axes)
    return figure


def _curves(panel: Axes, marginal: Marginal, draws: np.ndarray) -> float:
    """The prior's and the posterior's density. Returns the height that holds them."""
    before, after = _BINS * np.diff(marginal.to_quantiles(np.linspace(0, 1, _BINS + 1))), density(draws[:, None])
    centres = np.linspace(0, 1, _BINS)
    panel.fill_between(centres, before, color=GREY, alpha=0.35, linewidth=0, label="prior")
    panel.fill_between(centres, after, color=BLUE, alpha=0.55, linewidth=0, label="posterior")
    top = 1.08 * max(before.max(), after.max(), 1.5)
    interval = np.quantile(draws, [0.05, 0.95])
    panel.plot(interval, [0.03 * top] * 2, color="black", solid_capstyle="butt", label="90 % interval")
    return float(top)


def pairs(calibration: Calibration) -> Figure:
    """The lower triangle, as cells of one pair of axes: forty-five axes would take ten times as long."""
    shown = calibration.most_informed(MOST_PAIRED)
    side = len(shown) - 1
    zoomed, draws, truth, failed = _zoomed(calibration)
    pad = 48 if calibration.space.has_choices else 34  # Labels are longer than numbers.
    size = min(WIDTH, 2.0 + 1.1 * side)
    figure = ShownFigure(figsize=(size, size), layout="constrained")
    panel = figure.add_subplot(aspect="equal", frame_on=False, xlim=(-0.01, side), ylim=(-0.01, side))
    for column in range(side):
        for row in range(column + 1, len(shown)):
            both = [shown[column], shown[row]]
            corner, true = np.array([column, side - row]), None if truth is None else truth[both]
            _pair(panel, [zoomed[place] for place in both], draws[:, both], true, corner)
            if len(failed):
                panel.plot(*(corner + (1 - _GAP) * failed[:, both]).T, **_FAILED)
    for axis, places in ((panel.xaxis, shown[:-1]), (panel.yaxis, shown[:0:-1])):
        parameters = [zoomed[place] for place in places]
        marks = [ticks(parameter, 4) for parameter in parameters]
        # Ticks at a cell's very edge would run into the next cell's.
        spots = [
            (cell + at * (1 - _GAP), text)
            for cell, mark in enumerate(marks)
            for at, text in zip(*mark, strict=True)
            if at < 0.9 or parameters[cell].choices
        ]
        axis.set_ticks([at for at, _ in spots], [text for _, text in spots], fontsize=6)
        names = [label(p.name, p.units, max(13, 70 // side)) for p in parameters]
        axis.set_ticks(np.arange(side) + 0.4601, names, minor=True, fontsize=7 if side < 7 else 6)
        axis.set_tick_params(which="minor", length=0, pad=pad, labelrotation=90 * (axis is panel.yaxis))
    panel.tick_params(axis="x", which="major", labelrotation=90)
    for text in panel.get_yticklabels(minor=True):
        text.set(verticalalignment="center", multialignment="center")
    handles: list[Artist] = [
        Patch(color=colour, label=f"{100 * share:.0f} % of the posterior") for share, colour in _CONTOURS.items()
    ]
    cross = [Line2D([], [], color=RED, marker="X", markeredgecolor="white", linestyle="", label="truth")]
    handles += [Line2D([], [], label="failed run", **_FAILED)] if len(failed) else []
    figure.legend(
        handles=[*handles, *(cross if truth is not None else ())],
        loc="upper right" if side > 2 else "outside upper right",
    )
    return figure


def _zoomed(calibration: Calibration) -> tuple[list[Parameter], np.ndarray, np.ndarray | None, np.ndarray]:
    """The parameters with their ranges cut to the draws, the truth and the failed runs; and those rescaled."""
    draws, truth = calibration.draws, calibration.truth
    points = draws if truth is None else np.vstack([draws, truth])
    failed = draws[:0] if calibration.failed is None else calibration.failed
    points = np.vstack([points, failed])
    margin = 0.12 * np.ptp(points, axis=0) + 1e-4
    low, high = (points.min(axis=0) - margin).clip(0, 1), (points.max(axis=0) + margin).clip(0, 1)
    whole = [bool(parameter.choices) for parameter in calibration.space.parameters]
    low[whole], high[whole] = 0, 1
    ends = zip(calibration.space.parameters, *calibration.space.from_unit(np.stack([low, high])), strict=True)
    parameters = [replace(parameter, min=start, max=end) for parameter, start, end in ends]
    return (
        parameters,
        (draws - low) / (high - low),
        None if truth is None else (truth - low) / (high - low),
        (failed - low) / (high - low),
    )


def _pair(panel: Axes, both: list[Parameter], draws: np.ndarray, truth: np.ndarray | None, corner: np.ndarray) -> None:
    size = 1 - _GAP
    if any(parameter.choices for parameter in both):
        for share, colour in _CONTOURS.items():
            for start, end in choices.boxes(both, draws, share):
                width, height = size * (end - start)
                panel.add_artist(Rectangle(tuple(corner + size * start), width, height, color=colour, lw=0))
    else:
        heights = density(draws).T
        x, y = corner[:, None] + np.linspace(0, size, _BINS)
        outer, inner = (level_holding(heights, share) for share in _CONTOURS)
        levels = [outer * (1 - 2e-6), inner * (1 - 1e-6), 2 * heights.max()]
        panel.contourf(x, y, heights, levels, colors=list(_CONTOURS.values()))
    panel.add_artist(Rectangle(tuple(corner), size, size, fill=False, linewidth=0.5, edgecolor="0.4"))
    if truth is not None:
        spot = corner + size * truth
        panel.plot(*spot, "X", color=RED, markeredgecolor="white", markeredgewidth=0.5, markersize=6)


def outcomes(projection: Json) -> Figure:
    """For each outcome: its distributions, and beside them the cross-validation that sizes their error."""
    shown = list(projection["outcomes"].items())[: MOST_PANELS // 2]
    figure, axes = panels(2 * len(shown), 2, 2.1)
    for (name, outcome), left, right in zip(shown, axes[::2], axes[1::2], strict=True):
        counts, checked = outcome["histogram"], outcome["cross_validation"]
        left.stairs(counts["prior"], counts["edges"], fill=True, color=GREY, alpha=0.5, label="prior")
        left.stairs(counts["posterior"], counts["edges"], fill=True, color=BLUE, alpha=0.55, label="posterior")
        bare = counts["posterior_without_error"]
        left.stairs(bare, counts["edges"], color="black", linewidth=0.7, label="posterior without the fit's error")
        if outcome["truth"] is not None:
            left.axvline(outcome["truth"], color=RED, linestyle="--", label="truth")
        left.set(xlabel=label(name, width=50), yticks=[])
        left.spines["left"].set_visible(False)
        right.plot(checked["actual"], checked["predicted"], ".", color=BLUE, markersize=3)
        right.axline((checked["actual"][0],) * 2, slope=1, color="black", linewidth=0.6)
        right.set(xlabel="in the run", ylabel="predicted without the run")
    shared_legend(figure, axes[0])
    return figure
