"""Figures of a map in time: what is shown of each step, a few steps for print, and the year without ice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from hpc_scdc.report.results import MapFile
from hpc_scdc.report.sheets import NO_ICE, UNKNOWN, Scale, Sheet, scale, share_scale
from hpc_scdc.report.style import label

KEPT = (179, 213, 232, 255)
_YEARS = ListedColormap(colormaps["magma"](np.linspace(0.1, 0.88, 256)))  # Cut short of black and white.
_STEPS_IN_PRINT = 4
_VALUES_A_SCALE = 200_000  # Enough for the percentile at which it ends.

Values = Callable[[MapFile, int], tuple[np.ndarray, np.ndarray | None]]
"""A step's values (y, x), and the cells without ice, if those are not the zeros."""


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
    first = MapFile(first.about | {"variable": first.about["variable"].removesuffix(f" {first.setting}")}, first.fields)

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
    if not first.signed:
        chance = share_scale(first)
        shown.append(View("Chance of ice", lambda file, step: (read(file, step, "ice_probability"), None), chance))
    return shown


def some_steps(count: int, most: int) -> list[int]:
    """Evenly spread, with the first and the last."""
    return [int(each) for each in np.unique(np.linspace(0, count - 1, min(count, most)).round())]


def some_times(files: Sequence[MapFile], file: MapFile) -> Figure:
    """A row for each view of `file`, on the scales that all `files` share."""
    times, shown = file.fields["time"].values, views(files)
    steps = some_steps(len(times), _STEPS_IN_PRINT)
    sheet = Sheet(file.fields, len(shown) * len(steps), len(steps), 0.4, bars=1)
    for row, view in enumerate(shown):
        places = range(row * len(steps), (row + 1) * len(steps))
        for place, step in zip(places, steps, strict=True):
            sheet.show(place, f"{view.title}\n{times[step]:g}", view.paint(file, step))
        sheet.bar(view.colours, places)
    if file.setting:
        sheet.figure.suptitle(label(file.setting, width=60), fontsize=9)
    return sheet.finish(file.signed)


def ice_free(files: Sequence[MapFile]) -> Figure:
    """A panel for each setting."""
    times = files[0].fields["time"].values
    years = Scale(ScalarMappable(Normalize(times[0], times[-1]), _YEARS), "year", "neither", False)
    sheet = Sheet(files[0].fields, len(files), 3, 0.3, bars=1)
    for place, file in enumerate(files):
        year, chance = (file.fields[name].values for name in ("ice_free_year", "ice_probability"))
        pixels = years.paint(year)
        pixels[np.isnan(year)] = KEPT
        pixels[year <= times[0]] = NO_ICE
        pixels[np.isnan(chance).all(axis=0)] = UNKNOWN
        sheet.show(place, label(file.setting) or "Year without ice", pixels)
    sheet.bar(years, range(len(files)))
    return sheet.finish(False, "no ice to lose", {"keeps its ice": KEPT})
