"""The page that holds the report's words and figures. It needs no other file, and only the slider has a script."""

import base64
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from hpc_scdc.parameters.labels import label_text
from hpc_scdc.parameters.prior import as_call
from hpc_scdc.progress import duration
from hpc_scdc.report import distributions, influence, slider, tables, wording
from hpc_scdc.report.catalogue import figures
from hpc_scdc.report.results import Json, Results
from hpc_scdc.version import __version__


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
        "listed": wording.listed,
        "bought": wording.bought,
        "grave": wording.grave_faults,
        "difference_name": wording.difference_name,
        "compared_rows": tables.rows,
        "in_words": tables.in_words,
    }
    return environment.get_template("page.html").render(
        **{each.name: getattr(results, each.name) for each in fields(results)},
        figures=[entry for entry in figures(results) if entry.name in images],
        lessons=influence.lessons(results.calibration) if results.calibration else None,
        most_sources=influence.MOST_SOURCES,
        side_by_side=results.side_by_side,
        sliders=slider.sliders(results.calibration.in_time) if results.calibration else {},
        script=Markup(slider.SCRIPT),
        script_hash=base64.b64encode(hashlib.sha256(slider.SCRIPT.encode()).digest()).decode(),
        histories=results.histories,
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
