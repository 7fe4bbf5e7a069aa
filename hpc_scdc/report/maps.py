"""Figures of maps, with y upwards and cells in their true shape. No ice is white, and unknown is grey."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter, SymmetricalLogLocator

from hpc_scdc.io.grid import DEGREES, INDEX, Grid
from hpc_scdc.report.distributions import MOST_PANELS
from hpc_scdc.report.results import Calibration, Evaluation
from hpc_scdc.report.style import WIDTH, label

NO_ICE = (255, 255, 255, 255)
UNKNOWN = (170, 170, 170, 255)
# ColorBrewer's colour-blind-safe scales, cut short of white.
_AMOUNT, _ERROR = (ListedColormap(colormaps[name](np.linspace(0.1, 1, 256))) for name in ("YlGnBu", "YlOrBr"))
_SIGNED = colormaps["RdYlBu"]
_TALLEST_PANEL = 2.7  # Inches: three rows fit a page.


@dataclass(frozen=True)
class Scale:
    colours: ScalarMappable
    units: str
    extend: str = "max"

    def paint(self, values: np.ndarray, empty: np.ndarray | None = None) -> np.ndarray:
        """RGBA bytes (y, x, 4). `empty` marks the cells without ice; by default, those that are 0."""
        pixels = np.asarray(self.colours.to_rgba(np.nan_to_num(values), bytes=True))
        pixels[values == 0 if empty is None else empty] = NO_ICE
        pixels[np.isnan(values)] = UNKNOWN
        return pixels


def scale(values: np.ndarray, units: str, logarithmic: bool, error: bool = False, signed: bool = False) -> Scale:
    """A scale whose end a few spikes do not set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    top = float(np.quantile(sizes, 0.995)) if sizes.size else 1.0
    bottom = -top if signed else 0.0
    norm = SymLogNorm(1.0, vmin=bottom, vmax=top) if logarithmic and top > 20 else Normalize(bottom, top)
    colours = _SIGNED if signed else _ERROR if error else _AMOUNT
    return Scale(ScalarMappable(norm, colours), units, "both" if signed else "max")


