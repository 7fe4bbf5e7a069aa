"""Figures of a map in time: what is shown of each step, a few steps for print, and when each cell becomes 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from hpc_scdc.report.results import MapFile
from hpc_scdc.report.sheets import EMPTY, UNKNOWN, Scale, Sheet, scale, share_scale
from hpc_scdc.report.style import label

KEPT = (179, 213, 232, 255)
_YEARS = ListedColormap(colormaps["magma"](np.linspace(0.1, 0.88, 256)))  # Cut short of black and white.
_STEPS_IN_PRINT = 4
_VALUES_A_SCALE = 200_000  # Enough for the percentile at which it ends.

Values = Callable[[MapFile, int], tuple[np.ndarray, np.ndarray | None]]
"""A step's values (y, x), and the cells with nothing, if those are not the zeros."""


@dataclass(frozen=True)
class View:
    """One thing that is shown of every step, on one scale for all steps and settings."""

    title: str
    values: Values
    colours: Scale

    def paint(self, file: MapFile, step: int) -> np.ndarray:
        return self.colours.paint(*self.values(file, step))


def views(files: Sequence[MapFile]) -> list[View]:
    """Of one quantity under each setting."""
    first, times = files[0], files[0].fields["time"].values

    def read(file: MapFile, step: int, name: str = "posterior_mean") -> np.ndarray:
        return np.asarray(file.fields[name].values[step])

    def less(file: MapFile, step: int, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return read(file, step) - other, (read(file, step) == 0) & (other == 0)

    def view(title: str, kind: Literal["amount", "difference", "error"], values: Values) -> View:
        every = 1 + len(files) * first.fields["posterior_mean"].size // _VALUES_A_SCALE
        # Each step starts at another cell, so that a regular pattern cannot hide.
        some = [values(f, step)[0].ravel()[step % every :: every] for f in files for step in range(len(times))]
        return View(title, values, scale(np.concatenate(some), first, kind))

    shown = [
        view("Posterior mean", "amount", lambda file, step: (read(file, step), None)),
        view(f"Change since {times[0]:g}", "difference", lambda file, step: less(file, step, read(file, 0))),
        view("Spread (sd)", "error", lambda file, step: (read(file, step, "posterior_sd"), read(file, step) == 0)),
    ]
    if any(file.has_zeros for file in files):
        title, chance = f"Chance of {first.zeros.some}", share_scale(first)
        shown.append(View(title, lambda file, step: (read(file, step, "ice_probability"), None), chance))
    return shown


def some_steps(count: int, most: int) -> list[int]:
    """Evenly spread, with the first and the last."""
    return [int(each) for each in np.unique(np.linspace(0, count - 1, min(count, most)).round())]


def some_times(files: Sequence[MapFile], file: MapFile) -> Figure:
    """A row for each view of `file`, on the scales that all `files` share."""
    times, shown = file.fields["time"].values, views(files)
    steps = some_steps(len(times), _STEPS_IN_PRINT)
    sheet = Sheet(file.fields, len(steps), kinds=len(shown))
    for row, view in enumerate(shown):
        places = range(row * len(steps), (row + 1) * len(steps))
        for place, step in zip(places, steps, strict=True):
            sheet.show(place, f"{view.title}\n{times[step]:g}", view.paint(file, step))
        sheet.bar(view.colours, places)
    return sheet.finish(file.zeros.empty, heading=label(file.setting, width=60))


def ice_free(files: Sequence[MapFile]) -> Figure:
    """A panel for each setting."""
    times = files[0].fields["time"].values
    title, never, always = (
        ("Year without ice", "no ice to lose", "keeps its ice")
        if files[0].zeros.is_ice
        else ("Year from which it is 0", "0 from the start", "stays above 0")
    )
    years = Scale(ScalarMappable(Normalize(times[0], times[-1]), _YEARS), "year", "neither", False)
    sheet = Sheet(files[0].fields, len(files))
    for place, file in enumerate(files):
        year, chance = (file.fields[name].values for name in ("ice_free_year", "ice_probability"))
        pixels = years.paint(year)
        pixels[np.isnan(year)] = KEPT
        pixels[year <= times[0]] = EMPTY
        pixels[np.isnan(chance).all(axis=0)] = UNKNOWN
        sheet.show(place, label(file.setting) or title, pixels)
    sheet.bar(years, range(len(files)))
    return sheet.finish(never, {always: KEPT})
