"""Figures of maps, with y upwards and cells in their true shape. No ice is white, and unknown is grey."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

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
from hpc_scdc.report.results import MapFile
from hpc_scdc.report.style import WIDTH, label

NO_ICE = (255, 255, 255, 255)
UNKNOWN = (170, 170, 170, 255)
# ColorBrewer's colour-blind-safe scales, cut short of white.
_AMOUNT, _ERROR = (ListedColormap(colormaps[name](np.linspace(0.1, 1, 256))) for name in ("YlGnBu", "YlOrBr"))
_SIGNED = colormaps["RdYlBu"]
_SIGNED_AMOUNT = colormaps["PuOr_r"]  # Not the differences' colours, so that the two are told apart.
_SPARSE = 0.1  # With a smaller share of the cells observed, they are drawn as dots.
_TALLEST_PANEL = 2.7  # Inches: three rows fit a page.


@dataclass(frozen=True)
class Scale:
    colours: ScalarMappable
    units: str
    extend: str = "max"
    zero_is_empty: bool = True

    def paint(self, values: np.ndarray, empty: np.ndarray | None = None) -> np.ndarray:
        """RGBA bytes (y, x, 4). `empty` marks the cells without ice; by default, those that are 0."""
        pixels = np.asarray(self.colours.to_rgba(np.nan_to_num(values), bytes=True))
        if self.zero_is_empty:
            pixels[values == 0 if empty is None else empty] = NO_ICE
        pixels[np.isnan(values)] = UNKNOWN
        return pixels


def scale(values: np.ndarray, file: MapFile, kind: Literal["amount", "difference", "error", "working"]) -> Scale:
    """A scale whose end a few spikes do not set. "working" is for errors that are already on the working scale."""
    name, units, transformed = file.about["variable"], file.about["units"], file.about["transform"] == "log1p"
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    top = float(np.quantile(sizes, 0.995)) if sizes.size else 1.0
    if kind == "amount":
        colours, units = _SIGNED_AMOUNT if file.signed else _AMOUNT, f"{name} ({units})" if units else name
    else:
        colours = _SIGNED if kind == "difference" else _ERROR
    unit = file.about.get("log_unit", 1.0)
    if kind == "working" and transformed:
        name = name if unit == 1 else f"{name} / {unit:.3g}"
        units, transformed = f"signed log(1 + |{name}|)" if file.signed else f"log(1 + {name})", False
    bottom = -top if colours in (_SIGNED, _SIGNED_AMOUNT) else 0.0
    norm = SymLogNorm(unit, vmin=bottom, vmax=top) if transformed and top > 20 * unit else Normalize(bottom, top)
    return Scale(ScalarMappable(norm, colours), units, "both" if bottom else "max", not file.signed)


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

    def dots(self, place: int, known: np.ndarray, pixels: np.ndarray) -> None:
        """The `known` cells once more, large enough to see however fine the grid."""
        rows, columns = np.nonzero(known)
        area = np.clip(2000 / len(rows), 1, 20)  # Square points: together they cover a fraction of a panel.
        self.panels[place].scatter(
            self.grid.x[columns],
            self.grid.y[rows],
            area,
            pixels[known] / 255,
            edgecolors="0.2",
            linewidths=0.3 * (area > 5),
            rasterized=True,
        )
        self.panels[place].set(xlim=self.extent[:2], ylim=self.extent[2:])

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

    def finish(self, signed: bool, white: str = "no ice") -> Figure:
        keys = ({} if signed else {white: NO_ICE}) | {"unknown": UNKNOWN}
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


def fit(file: MapFile) -> Figure:
    """Without an observation, the prior's mean stands in its place."""
    maps, known = file.fields, np.isfinite(file.fields["observation"].values)
    title, source = ("Observation", "observation") if known.any() else ("Prior mean", "prior_mean")
    other, mean, sd = (maps[name].values for name in (source, "posterior_mean", "posterior_sd"))
    amount, neither = scale(np.stack([other, mean]), file, "amount"), (other == 0) & (mean == 0)
    share = Scale(ScalarMappable(Normalize(0, 1), _AMOUNT), "", "neither", not file.signed)
    compared = "Mean \N{MINUS SIGN} observation" if known.any() else "Posterior \N{MINUS SIGN} prior mean"
    gaps = maps.get("mean_at_points", maps["posterior_mean"]).values - other
    shown = {
        title: (other, amount, None),
        "Posterior mean": (mean, amount, None),
        compared: (gaps, scale(gaps, file, "difference"), neither),
        "Posterior spread (sd)": (sd, scale(sd, file, "error"), mean == 0),
    }
    if not file.signed:
        shown["Probability of ice"] = maps["ice_probability"].values, share, None
    if (maps["weights"].values[known] < 1).any():
        shown["Discrepancy weight"] = np.where(known, maps["weights"].values, np.nan), share, neither
    dotted = (title, compared, "Discrepancy weight") if 0 < known.mean() < _SPARSE else ()
    sheet = Sheet(maps, len(shown), 3, 0.3, bars=3 if len(shown) > 4 else 2)
    for place, (heading, (values, colours, empty)) in enumerate(shown.items()):
        sheet.show(place, heading, pixels := colours.paint(values, empty))
        if heading in dotted:
            sheet.dots(place, known, pixels)
        sheet.bar(colours, [place])
    return sheet.finish(file.signed)


