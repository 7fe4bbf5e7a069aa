"""Figures of the forecast: a fan chart for each series, and the distributions of the scalars."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_scdc.report.distributions import density
from hpc_scdc.report.results import Calibration, Json
from hpc_scdc.report.style import BLUE, GREY, ORANGE, RED, SDS_IN_90, WIDTH, label, panels, plain_numbers, shared_legend

_MOST_BARS = 40  # More error bars run together, and are drawn as a band.
_SMALL_PART = 0.5  # Of the time axis.
_OBSERVED = "observed, 90 % error"
_WITH_MODEL = "with the model's error"


def fan(calibration: Calibration, name: str) -> Figure:
    """A series over all its times; and the observed period beside it, if that is short or counts from a start."""
    about, observed = calibration.forecasts[name], calibration.observations.get(name)
    times, before, after = calibration.series(name)
    start = observed["counted_from"] if observed else None
    period = [*([] if start is None else [start]), *observed["times"]] if observed else []
    zoomed = bool(period) and (start is not None or np.ptp(period) < _SMALL_PART * np.ptp(times))
    figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
    whole, *zoom = figure.subplots(1, 1 + zoomed, squeeze=False, width_ratios=[3, 2][: 1 + zoomed])[0]
    _bands(whole, times, before, after)
    if observed:
        level = 0.0 if start is None else float(np.nanmedian(_at(times, after, np.array([start]))))
        _readings(whole, observed, level, crowded=np.ptp(period) < _SMALL_PART * np.ptp(times))
    if about["truth"] is not None:
        whole.plot(times[-1], about["truth"], "X", color=RED, mec="white", mew=0.5, ms=8, label="truth", zorder=5)
    whole.set_ylabel(label(name, about["units"], 40))
    if observed and zoom:
        _zoom(zoom[0], times, before, after, observed, period)
        zoom[0].set_ylabel(label(name if start is None else f"change since {start:g}", about["units"], 40))
    for panel in (whole, *zoom):
        panel.set_xlabel("time (years)")
        plain_numbers(panel, 5)
    shared_legend(figure, whole, most_columns=4)
    return figure


def _at(times: np.ndarray, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Draws (draw, time) read at other times, linearly as the calibration does."""
    return np.stack([np.interp(wanted, times, draw) for draw in draws])


