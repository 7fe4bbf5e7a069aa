"""What matters to each forecast, and which observation taught what."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from hpc_scdc.report.phrases import dated
from hpc_scdc.report.results import Calibration, Json
from hpc_scdc.report.style import BLUE, label, panels, shared_legend

MOST_SOURCES = 8  # Parameters in a panel, and observations across a page.
_INDICES = {
    "prior, total": ("prior", "total", "0.8"),
    "prior, first order": ("prior", "first_order", "0.45"),
    "posterior, first order": ("posterior", "first_order", BLUE),
}


def sobol(forecasts: Json) -> Figure:
    """A panel for each forecast, with the parameters that matter most to it, before or after, at the top."""
    count = min(MOST_SOURCES, len(next(iter(forecasts.values()))["sobol"]["prior"]["first_order"]))
    figure, axes = panels(len(forecasts), 3, 0.7 + 0.22 * count, extra=0.5, gap=0.06)
    for panel, about in zip(axes, forecasts.values(), strict=True):
        # A total means nothing where the prior ties parameters together.
        given = {text: each for text, each in _INDICES.items() if about["sobol"][each[0]][each[1]] is not None}
        indices = [about["sobol"][case][order] for case, order, _ in given.values()]
        names = list(indices[0])
        values = np.array([[each[parameter] for parameter in names] for each in indices])
        shown = np.argsort(-values.max(axis=0), kind="stable")[:count]
        # The first order lies over the total, so that what is left of that is the interactions.
        for (text, (case, _, colour)), row in zip(given.items(), values[:, shown], strict=True):
            panel.barh(np.arange(count) + (-0.19 if case == "prior" else 0.19), row, 0.38, color=colour, label=text)
        panel.set_yticks(range(count), [label(names[place], width=20) for place in shown])
        panel.set(xlim=(0, 1), xticks=[0, 0.5, 1], ylim=(count - 0.5, -0.5), title=label(dated(about), width=26))
    figure.supxlabel("share of the forecast's variance", fontsize=8)
    shared_legend(figure, axes[0])
    return figure


@dataclass(frozen=True)
class Lessons:
    """Contractions by name: one for each of `observations` alone, and then, if they are several, for all together."""

    observations: list[str]
    forecasts: dict[str, list[float]]
    parameters: dict[str, list[float]]
    count: int
    """Of all observations, shown or not."""


def lessons(calibration: Calibration) -> Lessons | None:
    """None where it would only repeat the parameters' table."""
    taught = calibration.summary.get("taught_by", {})
    if not taught or (len(taught) == 1 and not calibration.forecasts):
        return None

    def observed(name: str) -> bool:
        return name in taught or name in calibration.observations

    def worth(name: str) -> float:
        """What it tells of itself does not count."""
        others = [value for each, value in taught[name]["forecasts"].items() if not observed(each)]
        return float(max([*taught[name]["parameters"].values(), *others]))

    shown = sorted(taught, key=worth, reverse=True)[:MOST_SOURCES]

    def rows(kind: str, together: Json) -> dict[str, list[float]]:
        return {
            about.get("title", name): [taught[each][kind][name] for each in shown]
            + ([about["contraction"]] if len(taught) > 1 else [])
            for name, about in together.items()
        }

    parameters = calibration.summary["parameters"]
    titles = [calibration.title(name) for name in shown]
    return Lessons(titles, rows("forecasts", calibration.forecasts), rows("parameters", parameters), len(taught))
