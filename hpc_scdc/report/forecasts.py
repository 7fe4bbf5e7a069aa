"""Figures of the forecast: a fan chart for each series, and the distributions of the scalars."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_scdc.forecast.export import at_times
from hpc_scdc.report.distributions import outline
from hpc_scdc.report.results import Calibration, Json
from hpc_scdc.report.style import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SDS_IN_90,
    WIDTH,
    ShownFigure,
    label,
    panels,
    plain_numbers,
    shared_legend,
)

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_BARS = 40  # More error bars run together, so only their ends are drawn.
_SMALL_PART = 0.5  # Of the time axis.
_ERROR = "its error (90 %)"
_WITH_MODEL = "with the model's error"


def fan(calibration: Calibration, name: str) -> Figure:
    """A series over all its times; and the observed period beside it, if that is short or counts from a start."""
    about, observed = calibration.forecasts[name], calibration.observations.get(name)
    times, before, after = calibration.series(name)
    title, start = calibration.title(name), observed["counted_from"] if observed else None
    period = [*([] if start is None else [start]), *observed["times"]] if observed else []
    zoomed = bool(period) and (start is not None or np.ptp(period) < _SMALL_PART * np.ptp(times))
    figure = ShownFigure(figsize=(WIDTH, 3.2), layout="constrained")
    whole, *zoom = figure.subplots(1, 1 + zoomed, squeeze=False, width_ratios=[3, 2][: 1 + zoomed])[0]
    bands(whole, times, before, after)
    if observed:
        laid_on(whole, observed, times, after)
    if about["truth"] is not None:
        whole.plot(times[-1], about["truth"], "X", color=RED, mec="white", mew=0.5, ms=8, label="truth", zorder=5)
    whole.set_ylabel(label(title, about["units"], 40))
    if observed and zoom:
        _zoom(zoom[0], times, before, after, observed, period)
        zoom[0].set_ylabel(label(title if start is None else f"change since {start:g}", about["units"], 40))
    for panel in (whole, *zoom):
        panel.set_xlabel("time (years)")
        plain_numbers(panel, 7 if panel is whole else 5)
    shared_legend(figure, whole, most_columns=3 + bool(observed) + (about["truth"] is not None))
    return figure


def laid_on(panel: Axes, observed: Json, times: np.ndarray, draws: np.ndarray) -> None:
    """An observation over a whole series. One that counts from a start lies on the median of the `draws` there."""
    start = observed["counted_from"]
    level = 0.0 if start is None else float(np.nanmedian(at_times(times, draws, np.array([start]))))
    period = [*([] if start is None else [start]), *observed["times"]]
    _readings(panel, observed, level, crowded=np.ptp(period) < _SMALL_PART * np.ptp(times))


def bands(panel: Axes, times: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Returns the ends (2, time) of the posterior's 90 % band."""
    ends = {"prior": np.nanquantile(before, _QUANTILES, axis=0), "posterior": np.nanquantile(after, _QUANTILES, axis=0)}
    # In this order, so that the legend has a row for each case.
    for level, rows, colours in (("90 %", [0, 4], ("0.92", "#b3d5e8")), ("50 %", [1, 3], ("0.8", "#59a3cd"))):
        for layer, ((case, each), colour) in enumerate(zip(ends.items(), colours, strict=True)):
            panel.fill_between(
                times, *each[rows], color=colour, alpha=0.85, lw=0, zorder=layer, label=f"{case} {level}"
            )
    panel.plot(times, ends["prior"][2], "--", color="0.4", lw=1, label="prior median")
    panel.plot(times, ends["posterior"][2], color=BLUE, label="posterior median")
    return np.asarray(ends["posterior"][[0, 4]])


def _readings(panel: Axes, observed: Json, level: float, crowded: bool = False) -> np.ndarray:
    """The observation, raised by `level`. Returns the ends (2, time) of its error."""
    times, values, reach = observed["times"], level + np.array(observed["values"]), np.array(observed["sd"])
    ends = np.stack([values - SDS_IN_90 * reach, values + SDS_IN_90 * reach])
    if len(times) > _MOST_BARS / (4 if crowded else 1):
        panel.plot(times, values, color="black", lw=0.9, zorder=4, label="observed")
        panel.plot(times, ends.T, color=ORANGE, lw=1, label=[_ERROR] * 2)
    else:
        panel.plot(times, values, "o", color="black", ms=2.5, zorder=4, label="observed")
        panel.vlines(times, *ends, color=ORANGE, lw=1.5, zorder=3, label=_ERROR)
    return ends


