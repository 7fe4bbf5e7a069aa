"""Figures that set calibrations side by side: a panel for each parameter or forecast, and in it a row for each."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_scdc.parameters.space import Parameter
from hpc_scdc.report.distributions import MOST_PANELS, density, outline
from hpc_scdc.report.results import Compared
from hpc_scdc.report.style import GREY, colour, label, panels, plain_numbers, shared_legend, ticks
from hpc_scdc.report.wording import dated

_CHARACTERS = 24  # What fits side by side under a panel.
_HEIGHT = 0.75  # Of a row, so that a curve stays clear of the next.


def posteriors(compared: Sequence[Compared]) -> Figure:
    """On the first one's axes, which span the parameters' ranges."""
    first = compared[0].made
    shown = [first.space.parameters[place] for place in first.most_informed(MOST_PANELS)]
    figure, axes = _rows(compared, len(shown), 4)
    for panel, parameter in zip(axes, shown, strict=True):
        for row, each in enumerate(compared):
            if (draws := _draws_of(parameter, each)) is None:
                continue
            if parameter.choices:
                places, heights = ticks(parameter)[0], -_HEIGHT * parameter.shares(draws)
                panel.bar(places, heights, 0.8 / len(places), bottom=row, color=colour(row), alpha=0.55)
            else:
                heights = density(draws[:, None])
                _ridge(panel, row, np.linspace(0, 1, len(heights)), heights, draws)
        panel.set_xticks(*(marks := ticks(parameter)))
        panel.set(xlim=(0, 1), xlabel=label(parameter.name, parameter.units))
        panel.tick_params(axis="x", labelrotation=90 * (len("  ".join(marks[1])) > _CHARACTERS))
    shared_legend(figure, *axes)
    return figure


def forecasts(compared: Sequence[Compared], names: Sequence[str]) -> Figure:
    """A series at its last time. One that is out of date, and so has other units or times, is left out."""
    figure, axes = _rows(compared, len(names), 3)
    for panel, name in zip(axes, names, strict=True):
        having = {row: each.made for row, each in enumerate(compared) if name in each.made.forecasts}
        about = next(iter(having.values())).forecasts[name]
        for row, calibration in having.items():
            own = calibration.forecasts[name]
            if calibration.predictions is not None and all(own[key] == about[key] for key in ("units", "time")):
                ends = own["prior"]["intervals"]["90"]
                panel.plot(ends, [row + 0.13] * 2, color=GREY, solid_capstyle="butt", label="prior 90 %")
                _ridge(panel, row, *outline(draws := calibration.last(name)), draws)
        plain_numbers(panel, 4, "x")
        panel.set_xlabel(label(dated(about), about["units"], 30))
    shared_legend(figure, *axes)
    return figure


def _rows(compared: Sequence[Compared], count: int, most_columns: int) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(count, most_columns, 0.6 + 0.38 * len(compared), extra=0.4)
    for panel in axes:
        first = (place := panel.get_subplotspec()) is not None and place.is_first_col()
        panel.set_yticks(range(len(compared)), [label(each.heading, width=18) * first for each in compared])
        panel.set_ylim(len(compared) - 0.7, -0.9)
        panel.tick_params(axis="y", length=0)
        panel.spines["left"].set_visible(False)
    return figure, axes


def _draws_of(parameter: Parameter, compared: Compared) -> np.ndarray | None:
    """In the unit interval of `parameter`; None if an out-of-date calibration had no such parameter."""
    space = compared.made.space
    return compared.made.draws[:, space.parameters.index(parameter)] if parameter in space.parameters else None


def _ridge(panel: Axes, row: int, places: np.ndarray, heights: np.ndarray, draws: np.ndarray) -> None:
    panel.fill_between(places, row, row - _HEIGHT * heights / heights.max(), color=colour(row), alpha=0.55, lw=0)
    low, median, high = np.nanquantile(draws, [0.05, 0.5, 0.95])
    panel.plot([low, high], [row] * 2, color="black", solid_capstyle="butt", label="90 % interval")
    panel.plot(median, row, "o", color="black", markersize=3, label="median")
