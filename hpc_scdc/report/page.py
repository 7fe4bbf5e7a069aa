"""The report's figures, and the page that holds them. It needs no other file and runs no script."""

import base64
import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from hpc_scdc.progress import duration
from hpc_scdc.report import curves, distributions, maps, wording
from hpc_scdc.report.results import Json, Results
from hpc_scdc.report.style import Picture, render
from hpc_scdc.version import __version__


def draw_figures(results: Results) -> dict[str, Picture]:
    """Every figure that the results so far allow, by the name of its file."""
    wanted: dict[str, Callable[[], Figure]] = {}
    if calibration := results.calibration:
        wanted["marginals"] = partial(distributions.marginals, calibration)
        if len(calibration.prior) > 1:
            wanted["pairs"] = partial(distributions.pairs, calibration)
        wanted["fit"] = partial(maps.fit, calibration)
        wanted["stages"] = partial(curves.stages, calibration)
    if results.projection:
        wanted["projection"] = partial(distributions.outcomes, results.projection)
    if evaluation := results.evaluation:
        wanted["test_runs"] = partial(maps.examples, evaluation)
        wanted["emulator_error"] = partial(maps.errors, evaluation)
        wanted["effects"] = partial(maps.effects, evaluation)
    if results.emulator:
        wanted["losses"] = partial(curves.losses, results.emulator["training"]["history"])
    if results.validation:
        wanted["coverage"] = partial(curves.coverage, results.validation)
    return {name: render(draw) for name, draw in wanted.items()}


def write_page(results: Results, pictures: Mapping[str, Picture], figure_folder: str) -> str:
    environment = Environment(
        loader=PackageLoader("hpc_scdc.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": wording.number,
        "percent": _percent,
        "duration": duration,
        "flat": _flat,
        "commands": _commands,
    }
    return environment.get_template("page.html").render(
        **vars(results),
        opening=wording.opening(results),
        warnings=wording.warnings(results),
        images={name: base64.b64encode(picture.png).decode() for name, picture in pictures.items()},
        figure_folder=figure_folder,
        most_panels=distributions.MOST_PANELS,
        most_paired=distributions.MOST_PAIRED,
        version=__version__,
    )


def _percent(share: float | None) -> str:
    return wording.number(None) if share is None else f"{round(100 * share)}\N{NO-BREAK SPACE}%"


def _commands(text: str) -> Markup:
    """Messages quote commands as a terminal would. All else in them is escaped."""
    return Markup(re.sub(r"`(scdc [a-z]+)`", r"<code>\1</code>", escape(text)))


def _flat(settings: Json, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, json.dumps(value, ensure_ascii=False)
