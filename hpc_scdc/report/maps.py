"""Figures of maps at one time: the fit, the model's error, and the emulator's tests."""

from collections.abc import Iterable

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpc_scdc.report.distributions import MOST_PANELS
from hpc_scdc.report.results import MapFile
from hpc_scdc.report.sheets import ERROR, SIGNED, Scale, Sheet, scale, share_scale
from hpc_scdc.report.style import label

_SPARSE = 0.1  # With a smaller share of the cells observed, they are drawn as dots.


def at_last_time(file: MapFile) -> MapFile:
    return MapFile(file.about, file.fields.isel(time=-1)) if file.in_time else file


def fit(file: MapFile) -> Figure:
    """Without an observation, the prior's mean stands in its place."""
    maps, known = file.fields, np.isfinite(file.fields["observation"].values)
    title, source = ("Observation", "observation") if known.any() else ("Prior mean", "prior_mean")
    other, mean, sd = (maps[name].values for name in (source, "posterior_mean", "posterior_sd"))
    amount, neither = scale(np.stack([other, mean]), file, "amount"), (other == 0) & (mean == 0)
    share = share_scale(file)
    compared = "Mean \N{MINUS SIGN} observation" if known.any() else "Posterior \N{MINUS SIGN} prior mean"
    gaps = (maps["mean_at_points"].values if file.holds("mean_at_points") else mean) - other
    shown = {
        title: (other, amount, None),
        "Posterior mean": (mean, amount, None),
        compared: (gaps, scale(gaps, file, "difference"), neither),
        "Posterior spread (sd)": (sd, scale(sd, file, "error"), mean == 0),
    }
    if file.has_zeros:
        shown[f"Chance of {file.zeros.some}"] = maps["ice_probability"].values, share, None
    if (maps["weights"].values[known] < 1).any():
        shown["Discrepancy weight"] = np.where(known, maps["weights"].values, np.nan), share, neither
    dotted = (title, compared, "Discrepancy weight") if 0 < known.mean() < _SPARSE else ()
    sheet = Sheet(maps, len(shown))
    for place, (heading, (values, colours, empty)) in enumerate(shown.items()):
        sheet.show(place, heading, pixels := colours.paint(values, empty))
        if heading in dotted:
            sheet.dots(place, known, pixels)
        sheet.bar(colours, [place])
    return sheet.finish(file.zeros.empty)


def ice_loss(file: MapFile, present: np.ndarray | None) -> Figure:
    """Where the ice is `present` (y, x); or without that, wherever the prior has any."""
    maps, sheet = file.fields, Sheet(file.fields, 1)
    empty = ~(maps["prior_mean"].values > 0 if present is None else present)
    colours = Scale(ScalarMappable(Normalize(0, 1), ERROR), "", "neither")
    sheet.show(0, "Chance of losing the ice", colours.paint(1 - maps["ice_probability"].values, empty))
    sheet.bar(colours, [0])
    return sheet.finish("no ice to lose")


def observed_ice(file: MapFile, files: Iterable[MapFile]) -> np.ndarray | None:
    """(y, x), from the first observed thickness on the grid of `file`; in unknown cells, from its posterior."""
    for each in files:
        maps, seen = each.fields, each.fields["observation"].values
        alike = all(np.array_equal(maps[axis], file.fields[axis]) for axis in "yx")
        if alike and each.zeros.is_ice and np.isfinite(seen).any():
            return np.where(np.isfinite(seen), seen > 0, maps["ice_probability"].values > 0.5)
    return None


def model_error(file: MapFile) -> Figure:
    maps, sheet = file.fields, Sheet(file.fields, 2)
    gaps, sd = -maps["unexplained"].values, maps["model_error"].values
    known, top = np.isfinite(gaps), 6.0
    signed = Scale(ScalarMappable(Normalize(-top, top), SIGNED), "standard deviations", "both", not file.signed)
    shown = {"Unexplained": (gaps, signed), "Model error (sd)": (sd, scale(sd, file, "working"))}
    for place, (heading, (values, colours)) in enumerate(shown.items()):
        sheet.show(place, heading, pixels := colours.paint(values))
        if known.mean() < _SPARSE:
            sheet.dots(place, known, pixels)
        sheet.bar(colours, [place])
    return sheet.finish(file.zeros.empty)


def examples(file: MapFile) -> Figure:
    maps = file.fields
    truth, emulated, count = maps["truth"].values, maps["emulated"].values, maps.sizes["example"]
    amount, missed = scale(truth, file, "amount"), scale(emulated - truth, file, "difference")
    sheet = Sheet(maps, count, kinds=3)
    for place, (run, real, guess) in enumerate(zip(maps["example"].values, truth, emulated, strict=True)):
        sheet.show(place, label(f"Run {run}"), amount.paint(real))
        sheet.show(count + place, "Emulated", amount.paint(guess))
        sheet.show(
            2 * count + place, "Emulated \N{MINUS SIGN} run", missed.paint(guess - real, (real == 0) & (guess == 0))
        )
    sheet.bar(amount, range(2 * count))
    sheet.bar(missed, range(2 * count, 3 * count))
    return sheet.finish(file.zeros.empty)


def errors(file: MapFile) -> Figure:
    values = file.fields["error"].values
    colours, sheet = scale(values, file, "working"), Sheet(file.fields, 1)
    sheet.show(0, "Mean absolute error", colours.paint(values))
    sheet.bar(colours, [0])
    return sheet.finish("no ice in any run" if file.zeros.is_ice else "no error")


def effects(file: MapFile) -> Figure:
    maps = file.fields
    strongest = np.argsort(-maps["effect"].mean(("y", "x")).values, kind="stable")[:MOST_PANELS]
    values = maps["effect"].values[strongest]
    colours = scale(values, file, "working")
    sheet = Sheet(maps, len(values))
    for place, name in enumerate(maps["parameter"].values[strongest]):
        sheet.show(place, label(str(name), width=16), colours.paint(values[place]))
    sheet.bar(colours, range(len(values)))
    return sheet.finish("no ice, or no change" if file.zeros.is_ice else "no change")
