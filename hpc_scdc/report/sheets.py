"""How maps are drawn: y upwards, and cells in their true shape. No ice is white, and unknown is grey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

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
from hpc_scdc.report.results import MapFile
from hpc_scdc.report.style import WIDTH, label

Colour = tuple[int, int, int, int]
NO_ICE = (255, 255, 255, 255)
UNKNOWN = (170, 170, 170, 255)
# ColorBrewer's colour-blind-safe scales, cut short of white.
_AMOUNT, ERROR = (ListedColormap(colormaps[name](np.linspace(0.1, 1, 256))) for name in ("YlGnBu", "YlOrBr"))
SIGNED = colormaps["RdYlBu"]
_SIGNED_AMOUNT = colormaps["PuOr_r"]  # Not the differences' colours, so that the two are told apart.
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

    def bar(self, figure: Figure, **placed: Any) -> None:
        norm = self.colours.norm
        marks = (
            MaxNLocator(4, steps=[1, 2, 2.5, 5, 10])
            if not isinstance(norm, SymLogNorm)
            else SymmetricalLogLocator(linthresh=1, base=10)
        )
        if isinstance(norm, SymLogNorm):
            marks.set_params(numticks=7)
        bar = figure.colorbar(
            self.colours, extend=self.extend, ticks=marks, format=StrMethodFormatter("{x:g}"), **placed
        )
        bar.ax.xaxis.set_minor_locator(NullLocator())
        bar.ax.yaxis.set_minor_locator(NullLocator())
        bar.set_label(label(self.units, width=34))


def scale(values: np.ndarray, file: MapFile, kind: Literal["amount", "difference", "error", "working"]) -> Scale:
    """A scale whose end a few spikes do not set. "working" is for errors that are already on the working scale."""
    name, units, transformed = file.about["variable"], file.about["units"], file.about["transform"] == "log1p"
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    top = float(np.quantile(sizes, 0.995)) if sizes.size else 1.0
    if kind == "amount":
        colours, units = _SIGNED_AMOUNT if file.signed else _AMOUNT, f"{name} ({units})" if units else name
    else:
        colours = SIGNED if kind == "difference" else ERROR
    unit = file.about.get("log_unit", 1.0)
    if kind == "working" and transformed:
        name = name if unit == 1 else f"{name} / {unit:.3g}"
        units, transformed = f"signed log(1 + |{name}|)" if file.signed else f"log(1 + {name})", False
    bottom = -top if colours in (SIGNED, _SIGNED_AMOUNT) else 0.0
    norm = SymLogNorm(unit, vmin=bottom, vmax=top) if transformed and top > 20 * unit else Normalize(bottom, top)
    return Scale(ScalarMappable(norm, colours), units, "both" if bottom else "max", not file.signed)


def share_scale(file: MapFile) -> Scale:
    return Scale(ScalarMappable(Normalize(0, 1), _AMOUNT), "", "neither", not file.signed)


class Sheet:
    """Rows of maps on one grid."""

    def __init__(self, maps: xr.Dataset, count: int, columns: int, margin: float, bars: int = 0) -> None:
        """`margin` is the inches that each row needs beside its maps, and `bars` those at the right."""
        self.grid = grid_of(maps)
        (south, north), (west, east) = (edges[[0, -1]] for edges in self.grid.edges)
        self.extent = (west, east, south, north)
        self.aspect = aspect_of(self.grid)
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
        beside = [self.panels[place] for place in places]
        colours.bar(self.figure, ax=beside, shrink=0.85, aspect=22 * max(1, len(places) // self.columns))

    def finish(self, signed: bool, white: str = "no ice", more: Mapping[str, Colour] | None = None) -> Figure:
        keys = ({} if signed else {white: NO_ICE}) | dict(more or {}) | {"unknown": UNKNOWN}
        handles = [
            Patch(facecolor=tuple(np.array(colour) / 255), edgecolor="0.3", linewidth=0.5, label=text)
            for text, colour in keys.items()
        ]
        self.figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
        return self.figure

    def _frame(self, panel: Axes, left: bool, bottom: bool) -> None:
        units = {INDEX: "cell"}.get(self.grid.units, self.grid.units)
        panel.spines[:].set_visible(True)
        for axis, name, wanted in ((panel.xaxis, "x", bottom), (panel.yaxis, "y", left)):
            axis.set_major_locator(MaxNLocator(3 if name == "y" else 2) if wanted else NullLocator())
            axis.set_label_text(label(name, units) if wanted else "")


def grid_of(maps: xr.Dataset) -> Grid:
    stated = maps.x.attrs.get("units", INDEX if "long_name" in maps.x.attrs else "")
    return Grid(maps.y.values, maps.x.values, DEGREES if stated.startswith(DEGREES) else stated).in_units("km")


def aspect_of(grid: Grid) -> float:
    """How much longer a unit of y is drawn than one of x."""
    middle = np.radians(grid.edges[0][[0, -1]].mean())
    return float(1 / max(np.cos(middle), 0.1)) if grid.units == DEGREES else 1.0
