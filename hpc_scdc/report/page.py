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
from hpc_scdc.report import distributions, fonts, influence, phrases, slider, tables, warnings, wording
from hpc_scdc.report.catalogue import figures
from hpc_scdc.report.results import Json, Results
from hpc_scdc.report.zeros import zeros_of
from hpc_scdc.version import __version__

_CODE = re.compile(
    r"`([^`]+)`|\b((?:calibration|ensemble|holdout|observation|prior|quantities|siamese|simulator|validation|waves)(?:\.\w+)+)"
)
_RIGHT_TO_LEFT = "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]"
_NAME_FROM_THE_RIGHT = re.compile(f"{_RIGHT_TO_LEFT}(?:[ _\u200c]*{_RIGHT_TO_LEFT})*")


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
        "number": phrases.number,
        "percent": _percent,
        "duration": duration,
        "flat": _flat,
        "prose": _prose,
        "label": label_text,
        "rough": _rough,
        "as_call": as_call,
        "listed": phrases.listed,
        "bought": phrases.bought,
        "grave": warnings.grave_faults,
        "difference_name": phrases.difference_name,
        "compared_rows": tables.rows,
        "clauses": phrases.clauses,
        "counted": phrases.counted,
        "zeros": zeros_of,
        "named": results.calibration.title if results.calibration else str,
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
        subject=wording.subject(results),
        warnings=warnings.notices(results),
        font_notice=fonts.notice(results.names),
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        figure_folder=figure_folder,
        most_panels=distributions.MOST_PANELS,
        most_paired=distributions.MOST_PAIRED,
        version=__version__,
    )


def _percent(share: float | None, decimals: int = 0) -> str:
    return (
        phrases.number(None) if share is None else f"{round(100 * share, decimals) + 0:.{decimals}f}\N{NO-BREAK SPACE}%"
    )


def _rough(error: float | None) -> str:
    """Two digits, as an error is itself uncertain."""
    return phrases.number(None if error is None else float(f"{error:.2g}"))


def _prose(text: str) -> Markup:
    """A message, escaped, with its commands and keys as code, and no line break inside a number.

    A name in Arabic or Hebrew is isolated, or it would change places with the names and numbers round it.
    """
    marked = _CODE.sub(lambda found: f"<code>{found[1] or found[2]}</code>", str(escape(text)))
    marked = _NAME_FROM_THE_RIGHT.sub(r"<bdi>\g<0></bdi>", re.sub(r"(?<=\d) ?%", "\N{NO-BREAK SPACE}%", marked))
    return Markup(re.sub(r"[\d.]+e-\d+", r'<span class="whole">\g<0></span>', marked))


def _flat(settings: Json, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, json.dumps(value, ensure_ascii=False)