def ice_loss(file: MapFile, present: np.ndarray | None) -> Figure:
    """Where the ice is `present` (y, x); or without that, wherever the prior has any."""
    maps, sheet = file.fields, Sheet(file.fields, 1, 1, 0.3, bars=1)
    empty = ~(maps["prior_mean"].values > 0 if present is None else present)
    colours = Scale(ScalarMappable(Normalize(0, 1), _ERROR), "", "neither")
    sheet.show(0, "Chance of losing the ice", colours.paint(1 - maps["ice_probability"].values, empty))
    sheet.bar(colours, [0])
    return sheet.finish(file.signed, "no ice to lose")


def observed_ice(file: MapFile, files: Iterable[MapFile]) -> np.ndarray | None:
    """(y, x), from the first observed, unsigned map on the grid of `file`; in unknown cells, from its posterior."""
    for each in files:
        maps, seen = each.fields, each.fields["observation"].values
        alike = all(np.array_equal(maps[axis], file.fields[axis]) for axis in "yx")
        if alike and not each.signed and np.isfinite(seen).any():
            return np.where(np.isfinite(seen), seen > 0, maps["ice_probability"].values > 0.5)
    return None


def model_error(file: MapFile) -> Figure:
    maps, sheet = file.fields, Sheet(file.fields, 2, 2, 0.3, bars=2)
    gaps, sd = -maps["unexplained"].values, maps["model_error"].values
    known, top = np.isfinite(gaps), 6.0
    signed = Scale(ScalarMappable(Normalize(-top, top), _SIGNED), "sds", "both", not file.signed)
    shown = {"Unexplained": (gaps, signed), "Model error (sd)": (sd, scale(sd, file, "working"))}
    for place, (heading, (values, colours)) in enumerate(shown.items()):
        sheet.show(place, heading, pixels := colours.paint(values))
        if known.mean() < _SPARSE:
            sheet.dots(place, known, pixels)
        sheet.bar(colours, [place])
    return sheet.finish(file.signed)


def examples(file: MapFile) -> Figure:
    maps = file.fields
    truth, emulated, count = maps["truth"].values, maps["emulated"].values, maps.sizes["example"]
    amount, missed = scale(truth, file, "amount"), scale(emulated - truth, file, "difference")
    sheet = Sheet(maps, 3 * count, count, 0.3, bars=1)
    for place, (run, real, guess) in enumerate(zip(maps["example"].values, truth, emulated, strict=True)):
        sheet.show(place, label(f"Run {run}"), amount.paint(real))
        sheet.show(count + place, "Emulated", amount.paint(guess))
        sheet.show(
            2 * count + place, "Emulated \N{MINUS SIGN} run", missed.paint(guess - real, (real == 0) & (guess == 0))
        )
    for row, colours in enumerate((amount, amount, missed)):
        sheet.bar(colours, range(row * count, (row + 1) * count))
    return sheet.finish(file.signed)


def errors(file: MapFile) -> Figure:
    values = file.fields["error"].values
    colours, sheet = scale(values, file, "working"), Sheet(file.fields, 1, 1, 0.3, bars=1)
    sheet.show(0, "Mean absolute error", colours.paint(values))
    sheet.bar(colours, [0])
    return sheet.finish(file.signed)


def effects(file: MapFile) -> Figure:
    maps = file.fields
    strongest = np.argsort(-maps["effect"].mean(("y", "x")).values, kind="stable")[:MOST_PANELS]
    values = maps["effect"].values[strongest]
    colours = scale(values, file, "working")
    sheet = Sheet(maps, len(values), 5, 0.4, bars=1)
    for place, name in enumerate(maps["parameter"].values[strongest]):
        sheet.show(place, label(str(name), width=16), colours.paint(values[place]))
    sheet.bar(colours, range(len(values)))
    return sheet.finish(file.signed, "no ice, or no change")