def _zoom(
    panel: Axes, times: np.ndarray, before: np.ndarray, after: np.ndarray, observed: Json, period: list[float]
) -> None:
    margin = 0.0 if np.ptp(period) else 0.05 * np.ptp(times)
    first, last = max(period[0] - margin, times[0]), min(period[-1] + margin, times[-1])
    shown = np.union1d(times[(times > first) & (times < last)], [first, last])
    before, after = at_times(times, before, shown), at_times(times, after, shown)
    if observed["counted_from"] is not None:  # Each draw counts from its own start, as it did in the calibration.
        before, after = before - before[:, :1], after - after[:, :1]
    ends = np.hstack([bands(panel, shown, before, after), _readings(panel, observed, 0.0)])
    # A wide prior must not flatten the fit.
    if room := 0.25 * np.ptp(ends):
        panel.set_ylim(ends.min() - room, ends.max() + room)
    panel.set_title("The observed period")


def scalars(calibration: Calibration, names: list[str]) -> Figure:
    figure, axes = panels(len(names), 3, 1.7, extra=0.5, gap=0.1)
    for panel, name in zip(axes, names, strict=True):
        about, observed = calibration.forecasts[name], calibration.observations.get(name)
        marks = [] if about["truth"] is None else [about["truth"]]
        if marks:
            panel.axvline(marks[0], color=RED, linestyle="--", label="truth", zorder=4)
        marks += _observed_value(panel, observed) if observed else []
        _densities(panel, *calibration.predicted(name), marks)
        low: Json = {"transform": panel.get_xaxis_transform(), "color": "black", "solid_capstyle": "butt"}
        panel.plot(about["posterior"]["intervals"]["90"], [0.03] * 2, label="90 % interval", **low)
        plain_numbers(panel, 4)
        panel.set(xlabel=label(calibration.title(name), about["units"], 32), yticks=[])
        panel.spines["left"].set_visible(False)
    shared_legend(figure, *axes, most_columns=5 if len(names) > 1 else 3)
    return figure


def _densities(panel: Axes, before: np.ndarray, after: np.ndarray, marks: list[float]) -> None:
    """Each on a grid of its own, so that a posterior far narrower than its prior keeps its shape."""
    for case, draws, colour, alpha in (("prior", before, GREY, 0.35), ("posterior", after, BLUE, 0.55)):
        centres, heights = outline(draws)
        if len(centres) == 1:
            panel.axvline(centres[0], color=colour, label=case)
        else:
            panel.fill_between(centres, heights, color=colour, alpha=alpha, lw=0, label=case)
    panel.update_datalim([(mark, 0) for mark in marks])
    panel.autoscale_view()
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])  # The observation lies above the curves.


def _observed_value(panel: Axes, observed: Json) -> list[float]:
    """A value or a range, and how far its errors reach. Returns the outermost ends."""
    low, high = observed.get("range") or [observed["value"]] * 2
    own, both = (SDS_IN_90 * np.hypot(observed["error_sd"], sd) for sd in (0, observed["misfit_sd"]))
    above: Json = {"transform": panel.get_xaxis_transform(), "color": ORANGE, "solid_capstyle": "butt"}
    if low < high:
        panel.axvspan(low, high, color=ORANGE, alpha=0.25, lw=0, zorder=0, label="observed range")
    else:
        panel.plot(low, 0.93, "o", ms=3, mfc="black", mec="black", zorder=3, label="observed", **above)
    if own:
        panel.plot([low - own, high + own], [0.93] * 2, lw=2, label=_ERROR, **above)
    if both > own:
        panel.plot([low - both, high + both], [0.93] * 2, lw=1, linestyle=":", label=_WITH_MODEL, **above)
    return [low - both, high + both]
