"""The time slider: a small picture for each step of a map in time, within a fixed share of the page's size."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image

from hpc_scdc.report.history import View, some_steps, views
from hpc_scdc.report.results import MapFile
from hpc_scdc.report.sheets import Scale, drawn_shape, grid_of, stretch_in_words
from hpc_scdc.report.style import render

MOST_BYTES = 6_000_000
"""Of all sliders' pictures on a page. As text they take a third more."""
MOST_STEPS = 60
_MOST_PIXELS = 400  # Along a side: a screen shows no more of one panel.
_FEWEST_PIXELS = 24
_WIDE, _VERY_WIDE = 1.3, 3.5
_COLOURS = 33  # Few enough to compress well, and odd so that zero has one of its own.

# Without it the frames lie in a strip, which scrolls from one to the next.
SCRIPT = """
for (const slider of document.querySelectorAll(".slider")) {
  const input = slider.querySelector("input"), frames = [...slider.querySelectorAll(".frame")];
  const show = () => {
    frames.forEach((frame, place) => { frame.hidden = place !== input.valueAsNumber; });
    const year = frames[input.valueAsNumber].dataset.year;
    slider.querySelector("output").textContent = year;
    input.setAttribute("aria-valuetext", year);
  };
  input.addEventListener("input", show);
  input.parentNode.hidden = false;
  slider.querySelector(".frames").removeAttribute("tabindex");
  show();
}
"""


@dataclass(frozen=True)
class Slider:
    """Pictures are PNG, as base64."""

    titles: list[str]
    keys: list[str]
    """The colour bar of each title."""
    frames: dict[float, dict[str, list[str]]]
    """By year and by setting, a picture for each title."""
    shape: float
    """A picture's width over its height."""
    steps: int
    """How many the map has."""
    coarse: bool
    """Whether cells are left out."""
    stretch: str
    """In words, if the pictures are not true to shape."""

    @property
    def columns(self) -> int:
        """Wide pictures get more room."""
        across = len(self.titles) if self.shape < _WIDE else 2
        return 1 if self.shape > _VERY_WIDE else across


def sliders(maps: Mapping[str, Sequence[MapFile]], most_bytes: int = MOST_BYTES) -> dict[str, Slider]:
    """By quantity, from its map under each setting."""
    return {name: _slider(files, most_bytes // len(maps)) for name, files in maps.items()}


def _slider(files: Sequence[MapFile], most_bytes: int) -> Slider:
    """Where the pictures are too large together, it shows fewer cells, and at last fewer steps."""
    shown = [replace(each, colours=_banded(each.colours)) for each in views(files)]
    grid, times = grid_of(files[0].fields), files[0].fields["time"].values
    needed = max(_pixels_needed(edges) for edges in grid.edges)
    pixels, steps = min(needed, _MOST_PIXELS), some_steps(len(times), MOST_STEPS)
    while True:
        cells = np.ix_(*(_cells(edges, pixels) for edges in grid.edges))
        pictures = [[[_png(view, file, step, cells) for view in shown] for file in files] for step in steps]
        size = sum(len(picture) for frame in pictures for row in frame for picture in row)
        if size <= most_bytes or (pixels <= _FEWEST_PIXELS and len(steps) <= 2):
            break
        if pixels > _FEWEST_PIXELS:
            pixels = max(int(0.9 * pixels * np.sqrt(most_bytes / size)), _FEWEST_PIXELS)
        else:
            steps = some_steps(len(times), max(len(steps) * most_bytes // size, 2))
    frames = {
        float(times[step]): {file.setting: list(map(_text, row)) for file, row in zip(files, frame, strict=True)}
        for step, frame in zip(steps, pictures, strict=True)
    }
    keys = [_text(render(partial(_key, view.colours), for_print=False).png) for view in shown]
    shape, stretch = drawn_shape(grid)
    titles = [view.title for view in shown]
    return Slider(titles, keys, frames, 1 / shape, len(times), pixels < needed, stretch_in_words(stretch))


def _banded(colours: Scale) -> Scale:
    return replace(
        colours, colours=ScalarMappable(colours.colours.norm, colours.colours.get_cmap().resampled(_COLOURS))
    )


def _pixels_needed(edges: np.ndarray) -> int:
    """As many as give the smallest cell one."""
    return int(np.round(np.ptp(edges) / np.diff(edges).min()))


def _cells(edges: np.ndarray, most: int) -> np.ndarray:
    """The cell under each of evenly spaced pixels."""
    count = min(_pixels_needed(edges), most)
    return np.searchsorted(edges, edges[0] + np.ptp(edges) * (np.arange(count) + 0.5) / count) - 1


def _png(view: View, file: MapFile, step: int, cells: tuple[np.ndarray, ...]) -> bytes:
    """With a palette, which takes far less room than three channels."""
    values, empty = view.values(file, step)
    pixels = view.colours.paint(values[cells], None if empty is None else empty[cells])[::-1]
    palette, places = np.unique(np.ascontiguousarray(pixels).view(np.uint32), return_inverse=True)
    image, content = Image.fromarray(places.reshape(pixels.shape[:2]).astype(np.uint8)), io.BytesIO()
    image.putpalette(palette.view(np.uint8).reshape(-1, 4)[:, :3].tobytes())
    image.save(content, "png")
    return content.getvalue()


def _key(colours: Scale) -> Figure:
    figure = Figure(figsize=(1.8, 0.55))
    colours.bar(figure, (0.08, 0.75, 0.84, 0.18))
    return figure


def _text(picture: bytes) -> str:
    return base64.b64encode(picture).decode()
