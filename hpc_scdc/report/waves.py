"""The figure of the waves: how the posterior and the forecasts closed in, and where the runs were made."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_scdc.report import choices
from hpc_scdc.report.results import Calibration, Waves
from hpc_scdc.report.style import BLUE, GREY, RED, label, panels, plain_numbers, shared_legend, ticks

_MOST_PARAMETERS, _MOST_FORECASTS = 12, 4


def by_wave(waves: Waves, calibration: Calibration) -> Figure:
    shown, truth = calibration.most_informed(_MOST_PARAMETERS), calibration.truth
    names = [name for name in calibration.forecasts if all(name in each for each in waves.forecasts)][:_MOST_FORECASTS]
    figure, axes = panels(len(names) + len(shown), 4, 1.6, extra=0.4)
    for panel, name in zip(axes, names, strict=False):
        about = calibration.forecasts[name]
        _intervals(panel, [each[name] for each in waves.forecasts], about.get("truth"))
        plain_numbers(panel, 4)
        panel.set_title(label(f"forecast of {name}", about["units"]))
    # Each wave's runs lie just before the posterior that they led to.
    places = waves.of_runs - 0.2 - 0.25 * np.random.default_rng(0).random(len(waves.of_runs))
    for panel, place in zip(axes[len(names) :], shown, strict=True):
        parameter, draws = calibration.space.parameters[place], [each[:, place] for each in waves.draws]
        for rows, marker, colour, text in ((~waves.failed, ".", GREY, "run"), (waves.failed, "x", RED, "failed run")):
            if rows.any():
                panel.plot(places[rows], waves.theta[rows, place], marker, color=colour, markersize=2.5, label=text)
        if parameter.choices:
            for number, each in enumerate(draws, 1):
                choices.dots(panel, parameter, number, each, np.ones(len(each)))
        else:
            _intervals(panel, draws, None if truth is None else truth[place])
        panel.set_yticks(*ticks(parameter))
        panel.set(ylim=(0, 1), title=label(parameter.name, parameter.units))
    for panel in axes:
        count = len(waves.draws)
        panel.set(xlim=(0.4, count + 0.4), xticks=range(1, count + 1, 1 + count // 8), xlabel="wave")
    shared_legend(figure, *axes)
    return figure


def _intervals(panel: Axes, draws: list[np.ndarray], truth: float | None) -> None:
    low, median, high = np.transpose([np.quantile(each, [0.05, 0.5, 0.95]) for each in draws])
    numbers = np.arange(1, len(draws) + 1)
    panel.vlines(numbers, low, high, color=BLUE, alpha=0.5, linewidth=3, label="90 % interval")
    panel.plot(numbers, median, "o", color=BLUE, markersize=3, label="median")
    if truth is not None:
        panel.axhline(truth, color=RED, linestyle="--", linewidth=0.8, label="truth")
