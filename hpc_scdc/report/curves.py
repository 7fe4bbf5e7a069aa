"""Figures of how the work went: the training loss, the test runs, the sampler's stages, and the coverage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_scdc.report import choices
from hpc_scdc.report.distributions import MOST_PANELS
from hpc_scdc.report.phrases import dated
from hpc_scdc.report.results import Calibration, Json
from hpc_scdc.report.style import BLUE, ORANGE, RED, SDS_IN_90, label, panels, plain_numbers, shared_legend, ticks

_CASES = {"clean": (BLUE, "o"), "disturbed": (ORANGE, "s")}


def losses(history: list[Json]) -> Figure:
    figure, (panel,) = panels(1, 1, 2.0)
    for name, colour, marker in (("training", BLUE, "o"), ("validation", ORANGE, "s")):
        if points := [(entry["step"], entry[name]) for entry in history if entry[name] is not None]:
            panel.plot(*zip(*points, strict=True), color=colour, marker=marker, markersize=3, label=name)
    panel.set(xlabel="training step", ylabel="loss")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.locator_params("y", nbins=4)
    shared_legend(figure, panel)
    return figure


def predicted(quantities: list[Json]) -> Figure:
    """The test runs of series, at their last time, and of scalars."""
    figure, axes = panels(len(quantities), 3, 2.2)
    for panel, scores in zip(axes, quantities, strict=True):
        truth, mean, sd = (np.array([run[key] for run in scores["each_run"]]) for key in ("truth", "emulated", "sd"))
        ends = mean - SDS_IN_90 * sd, mean + SDS_IN_90 * sd
        panel.vlines(truth, *ends, color=BLUE, alpha=0.4, linewidth=1, label="90 % interval")
        panel.plot(truth, mean, ".", color=BLUE, markersize=4, label="mean of the draws")
        panel.axline((truth[0],) * 2, slope=1, color="black", linewidth=0.6)
        panel.set(title=label(dated(scores), scores["units"], 30), xlabel="in the run", ylabel="emulated")
        plain_numbers(panel, 3)
    shared_legend(figure, axes[0])
    return figure


def reliability(table: Json, some: str) -> Figure:
    """`some` is what a cell that is not empty has."""
    figure, (panel,) = panels(1, 3, 2.2)
    panel.plot([0, 1], [0, 1], color="black", linewidth=0.6)
    panel.plot(table["chance"], table["frequency"], "o-", color=BLUE, markersize=4)
    panel.set(xlabel=f"stated chance of {some}", ylabel="how often it came true", aspect=1)
    return figure


def stages(calibration: Calibration) -> Figure:
    shown, truth = calibration.most_informed(MOST_PANELS), calibration.truth
    filled = [(n, *stage) for n, stage in enumerate(calibration.stages) if stage[1].sum() > 0]
    numbers = [number for number, _, _ in filled]
    levels = [0.05, 0.5, 0.95]
    # (level, stage, parameter)
    low, median, high = np.stack(
        [np.quantile(draws, levels, axis=0, weights=w, method="inverted_cdf") for _, draws, w in filled], axis=1
    )
    figure, axes = panels(len(shown), 5, 1.4, extra=0.5)
    for panel, place in zip(axes, shown, strict=True):
        parameter = calibration.space.parameters[place]
        if parameter.choices:
            for number, draws, weights in filled:
                choices.dots(panel, parameter, number, draws[:, place], weights)
        else:
            ends = low[:, place], high[:, place]
            panel.vlines(numbers, *ends, color=BLUE, alpha=0.5, linewidth=3, label="90 % interval")
            panel.plot(numbers, median[:, place], "o-", color=BLUE, markersize=3, label="median")
        if truth is not None:
            panel.axhline(truth[place], color=RED, linestyle="--", label="truth")
        panel.set_yticks(*ticks(parameter))
        panel.set(ylim=(0, 1), xlim=(-0.5, numbers[-1] + 0.5), xticks=numbers[:: 1 + len(numbers) // 5])
        panel.set_title(label(parameter.name, parameter.units))
    figure.supxlabel("stage", fontsize=8)
    shared_legend(figure, *axes)
    return figure


def coverage(validation: Json) -> Figure:
    figure, (single, joint, ranks) = panels(3, 3, 2.3)
    for shift, (case, (colour, marker)) in zip((-1, 1), _CASES.items(), strict=True):
        pooled, tarp = validation[case]["pooled"], validation[case]["tarp"]
        stated = np.array([int(level) for level in pooled["coverage"]]) + shift
        held, low, high = (
            [100 * found[key] for found in pooled["coverage"].values()] for key in ("value", "low", "high")
        )
        single.vlines(stated, low, high, color=colour)
        single.plot(stated, held, marker, color=colour, markersize=4, label=f"{case} test runs")
        joint.plot(
            *(100 * np.array(tarp[key]) for key in ("credibility", "coverage")),
            marker + "-",
            color=colour,
            markersize=2,
        )
        counts = np.array(pooled["rank_histogram"])
        centres = (np.arange(len(counts)) + 0.5 + 0.2 * shift) * 100 / len(counts)
        ranks.bar(centres, counts / counts.mean(), 40 / len(counts), color=colour)
    _diagonal(single, "One parameter at a time", "stated interval (%)")
    _diagonal(joint, "All parameters jointly (TARP)", "stated region (%)")
    ranks.axhline(1, color="black", linewidth=0.6)
    ranks.set(title="Ranks", xlabel="draws below the truth (%)", ylabel="count over expected", xticks=[0, 50, 100])
    shared_legend(figure, single)
    return figure


def _diagonal(panel: Axes, title: str, stated: str) -> None:
    panel.plot([0, 100], [0, 100], color="black", linewidth=0.6)
    panel.set(title=title, xlabel=stated, ylabel="held the truth (%)", xticks=[0, 50, 100], yticks=[0, 50, 100])
