"""Maps and series beside their observations, in a terminal or a PNG file: enough to see a flip or a shift."""

from __future__ import annotations

import string
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.io.regrid.averaging import regrid
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import to_working
from hpc_scdc.storage.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_SHADES = " .:-=+*#%@"
_SIGNED_SHADES = "W=-, .+*#"  # From the lowest, through 0, to the highest.
_UNKNOWN = "?"
_MARKS = string.ascii_uppercase + string.ascii_lowercase
_MOST_COLUMNS, _MOST_LINES = 38, 26  # Two maps side by side fit 80 columns.
_CHARACTER_ASPECT = 2.0
_CURVE_COLUMNS, _CURVE_LINES = 64, 9
_MOST_CURVES = 100  # More only blacken the figure.


@dataclass(frozen=True)
class Maps:
    """Titled maps (y, x) of one quantity, on one scale."""

    name: str
    units: str
    grid: Grid
    maps: dict[str, np.ndarray]
    logarithmic: bool = False
    signed: bool = False
    sparse: bool = False
    """One holds scattered points, which fill no character and must show all the same."""
    log_unit: float = 1.0

    inches = 6.0

    def as_text(self) -> str:
        """In plain characters, with y upwards."""
        screen, top, panels = _screen(self.grid), self._top(), []
        for title, values in self.maps.items():
            share = values / top
            if self.logarithmic:
                share = to_working(values, "log1p", True, self.log_unit) / np.log1p(top / self.log_unit)
            border = f"+{'-' * screen.shape[1]}+"
            panel = [title, border, *(f"|{line}|" for line in self._shaded(share, screen)), border]
            panels.append([line.ljust(max(len(border), len(title))) for line in panel])
        scale = f"{top:.4g} {self.units}".strip() + (", on a log scale" if self.logarithmic else "")
        falling, rising = _SIGNED_SHADES.split()
        shades = f"'{falling[::-1]}' falls to {-top:.4g}, '{rising}'" if self.signed else f"'{_SHADES[1:]}'"
        legend = f"blank is {'near ' * self.signed}0, {shades} rises to {scale}, '{_UNKNOWN}' is unknown; y is up"
        return "\n".join([*("  ".join(parts).rstrip() for parts in zip(*panels, strict=True)), legend])

    def draw(self, figure: SubFigure) -> None:
        from matplotlib import colormaps
        from matplotlib.colors import Normalize, SymLogNorm

        panels = figure.subplots(1, len(self.maps), sharex=True, sharey=True, squeeze=False)[0]
        grid, top = self.grid.in_units("km"), self._top()
        low = -top if self.signed else 1e-30 if self.logarithmic else top * 1e-9
        norm = SymLogNorm(self.log_unit, vmin=low, vmax=top) if self.logarithmic else Normalize(low, top)
        colours = colormaps["RdBu"] if self.signed else colormaps["viridis"].with_extremes(under="white")
        for panel, (title, values) in zip(panels, self.maps.items(), strict=True):
            mesh = panel.pcolormesh(*grid.edges[::-1], values, norm=norm, cmap=colours.with_extremes(bad="0.75"))
            panel.set(title=title, aspect="equal", xlabel=f"x ({grid.units or 'no units'})")
        panels[0].set_ylabel(f"y ({grid.units or 'no units'})")
        figure.colorbar(mesh, ax=panels, label=f"{_label(self.name, self.units)}; white is 0, grey unknown")

    def _top(self) -> float:
        """The top of the scale, which a few spikes must not set."""
        sizes = np.abs(np.concatenate([values.ravel() for values in self.maps.values()]))
        return float(np.quantile(sizes[sizes > 0], 0.995)) if (sizes > 0).any() else 1.0

    def _shaded(self, share: np.ndarray, screen: Grid) -> list[str]:
        coarse = _on_screen(share, self.grid, screen, 0.0 if self.sparse else 0.5)
        known = np.clip(np.nan_to_num(coarse), -1, 1)
        shades = _SIGNED_SHADES if self.signed else _SHADES
        levels = np.rint((known + 1) / 2 * (len(shades) - 1)) if self.signed else np.ceil(known * (len(shades) - 1))
        characters = np.where(np.isnan(coarse), _UNKNOWN, np.array(list(shades))[levels.astype(int)])
        return ["".join(line) for line in characters[::-1]]