def _bands(panel: Axes, times: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Returns the ends (2, time) of the posterior's 90 % band."""
    for case, draws, colour, line in (("prior", before, GREY, "0.4"), ("posterior", after, BLUE, BLUE)):
        ends = np.nanquantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        panel.fill_between(times, ends[0], ends[4], color=colour, alpha=0.25, lw=0, label=f"{case} 90 %")
        panel.fill_between(times, ends[1], ends[3], color=colour, alpha=0.45, lw=0, label=f"{case} 50 %")
        panel.plot(times, ends[2], "--" if case == "prior" else "-", color=line, lw=1, label=f"{case} median")
    return np.asarray(ends[[0, 4]])


def _readings(panel: Axes, observed: Json, level: float, crowded: bool = False) -> np.ndarray:
    """The observation, raised by `level`. Returns the ends (2, time) of its error."""
    times, values, reach = observed["times"], level + np.array(observed["values"]), np.array(observed["sd"])
    ends = np.stack([values - SDS_IN_90 * reach, values + SDS_IN_90 * reach])
    if len(times) > _MOST_BARS / (4 if crowded else 1):
        panel.fill_between(times, *ends, color=ORANGE, alpha=0.45, lw=0, label=_OBSERVED)
        panel.plot(times, values, color="black", lw=0.8)
    else:
        panel.vlines(times, *ends, color=ORANGE, lw=1.5, label=_OBSERVED)
        panel.plot(times, values, "o", color="black", ms=2.5)
    return ends


def _zoom(
    panel: Axes, times: np.ndarray, before: np.ndarray, after: np.ndarray, observed: Json, period: list[float]
) -> None:
    margin = 0.0 if np.ptp(period) else 0.05 * np.ptp(times)
    first, last = max(period[0] - margin, times[0]), min(period[-1] + margin, times[-1])
    shown = np.union1d(times[(times > first) & (times < last)], [first, last])
    before, after = _at(times, before, shown), _at(times, after, shown)
    if observed["counted_from"] is not None:  # Each draw counts from its own start, as it did in the calibration.
        before, after = before - before[:, :1], after - after[:, :1]
    ends = np.hstack([_bands(panel, shown, before, after), _readings(panel, observed, 0.0)])
    # A wide prior must not flatten the fit.
    if room := 0.25 * np.ptp(ends):
        panel.set_ylim(ends.min() - room, ends.max() + room)
    panel.set_title("The observed period")


def scalars(calibration: Calibration, names: list[str]) -> Figure:
    figure, axes = panels(len(names), 3, 1.6, extra=0.5)
    for panel, name in zip(axes, names, strict=True):
        about, observed = calibration.forecasts[name], calibration.observations.get(name)
        marks = [] if about["truth"] is None else [about["truth"]]
        if marks:
            panel.axvline(marks[0], color=RED, linestyle="--", label="truth", zorder=4)
        marks += _observed_value(panel, observed) if observed else []
        _densities(panel, *calibration.predicted(name), marks)
        low = {"transform": panel.get_xaxis_transform(), "color": "black", "solid_capstyle": "butt"}
        panel.plot(about["posterior"]["intervals"]["90"], [0.03] * 2, label="90 % interval", **low)
        plain_numbers(panel, 4)
        panel.set(xlabel=label(name, about["units"], 32), yticks=[])
        panel.spines["left"].set_visible(False)
    shared_legend(figure, *axes, most_columns=4 if len(names) > 1 else 2)
    return figure


def _densities(panel: Axes, before: np.ndarray, after: np.ndarray, marks: list[float]) -> None:
    """Each on a grid of its own, so that a posterior far narrower than its prior keeps its shape."""
    for case, draws, colour, alpha in (("prior", before, GREY, 0.35), ("posterior", after, BLUE, 0.55)):
        low, high = np.nanquantile(draws, [0.002, 0.998])
        if low == high:
            panel.axvline(low, color=colour, label=case)
            continue
        kept = draws[(draws >= low) & (draws <= high)]
        low, width = low - 0.1 * (high - low), 1.2 * (high - low)
        heights = density((kept[:, None] - low) / width) / width
        centres = low + width * (np.arange(len(heights)) + 0.5) / len(heights)
        panel.fill_between(centres, heights, color=colour, alpha=alpha, lw=0, label=case)
    panel.update_datalim([(mark, 0) for mark in marks])
    panel.autoscale_view()
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])  # The observation lies above the curves.


def _observed_value(panel: Axes, observed: Json) -> list[float]:
    """A value or a range, and how far its errors reach. Returns the outermost ends."""
    low, high = observed.get("range") or [observed["value"]] * 2
    own, both = (SDS_IN_90 * np.hypot(observed["error_sd"], sd) for sd in (0, observed["misfit_sd"]))
    above = {"transform": panel.get_xaxis_transform(), "color": ORANGE, "solid_capstyle": "butt"}
    if both > own:
        panel.plot([low - both, high + both], [0.93] * 2, lw=1, linestyle=":", label=_WITH_MODEL, **above)
    if own or low == high:
        panel.plot([low - own, high + own], [0.93] * 2, lw=2, label=_OBSERVED, **above)
    if low < high:
        panel.axvspan(low, high, color=ORANGE, alpha=0.25, lw=0, zorder=0, label="observed range")
    else:
        panel.plot(low, 0.93, "o", color="black", ms=3, transform=panel.get_xaxis_transform())
    return [low - both, high + both]
