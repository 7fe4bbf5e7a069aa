"""Figures of a forecast that has scenarios or regions: a colour for each setting, and a panel for each region."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_scdc.quantities.members import REGION
from hpc_scdc.report.forecasts import bands, laid_on
from hpc_scdc.report.results import Calibration, Json
from hpc_scdc.report.style import GREY, ORANGE, RED, SDS_IN_90, colour, label, panels, plain_numbers, shared_legend

Regions = dict[Any, dict[str, str]]
"""By region, or None, and by setting: the member's name."""
_ENDS = (0.05, 0.5, 0.95)


def is_series(calibration: Calibration, regions: Regions) -> bool:
    return _about(calibration, regions)["time"] is not None


def regions_a_figure(regions: Regions) -> int:
    """With several settings a region takes a row, which its differences share."""
    return 4 if len(next(iter(regions.values()))) > 1 else 12


def series(calibration: Calibration, regions: Regions) -> Figure:
    figure, axes = _panels(regions, 3.0 if len(regions) == 1 else 1.6)
    for (panel, *beside), (region, members) in zip(axes, regions.items(), strict=True):
        for place, (setting, name) in enumerate(members.items()):
            times, before, after = calibration.series(name)
            if beside:
                _band(panel, times, after, place, setting)
            else:
                bands(panel, times, before, after)
        for name in members.values():
            if name in calibration.observations:
                laid_on(panel, calibration.observations[name], times, calibration.series(name)[2])
            if (truth := calibration.forecasts[name]["truth"]) is not None:
                panel.plot(times[-1], truth, "X", color=RED, mec="white", mew=0.5, ms=6, label="truth", zorder=5)
        for other in beside:
            other.axhline(0, color="black", linewidth=0.6)
            for text, place, first, second, again in _differences(calibration, members):
                gaps = calibration.series(first)[2] - calibration.series(second)[2]
                _band(other, times, gaps, place, text, "--" if again else "-")
            if region == next(iter(regions)):
                other.legend(fontsize=7)
        for each, title in zip((panel, *beside), _titles(region), strict=False):
            each.set_title(title or "Posterior medians and 90 % intervals" * bool(beside))
            plain_numbers(each, 6 if len(regions) == 1 else 4)
    figure.supxlabel("time (years)", fontsize=8)
    figure.supylabel(_name(calibration, regions), fontsize=8)
    shared_legend(figure, *(panel for panel, *_ in axes), most_columns=min(5, 3 * len(figure.axes)))
    return figure


def scalars(calibration: Calibration, regions: Regions) -> Figure:
    count = len(next(iter(regions.values())))
    figure, axes = _panels(regions, 0.7 + 0.25 * count)
    for (panel, *beside), (region, members) in zip(axes, regions.items(), strict=True):
        for row, name in enumerate(members.values()):
            before, after = calibration.predicted(name)
            panel.plot(np.nanquantile(before, _ENDS[::2]), [row + 0.2] * 2, color=GREY, label="prior 90 %")
            _interval(panel, row, after, row)
            if observed := calibration.observations.get(name):
                low, high = observed.get("range") or [observed["value"]] * 2
                reach = SDS_IN_90 * observed["error_sd"]
                panel.plot([low - reach, high + reach], [row - 0.2] * 2, "|-", color=ORANGE, label="observed (90 %)")
            if (truth := calibration.forecasts[name]["truth"]) is not None:
                panel.plot(truth, row, "X", color=RED, mec="white", mew=0.5, ms=6, label="truth", zorder=5)
        rows = [list(members)]
        for other in beside:
            other.axvline(0, color="black", linewidth=0.6)
            rows.append([])
            for row, (text, place, first, second, _) in enumerate(_differences(calibration, members)):
                _interval(other, row, calibration.last(first) - calibration.last(second), place)
                rows[-1].append(text)
        for each, texts, title in zip((panel, *beside), rows, _titles(region), strict=False):
            each.set_yticks(range(len(texts)), [label(text) for text in texts])
            each.set(ylim=(max(len(texts), 1) - 0.5, -0.5), title=title)
            each.tick_params(axis="y", length=0)
            plain_numbers(each, 4, "x")
    figure.supxlabel(_name(calibration, regions), fontsize=8)
    shared_legend(figure, *(panel for panel, *_ in axes))
    return figure


def _panels(regions: Regions, height: float) -> tuple[Figure, list[list[Axes]]]:
    """For each region a panel; with several settings, a second one for their differences."""
    each = 1 + (len(next(iter(regions.values()))) > 1)
    figure, axes = panels(each * len(regions), 2 if each > 1 else 3, height, extra=0.7)
    return figure, [axes[start : start + each] for start in range(0, len(axes), each)]


def _differences(calibration: Calibration, members: dict[str, str]) -> Iterator[tuple[str, int, str, str, bool]]:
    """Each one's text, its first member's place, both members, and whether that place's colour is used already."""
    names, used = list(members.values()), set()
    own = calibration.member(names[0])
    labelled = [calibration.member(name).labels for name in names]
    for each in calibration.differences:
        if each["name"] == own.name and each["labels"].get(REGION) == own.labels.get(REGION):
            first, second = (labelled.index(each["labels"] | {each["control"]: each[k]}) for k in ("label", "minus"))
            text = f"{list(members)[first]} \N{MINUS SIGN} {list(members)[second]}"
            yield text, first, names[first], names[second], first in used
            used.add(first)


def _band(panel: Axes, times: np.ndarray, draws: np.ndarray, place: int, text: str, line: str = "-") -> None:
    low, median, high = np.nanquantile(draws, _ENDS, axis=0)
    panel.fill_between(times, low, high, color=colour(place), alpha=0.15, lw=0)
    panel.plot(times, np.c_[low, high], line, color=colour(place), lw=0.4)  # Bands that overlap blend.
    # A legend leaves out a text that begins with an underscore.
    panel.plot(times, median, line, color=colour(place), label=re.sub("^_", " _", label(text, width=40)))


def _interval(panel: Axes, row: int, draws: np.ndarray, place: int) -> None:
    low, median, high = np.nanquantile(draws, _ENDS)
    panel.plot([low, high], [row] * 2, color=colour(place), lw=3, solid_capstyle="butt")
    panel.plot(median, row, "o", color="black", markersize=3, label="posterior median")


def _titles(region: Any) -> tuple[str, str]:
    return (
        ("", "Differences") if region is None else (own := label(f"region {region}", width=30), f"{own}: differences")
    )


def _about(calibration: Calibration, regions: Regions) -> Json:
    return dict(calibration.forecasts[next(iter(next(iter(regions.values())).values()))])


def _name(calibration: Calibration, regions: Regions) -> str:
    about = _about(calibration, regions)
    return label(calibration.member(about["variable"]).name, about["units"], 60)