class Sheet:
    """Rows of maps on one grid."""

    def __init__(self, maps: xr.Dataset, count: int, columns: int, margin: float, bars: int = 0) -> None:
        """`margin` is the inches that each row needs beside its maps, and `bars` those at the right."""
        self.grid = _grid(maps)
        (south, north), (west, east) = (edges[[0, -1]] for edges in self.grid.edges)
        self.extent = (west, east, south, north)
        middle = np.radians((south + north) / 2)
        self.aspect = 1 / max(np.cos(middle), 0.1) if self.grid.units == DEGREES else 1.0
        shape = self.aspect * (north - south) / (east - west)
        rows = -(-count // columns)
        self.columns = columns = -(-count // rows)
        width = min((WIDTH - 0.6 - 0.75 * bars) / columns - 0.1, _TALLEST_PANEL / max(shape, 1))
        size = (
            min(WIDTH, max(width + 0.1, 1.0) * columns + 0.6 + 0.75 * bars),
            rows * (max(width * shape, 0.6) + margin) + 0.7,
        )
        self.figure = Figure(figsize=size, layout="compressed")
        places = self.figure.add_gridspec(rows, columns)
        self.panels = [self.figure.add_subplot(places[place]) for place in range(count)]
        for place, panel in enumerate(self.panels):
            self._frame(panel, left=place % columns == 0, bottom=place + columns >= count)

    def show(self, place: int, title: str, pixels: np.ndarray) -> None:
        panel, (y, x) = self.panels[place], self.grid.edges
        if all(np.allclose(np.diff(edges), edges[1] - edges[0], rtol=1e-3, atol=0) for edges in (y, x)):
            panel.imshow(pixels, origin="lower", extent=self.extent, interpolation="none")
        else:
            panel.pcolormesh(x, y, pixels / 255, rasterized=True)
        panel.set(title=title, aspect=self.aspect)

    def bar(self, colours: Scale, places: Sequence[int]) -> None:
        norm = colours.colours.norm
        marks = MaxNLocator(4) if not isinstance(norm, SymLogNorm) else SymmetricalLogLocator(linthresh=1, base=10)
        if isinstance(norm, SymLogNorm):
            marks.set_params(numticks=7)
        bar = self.figure.colorbar(
            colours.colours,
            ax=[self.panels[place] for place in places],
            extend=colours.extend,
            ticks=marks,
            format=StrMethodFormatter("{x:g}"),
            shrink=0.85,
            aspect=22 * max(1, len(places) // self.columns),
        )
        bar.ax.yaxis.set_minor_locator(NullLocator())
        bar.set_label(label(colours.units, width=34))

    def finish(self, white: str = "no ice") -> Figure:
        keys = {white: NO_ICE, "unknown": UNKNOWN}
        handles = [
            Patch(facecolor=tuple(np.array(colour) / 255), edgecolor="0.3", linewidth=0.5, label=text)
            for text, colour in keys.items()
        ]
        self.figure.legend(handles=handles, loc="outside lower center", ncols=2)
        return self.figure

    def _frame(self, panel: Axes, left: bool, bottom: bool) -> None:
        units = {INDEX: "cell"}.get(self.grid.units, self.grid.units)
        panel.spines[:].set_visible(True)
        for axis, name, wanted in ((panel.xaxis, "x", bottom), (panel.yaxis, "y", left)):
            axis.set_major_locator(MaxNLocator(3 if name == "y" else 2) if wanted else NullLocator())
            axis.set_label_text(label(name, units) if wanted else "")


def _grid(maps: xr.Dataset) -> Grid:
    stated = maps.x.attrs.get("units", INDEX if "long_name" in maps.x.attrs else "")
    return Grid(maps.y.values, maps.x.values, DEGREES if stated.startswith(DEGREES) else stated).in_units("km")


def fit(calibration: Calibration) -> Figure:
    maps, about = calibration.maps, calibration.summary["observation"]
    observed, mean, sd = (maps[name].values for name in ("observation", "posterior_mean", "posterior_sd"))
    units, logarithmic = about["units"], about["transform"] == "log1p"
    named = f"{about['variable']} ({units})" if units else about["variable"]
    amount = scale(np.stack([observed, mean]), named, logarithmic)
    share = Scale(ScalarMappable(Normalize(0, 1), _AMOUNT), "", "neither")
    weights = np.where(np.isnan(observed), np.nan, maps["weights"].values)
    neither = (observed == 0) & (mean == 0)
    shown = [
        ("Observation", observed, amount, None),
        ("Posterior mean", mean, amount, None),
        (
            "Mean \N{MINUS SIGN} observation",
            mean - observed,
            scale(mean - observed, units, logarithmic, signed=True),
            neither,
        ),
        ("Posterior spread (sd)", sd, scale(sd, units, logarithmic, error=True), mean == 0),
        ("Probability of ice", maps["ice_probability"].values, share, None),
        ("Discrepancy weight", weights, share, neither),
    ]
    sheet = Sheet(maps, len(shown), 3, 0.3, bars=3)
    for place, (title, values, colours, empty) in enumerate(shown):
        sheet.show(place, title, colours.paint(values, empty))
        sheet.bar(colours, [place])
    return sheet.finish()


def examples(evaluation: Evaluation) -> Figure:
    maps, scores = evaluation.maps, evaluation.scores
    truth, emulated, count = maps["truth"].values, maps["emulated"].values, maps.sizes["example"]
    units, logarithmic = scores["units"], scores["transform"] == "log1p"
    amount = scale(truth, f"{scores['variable']} ({units})" if units else scores["variable"], logarithmic)
    signed = scale(emulated - truth, units, logarithmic, signed=True)
    sheet = Sheet(maps, 3 * count, count, 0.3, bars=1)
    for place, (run, real, guess) in enumerate(zip(maps["example"].values, truth, emulated, strict=True)):
        sheet.show(place, label(f"Run {run}"), amount.paint(real))
        sheet.show(count + place, "Emulated", amount.paint(guess))
        sheet.show(
            2 * count + place, "Emulated \N{MINUS SIGN} run", signed.paint(guess - real, (real == 0) & (guess == 0))
        )
    for row, colours in enumerate((amount, amount, signed)):
        sheet.bar(colours, range(row * count, (row + 1) * count))
    return sheet.finish()


def errors(evaluation: Evaluation) -> Figure:
    values = evaluation.maps["error"].values
    colours, sheet = (
        scale(values, _working_units(evaluation), False, error=True),
        Sheet(evaluation.maps, 1, 1, 0.3, bars=1),
    )
    sheet.show(0, "Mean absolute error", colours.paint(values))
    sheet.bar(colours, [0])
    return sheet.finish()


def effects(evaluation: Evaluation) -> Figure:
    maps = evaluation.maps
    strongest = np.argsort(-maps["effect"].mean(("y", "x")).values, kind="stable")[:MOST_PANELS]
    values = maps["effect"].values[strongest]
    colours = scale(values, _working_units(evaluation), False, error=True)
    sheet = Sheet(maps, len(values), 5, 0.4, bars=1)
    for place, name in enumerate(maps["parameter"].values[strongest]):
        sheet.show(place, label(str(name), width=16), colours.paint(values[place]))
    sheet.bar(colours, range(len(values)))
    return sheet.finish("no ice, or no change")


def _working_units(evaluation: Evaluation) -> str:
    scores = evaluation.scores
    return str(scores["units"]) if scores["transform"] == "none" else f"log(1 + {scores['variable']})"
