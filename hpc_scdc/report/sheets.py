"""How maps are drawn: y upwards, and cells in their true shape. Zero is white, and unknown is grey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, Locator, MaxNLocator, NullLocator, StrMethodFormatter

from hpc_scdc.io.grid import DEGREES, INDEX, Grid
from hpc_scdc.report.results import MapFile
from hpc_scdc.report.style import WIDTH, ShownFigure, label

Colour = tuple[int, int, int, int]
Box = tuple[float, float, float, float]
"""Left, bottom, width and height."""
EMPTY = (255, 255, 255, 255)
UNKNOWN = (170, 170, 170, 255)
# ColorBrewer's colour-blind-safe scales, cut short of white.
_AMOUNT, ERROR = (ListedColormap(colormaps[name](np.linspace(0.1, 1, 256))) for name in ("YlGnBu", "YlOrBr"))
SIGNED = colormaps["RdYlBu"]
_SIGNED_AMOUNT = colormaps["PuOr_r"]  # Not the differences' colours, so that the two are told apart.
_SHAPES = 0.1, 6.0  # Height over width. Beyond these a map is stretched, or it would be a line.
# Square inches of a map that can be read: among a few, and among many.
_AREA, _AREA_AMONG_MANY, _FEW = 4.0, 2.2, 6
# Inches. Two rows of the tallest map fit a page.
_TALLEST, _NARROWEST_SLOT, _NARROWEST_FIGURE, _LONGEST_BAR = 4.0, 1.2, 3.4, 3.2
_LABEL_ON_A_BAR = 0.42
_LEFT, _GAP, _LINE, _X_AXIS, _BAR, _BAR_TICKS, _LEGEND = 0.62, 0.2, 0.135, 0.36, 0.09, 0.18, 0.22


@dataclass(frozen=True)
class Scale:
    colours: ScalarMappable
    units: str
    extend: str = "max"
    zero_is_empty: bool = True

    def paint(self, values: np.ndarray, empty: np.ndarray | None = None) -> np.ndarray:
        """RGBA bytes (y, x, 4). `empty` marks the cells with nothing; by default, those that are 0."""
        pixels = np.asarray(self.colours.to_rgba(np.nan_to_num(values), bytes=True))
        if self.zero_is_empty:
            pixels[values == 0 if empty is None else empty] = EMPTY
        pixels[np.isnan(values)] = UNKNOWN
        return pixels

    def bar(self, figure: Figure, place: Box) -> None:
        """`place` is in shares of the figure's size."""
        norm, room = self.colours.norm, int(place[2] * figure.get_figwidth() / _LABEL_ON_A_BAR)
        marks: Locator = MaxNLocator(min(room, 5), steps=[1, 2, 2.5, 5, 10])
        if isinstance(norm, SymLogNorm):
            assert norm.vmin is not None and norm.vmax is not None
            powers = np.arange(np.floor(np.log10(norm.vmax)), np.log10(norm.linthresh) - 0.5, -1)
            decades = 10 ** powers[:: -(-len(powers) // max(room // (2 if norm.vmin else 1), 1))]
            marks = FixedLocator([0, *decades, *(-decades if norm.vmin else ())])
        bar = figure.colorbar(
            self.colours,
            figure.add_axes(place),
            orientation="horizontal",
            extend=self.extend,
            ticks=marks,
            format=StrMethodFormatter("{x:g}"),
        )
        bar.ax.xaxis.set_minor_locator(NullLocator())
        bar.set_label(self.label, labelpad=2)

    @property
    def label(self) -> str:
        return label(self.units, width=30)


def scale(values: np.ndarray, file: MapFile, kind: Literal["amount", "difference", "error", "working"]) -> Scale:
    """A scale whose end a few spikes do not set. "working" is for errors that are already on the working scale."""
    name, units, transformed = file.name, file.about["units"], file.about["transform"] == "log1p"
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
    """Maps on one grid, as a table of `kinds` by `cases`, which are numbered row by row.

    The cases stand side by side in as many columns as leave each map readable, and go on in further blocks of rows.
    """

    def __init__(self, maps: xr.Dataset, cases: int, kinds: int = 1) -> None:
        self.grid = grid_of(maps)
        (south, north), (west, east) = (edges[[0, -1]] for edges in self.grid.edges)
        self.extent = (west, east, south, north)
        self.shape, self.stretch = drawn_shape(self.grid)
        areas = {n: self._width(n) ** 2 * self.shape for n in range(1, cases + 1) if _slot(n) >= _NARROWEST_SLOT}
        enough = min(_AREA if cases * kinds <= _FEW else _AREA_AMONG_MANY, areas[1])
        blocks = -(-cases // max(n for n, area in areas.items() if area >= enough))
        self.columns = -(-cases // blocks)
        self.cells = [
            (case // self.columns * kinds + kind, case % self.columns) for kind in range(kinds) for case in range(cases)
        ]
        self.figure = ShownFigure()
        self.panels = [self.figure.add_axes((0, 0, 1, 1)) for _ in self.cells]
        self.bars: list[tuple[Scale, Sequence[int]]] = []
        self.painted: list[np.ndarray] = []

    def show(self, place: int, title: str, pixels: np.ndarray) -> None:
        panel, (y, x) = self.panels[place], self.grid.edges
        if all(np.allclose(np.diff(edges), edges[1] - edges[0], rtol=1e-3, atol=0) for edges in (y, x)):
            panel.imshow(pixels, origin="lower", extent=self.extent, interpolation="none", aspect="auto")
        else:
            panel.pcolormesh(x, y, pixels / 255, rasterized=True)
        panel.set_title(title, pad=3)
        self.painted.append(pixels)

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
        """It will stand under the lowest of these maps."""
        self.bars.append((colours, places))

    def finish(self, white: str, more: Mapping[str, Colour] | None = None, heading: str = "") -> Figure:
        """Lay it out, with a key to those of the plain colours that it has. `white` says what `EMPTY` stands for."""
        handles = [
            Patch(facecolor=tuple(np.array(colour) / 255), edgecolor="0.3", linewidth=0.5, label=text)
            for text, colour in ({white: EMPTY} | dict(more or {}) | {"unknown": UNKNOWN}).items()
            if any((pixels == colour).all(axis=-1).any() for pixels in self.painted)
        ]
        heading = "\n".join(filter(None, [heading, stretch_in_words(self.stretch)]))
        self._lay_out(_height_of([heading]), _LEGEND * bool(handles))
        if heading:
            self.figure.suptitle(heading, y=1 - 0.05 / self.figure.get_figheight(), fontsize=8)
        if handles:
            self.figure.legend(handles=handles, loc="lower center", ncols=len(handles), borderaxespad=0.1)
        return self.figure

    def _width(self, columns: int) -> float:
        return min(_slot(columns), _TALLEST / max(self.shape, 1) if self.shape > 0.8 else WIDTH)

    def _lay_out(self, above: float, below: float) -> None:
        """In inches from the top. Matplotlib's own layout would shrink maps of a fixed shape far more than it must."""
        width, last = self._width(self.columns), max(self.cells)[0]
        slot, height, depth = max(width, _NARROWEST_SLOT) + _GAP, width * self.shape, above
        whole = max(_LEFT + self.columns * slot, _NARROWEST_FIGURE)
        lefts = (whole + _LEFT - _GAP - (self.columns - 1) * slot - width) / 2 + slot * np.arange(self.columns)
        boxes: dict[int, Box] = {}
        bars: list[tuple[Scale, Box]] = []
        for row in range(last + 1):
            own = [place for place, cell in enumerate(self.cells) if cell[0] == row]
            depth += _height_of([self.panels[place].get_title() for place in own]) + height + 0.04
            boxes |= {place: (lefts[self.cells[place][1]], depth, width, height) for place in own}
            depth += _X_AXIS * (row == last)
            if under := [(c, places) for c, places in self.bars if max(self.cells[p][0] for p in places) == row]:
                depth += 0.08 + _BAR
                for colours, places in under:
                    spanned = [lefts[self.cells[place][1]] for place in places]
                    length = min(np.ptp(spanned) + 0.85 * (slot - _GAP), _LONGEST_BAR)
                    bars.append((colours, ((min(spanned) + max(spanned) + width - length) / 2, depth, length, _BAR)))
                depth += _BAR_TICKS + _height_of([colours.label for colours, _ in under])
        depth += below + 0.05
        self.figure.set_size_inches(whole, depth)

        def shares(box: Box) -> Box:
            return box[0] / whole, 1 - box[1] / depth, box[2] / whole, box[3] / depth

        for place, box in boxes.items():
            self.panels[place].set_position(shares(box))
            self._frame(place, self.cells[place][0] == last, width, height)
        for colours, box in bars:
            colours.bar(self.figure, shares(box))

    def _frame(self, place: int, is_lowest: bool, width: float, height: float) -> None:
        panel, units = self.panels[place], {INDEX: "cell"}.get(self.grid.units, self.grid.units)
        panel.spines[:].set_visible(True)
        axes = (panel.xaxis, "x", is_lowest, width / 0.5), (panel.yaxis, "y", not self.cells[place][1], height / 0.5)
        for axis, name, wanted, room in axes:
            marks = MaxNLocator(int(np.clip(room, 2, 5)), steps=[1, 2, 2.5, 5, 10])
            axis.set_major_locator(marks if wanted else NullLocator())
            axis.set_label_text(label(name, units) if wanted else "")


def _slot(columns: int) -> float:
    return (WIDTH - _LEFT) / columns - _GAP


def _height_of(texts: Sequence[str]) -> float:
    lines = max(len(text.splitlines()) for text in texts)
    return _LINE * lines + 0.06 * bool(lines)


def grid_of(maps: xr.Dataset) -> Grid:
    stated = maps.x.attrs.get("units", INDEX if "long_name" in maps.x.attrs else "")
    return Grid(maps.y.values, maps.x.values, DEGREES if stated.startswith(DEGREES) else stated).in_units("km")


def drawn_shape(grid: Grid) -> tuple[float, float]:
    """A map's height over its width as it is drawn, and how many times that is the true one."""
    height, width = (float(np.ptp(edges)) for edges in grid.edges)
    if grid.units == DEGREES:
        width *= max(np.cos(np.radians(grid.edges[0][[0, -1]].mean())), 0.1)
    shape = float(np.clip(height / width, *_SHAPES))
    return shape, shape / (height / width)


def stretch_in_words(stretch: float) -> str:
    factor = float(f"{max(stretch, 1 / stretch):.2g}")
    return f"The {'y' if stretch > 1 else 'x'} axis is stretched {factor:g} times." if factor > 1 else ""