@dataclass(frozen=True)
class Curves:
    """A series of the runs (run, time), and perhaps its observation and that one's sd, each (time,)."""

    name: str
    units: str
    time: np.ndarray
    runs: np.ndarray
    observed: np.ndarray | None = None
    sd: np.ndarray | None = None

    inches = 3.5

    def as_text(self) -> str:
        lines = [*np.quantile(self.runs, [0, 1, 0.5], axis=0), *([] if self.observed is None else [self.observed])]
        low, high = np.min(lines) + 0.0, np.max(lines) + 0.0
        times = np.linspace(self.time[0], self.time[-1], _CURVE_COLUMNS)
        shares = (np.array([np.interp(times, self.time, line) for line in lines]) - low) / (high - low or 1)
        bottom, top, *marked = np.rint(shares * (_CURVE_LINES - 1))
        heights = np.arange(_CURVE_LINES)[::-1, None]
        canvas = np.where((heights >= bottom) & (heights <= top), ".", " ")
        canvas[heights == marked[0]] = "-"
        if self.observed is not None:  # Only where there are readings.
            read = np.isin(np.arange(_CURVE_COLUMNS), np.interp(self.time, times, np.arange(_CURVE_COLUMNS)).round())
            canvas[(heights == marked[1]) & read] = "o"
        labels = [f"{high:.4g}", *[""] * (_CURVE_LINES - 2), f"{low:.4g}"]
        legend = "'.' spans the runs, '-' is their median" + ("" if self.observed is None else ", 'o' is observed")
        return "\n".join(
            [
                f"{self.name} ({self.units})" if self.units else self.name,
                *(f"{label:>11} |{''.join(row)}".rstrip() for label, row in zip(labels, canvas, strict=True)),
                f"{'':13}{self.time[0]:<{_CURVE_COLUMNS // 2}g}{self.time[-1]:>{_CURVE_COLUMNS // 2}g}",
                legend,
            ]
        )

    def draw(self, figure: SubFigure) -> None:
        panel, marker = figure.subplots(), "_" if self.time.size == 1 else ""
        some = self.runs[:: 1 + (len(self.runs) - 1) // _MOST_CURVES]
        panel.plot(self.time, some.T, color="0.6", linewidth=0.5, marker=marker)[0].set_label(f"{len(some)} runs")
        if self.observed is not None:
            panel.errorbar(self.time, self.observed, self.sd, fmt=".", color="C3", label="observation, with its sd")
        panel.set(title=_label(self.name, self.units), xlabel="time (years)")
        panel.legend()


@dataclass(frozen=True)
class Regions:
    """Where regions lie, beside the cells that the runs use."""

    name: str
    grid: Grid
    labels: list[str]
    cover: np.ndarray
    """(region, y, x): the share of each cell that lies in each."""
    in_use: np.ndarray
    """(y, x): where some run has ice."""

    inches = 6.0

    def as_text(self) -> str:
        """In plain characters, with y upwards."""
        screen = _screen(self.grid)
        *cover, ice = (_on_screen(each, self.grid, screen, 0.0) for each in (*self.cover, self.in_use.astype(float)))
        marks = np.resize(list(_MARKS), len(cover))
        if all(len(label) == 1 for label in self.labels):
            marks = np.array(self.labels)
        outside = np.where(ice >= 0.5, ".", " ")
        canvas = np.where(np.sum(cover, axis=0) >= 0.5, marks[np.argmax(cover, axis=0)], outside)
        for mark, share in zip(marks, cover, strict=True):  # The smallest must show too.
            if mark not in canvas:
                canvas.flat[share.argmax()] = mark
        border = f"+{'-' * screen.shape[1]}+"
        named = [f"{mark} is {label}" for mark, label in zip(marks, self.labels, strict=True) if mark != label]
        legend = textwrap.wrap(", ".join([*named, "'.' is ice in no region; y is up"]), 2 * _MOST_COLUMNS)
        return "\n".join(
            [f"regions of {self.name}", border, *(f"|{''.join(row)}|" for row in canvas[::-1]), border, *legend]
        )

    def draw(self, figure: SubFigure) -> None:
        panel, grid = figure.subplots(), self.grid.in_units("km")
        place = np.where(self.cover.any(axis=0), self.cover.argmax(axis=0), np.nan)
        # Neighbours in the list get unlike hues.
        panel.pcolormesh(
            *grid.edges[::-1], (2 * place + place // 10 % 2) % 20, cmap="tab20", vmin=-0.5, vmax=19.5, alpha=0.7
        )
        if min(grid.shape) > 1 and 0 < self.in_use.mean() < 1:
            panel.contour(grid.x, grid.y, self.in_use, [0.5], colors="black", linewidths=0.8)
        for label, share in zip(self.labels, self.cover, strict=True):
            cells = np.argwhere(share >= share.max() / 2)
            row, column = cells[np.hypot(*(cells - cells.mean(axis=0)).T).argmin()]
            panel.text(grid.x[column], grid.y[row], _label(label, ""), ha="center", va="center")
        units = grid.units or "no units"
        title = f"regions of {_label(self.name, '')}; the line bounds the runs' ice"
        panel.set(title=title, aspect="equal", xlabel=f"x ({units})", ylabel=f"y ({units})")


Picture = Maps | Curves | Regions


def _screen(grid: Grid) -> Grid:
    (south, north), (west, east) = (edges[[0, -1]] for edges in grid.edges)
    size = max((east - west) / _MOST_COLUMNS, (north - south) / _MOST_LINES / _CHARACTER_ASPECT)
    lines = max(round((north - south) / size / _CHARACTER_ASPECT), 2)
    columns = max(round((east - west) / size), 2)
    y = south + (north - south) * (np.arange(lines) + 0.5) / lines
    x = west + (east - west) * (np.arange(columns) + 0.5) / columns
    return Grid(y, x, grid.units)


def _on_screen(values: np.ndarray, grid: Grid, screen: Grid, min_coverage: float) -> np.ndarray:
    return regrid(lambda rows, columns: values[rows, columns], grid, screen, min_coverage)


def _label(name: str, units: str) -> str:
    return (f"{name} ({units})" if units else name).replace("$", r"\$")


def save_png(path: Path, pictures: Sequence[Picture]) -> None:
    """A row for each."""
    from matplotlib.figure import Figure

    from hpc_scdc.report import fonts

    heights = [each.inches for each in pictures]
    panels = max(len(each.maps) if isinstance(each, Maps) else 2 for each in pictures)
    # Compressing several rows pushes their colour bars off the page.
    figure = Figure(figsize=(4.5 * panels + 1, sum(heights)), layout="constrained" if pictures[1:] else "compressed")
    rows = figure.subfigures(len(pictures), squeeze=False, height_ratios=heights)[:, 0]
    for each, row in zip(pictures, rows, strict=True):
        each.draw(row)
    fonts.cover(figure)
    if notice := fonts.notice(fonts.text_of(figure)):
        log(notice)
    with atomic_path(path) as scratch, fonts.quietly():
        figure.savefig(scratch, format="png", dpi=110)
