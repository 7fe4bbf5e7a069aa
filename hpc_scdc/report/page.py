"""The report's figures, and the page that holds them. It needs no other file and runs no script."""

import base64
import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from hpc_scdc.parameters.labels import label_text
from hpc_scdc.parameters.prior import as_call
from hpc_scdc.progress import duration
from hpc_scdc.report import curves, distributions, maps, wording
from hpc_scdc.report.results import Json, Results
from hpc_scdc.version import __version__


def figures(results: Results) -> Iterator[tuple[str, str, Callable[[], Figure]]]:
    """Every figure that the results so far allow: its name, the step that it shows, and how to draw it."""
    if calibration := results.calibration:
        yield "marginals", "calibrate", partial(distributions.marginals, calibration)
        if len(calibration.space) > 1:
            yield "pairs", "calibrate", partial(distributions.pairs, calibration)
        yield "fit", "calibrate", partial(maps.fit, calibration)
        yield "stages", "calibrate", partial(curves.stages, calibration)
    if results.projection:
        yield "projection", "project", partial(distributions.outcomes, results.projection)
    if evaluation := results.evaluation:
        yield "test_runs", "evaluate", partial(maps.examples, evaluation)
        yield "emulator_error", "evaluate", partial(maps.errors, evaluation)
        yield "effects", "evaluate", partial(maps.effects, evaluation)
    if results.emulator:
        yield "losses", "train", partial(curves.losses, results.emulator["training"]["history"])
    if results.validation:
        yield "coverage", "validate", partial(curves.coverage, results.validation)


def page(results: Results, images: Mapping[str, bytes], figure_folder: str) -> str:
    """`images` are the figures as PNG, by name."""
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
        "prose": _prose,
        "label": label_text,
        "rough": _rough,
        "as_call": as_call,
    }
    return environment.get_template("page.html").render(
        **vars(results),
        opening=wording.opening(results),
        warnings=wording.warnings(results),
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        figure_folder=figure_folder,
        most_panels=distributions.MOST_PANELS,
        most_paired=distributions.MOST_PAIRED,
        version=__version__,
    )


def _percent(share: float | None, decimals: int = 0) -> str:
    return (
        wording.number(None) if share is None else f"{round(100 * share, decimals) + 0:.{decimals}f}\N{NO-BREAK SPACE}%"
    )


def _rough(error: float | None) -> str:
    """Two digits, as an error is itself uncertain."""
    return wording.number(None if error is None else float(f"{error:.2g}"))


def _prose(text: str) -> Markup:
    """A message, escaped, with its commands as code and no line break inside an exponent."""
    marked = re.sub(r"`(scdc [a-z]+)`", r"<code>\1</code>", str(escape(text)))
    return Markup(re.sub(r"[\d.]+e-\d+", r'<span class="whole">\g<0></span>', marked))


def _flat(settings: Json, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, json.dumps(value, ensure_ascii=False)
