"""What all figures share: their look, labels that stay plain text, and the two files that each becomes."""

import io
import textwrap
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_scdc.parameters.labels import Label, label_text
from hpc_scdc.parameters.space import Parameter
from hpc_scdc.report import fonts

# Okabe and Ito's colours, which colour-blind readers tell apart.
BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#d55e00", "#999999"
_COLOURS = (BLUE, "#009e73", "#cc79a7", RED, "#56b4e9", "#882255", "#000000", ORANGE)  # Orange is an observation's.
WIDTH = 7.2
"""Inches: a journal's full page."""
SDS_IN_90 = 1.645
"""Error bars reach so many standard deviations, and so mean what the 90 % bands do."""
_SCREEN_DPI, _PRINT_DPI = 135, 300
_LONGEST_TICK = 11  # Characters that leave a panel its room.
_JOINERS = "\u200c\u200d"  # They print nothing, but are part of Persian and Indic spelling.
_STYLE = {
    "text.parse_math": False,  # a dollar sign in a user's name is no formula
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titley": 1.0,  # placing titles automatically measures every tick
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@dataclass(frozen=True)
class Picture:
    png: bytes
    pdf: bytes


class ShownFigure(Figure):
    """A notebook shows it as a cell's value. It needs no pyplot, which would choose a back end and show it again."""

    def _repr_png_(self) -> bytes:
        with _our_style():
            return _as_png(self)


def finished(draw: Callable[[], Figure]) -> Figure:
    """A figure in the report's look, whatever the user's own matplotlibrc says, with fonts for all its text."""
    with _our_style():
        figure = draw()
        figure.set_dpi(_SCREEN_DPI)
        fonts.cover(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        # Laid out once, and not again for each file.
        figure.set_layout_engine(None)
    return figure


def render(draw: Callable[[], Figure], for_print: bool = True) -> Picture:
    """A figure for the page and for print."""
    figure, pdf = finished(draw), io.BytesIO()
    with _our_style():
        png = _as_png(figure)
        if for_print:
            figure.savefig(pdf, format="pdf", dpi=_PRINT_DPI, metadata={"CreationDate": None})
    return Picture(png, pdf.getvalue())


@contextmanager
def _our_style() -> Iterator[None]:
    with style.context(["default", _STYLE]), fonts.quietly():
        yield


def _as_png(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_SCREEN_DPI, pil_kwargs={"compress_level": 3})
    return png.getvalue()


def colour(place: int) -> str:
    """That of one among several scenarios or calibrations."""
    return _COLOURS[place % len(_COLOURS)]


def panels(
    count: int, most_columns: int, height: float, extra: float = 0.3, gap: float | None = None
) -> tuple[Figure, list[Axes]]:
    """`count` panels in even rows, each `height` inches high, with `extra` inches for a legend.

    `gap` is the room between rows, as a share of the height.
    """
    rows = -(-count // most_columns)
    columns = -(-count // rows)
    figure = ShownFigure(figsize=(WIDTH if columns > 1 else WIDTH * 0.6, rows * height + extra), layout="constrained")
    grid = figure.add_gridspec(rows, columns, hspace=gap)
    return figure, [figure.add_subplot(grid[place]) for place in range(count)]


def shared_legend(figure: Figure, *shown: Axes, most_columns: int = 6) -> None:
    entries = {text: handle for panel in shown for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), most_columns))


def plain_numbers(panel: Axes, most: int, axis: Literal["both", "x", "y"] = "both") -> None:
    """Ticks that are whole values: an offset in the corner is easily missed."""
    panel.ticklabel_format(axis=axis, useOffset=False, scilimits=(-4, 7))
    panel.locator_params(axis, nbins=most, steps=[1, 2, 5, 10])


def label(name: str, units: str = "", width: int = 22) -> str:
    """A user's name, in at most three short lines. The page's tables give it whole."""
    given = name, units and f"({units})"
    parts = ["".join(c if c.isprintable() or c in _JOINERS else " " for c in part) for part in given]
    whole = " ".join(parts).strip()
    # A Chinese or Japanese character takes the room of two.
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in whole)
    width = width * len(whole) // (len(whole) + wide) if wide else width
    lines = [whole] if len(whole) <= width else [line for part in parts for line in _wrapped(part, width)]
    return "\n".join(lines if len(lines) <= 3 else [lines[0], "\N{HORIZONTAL ELLIPSIS}", lines[-1]])


def _wrapped(text: str, width: int) -> list[str]:
    """A line may end after an underscore too. A tab marks those places."""
    lines = textwrap.wrap(text.replace("_", "_\t"), width, expand_tabs=False, replace_whitespace=False)
    return [line.replace("\t", "") for line in lines]


def ticks(parameter: Parameter, most: int = 3) -> tuple[np.ndarray, list[str]]:
    """Places in the unit interval, and their round physical values; or every label."""
    if parameter.choices:
        return parameter.to_unit(np.arange(len(parameter.choices))), _shortened(parameter.choices)
    low, high = parameter.min, parameter.max
    values = np.asarray(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    if parameter.scale == "log" and high > 4 * low:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        values = decades if high >= 99 * low else np.outer(decades, [1, 2, 5]).ravel()
    margin = 1e-9 * (min(low, high - low) if parameter.scale == "log" else high - low)
    values = values[(values >= low - margin) & (values <= high + margin)]
    values = values[:: -(-len(values) // most)] if len(values) else np.array([low, high])
    return parameter.to_unit(values), [f"{value + 0:.6g}" for value in values]


def _shortened(labels: tuple[Label, ...]) -> list[str]:
    """Long labels keep both ends, where they most often differ. The page's tables give them whole."""
    half = _LONGEST_TICK // 2
    texts = map(label_text, labels)
    return [
        text if len(text) <= _LONGEST_TICK else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}" for text in texts
    ]
