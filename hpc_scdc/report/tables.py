"""The table for a paper: each parameter and forecast under each calibration, as CSV and as LaTeX."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from hpc_scdc.parameters.labels import label_text
from hpc_scdc.report.phrases import difference_name, number
from hpc_scdc.report.results import Compared, Json

_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "\N{MINUS SIGN}": "$-$",
    "\N{SUPERSCRIPT MINUS}": "$^{-}$",
    "\N{EN DASH}": "--",
}
_GREEK_CAPITALS = ("GAMMA", "DELTA", "THETA", "LAMDA", "XI", "PI", "SIGMA", "UPSILON", "PHI", "PSI", "OMEGA")


@dataclass(frozen=True)
class Row:
    kind: str
    """"parameter", "choice", "forecast" or "difference"."""
    name: str
    units: str
    time: float | None
    cells: dict[str, Json] = field(default_factory=dict)
    """By calibration's heading: the `median` and the `intervals`, or a label's `chance`."""


def rows(compared: Sequence[Compared]) -> list[Row]:
    """Calibrations share a row only where its units and time are theirs. Forecasts come first."""
    found: dict[tuple[str, str, str, float | None], Row] = {}

    def enter(heading: str, figures: Json, kind: str, name: str, units: str, time: float | None = None) -> None:
        found.setdefault((kind, name, units, time), Row(kind, name, units, time)).cells[heading] = figures

    for heading, calibration in ((each.heading, each.calibration) for each in compared if each.calibration):
        for name, about in calibration.forecasts.items():
            enter(heading, about["posterior"], "forecast", name, about["units"], about["time"])
        for about in calibration.differences:
            enter(heading, about, "difference", difference_name(about), about["units"], about["time"])
        for name, about in calibration.summary["parameters"].items():
            if "choices" not in about:
                enter(heading, about, "parameter", name, about["units"])
            for each in about.get("choices", ()):
                enter(heading, {"chance": each["posterior"]}, "choice", f"{name} = {label_text(each['label'])}", "")
    return sorted(found.values(), key=lambda row: ("forecast", "difference", "parameter", "choice").index(row.kind))


def in_words(figures: Json | None) -> str:
    """A median with its 90 % interval, or a label's chance; nothing where a calibration lacks the row."""
    if figures is None:
        return ""
    if "chance" in figures:
        return f"{100 * figures['chance']:.0f} %"
    low, high = figures["intervals"]["90"]
    return "{} ({} to {})".format(*(number(value, high - low) for value in (figures["median"], low, high)))


def as_frame(compared: Sequence[Compared]) -> pd.DataFrame:
    """With every digit. A label's chance stands in the median's column."""
    ends = ("median", "5 %", "95 %")
    columns = ["kind", "name", "units", "year", *(f"{each.heading}: {end}" for each in compared for end in ends)]
    lines = []
    for row in rows(compared):
        line = [row.kind, row.name, "chance" if row.kind == "choice" else row.units, row.time]
        for figures in (row.cells.get(each.heading, {}) for each in compared):
            line += [figures.get("median", figures.get("chance")), *figures.get("intervals", {}).get("90", [None] * 2)]
        lines.append(["" if cell is None else cell for cell in line])
    return pd.DataFrame(lines, columns=columns, dtype=object)


def as_latex(compared: Sequence[Compared]) -> str:
    """A `tabular` that needs no package."""
    lines = [
        "% Posterior medians with central 90 % intervals; for a choice, each label's chance.",
        rf"\begin{{tabular}}{{l{'r' * len(compared)}}}",
        r"\hline",
        " & ".join(["{}", *(latex_text(each.heading) for each in compared)]) + r" \\",
    ]
    kind = None
    for row in rows(compared):
        lines += [r"\hline"] * (row.kind != kind)
        kind, dated = row.kind, "" if row.time is None else f" in {row.time:g}"
        # In braces, or a first [ or * would belong to the line break before it.
        name = "{" + latex_text(row.name + dated + (f" ({row.units})" if row.units else "")) + "}"
        cells = (_latex_numbers(in_words(row.cells.get(each.heading))) for each in compared)
        lines.append(" & ".join([name, *cells]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def latex_text(text: str) -> str:
    """A user's text, which stays text."""
    return "".join(_LATEX.get(each) or _greek(each) or (each if each.isprintable() else " ") for each in text)


def _greek(character: str) -> str:
    """pdfLaTeX knows these only as symbols of mathematics."""
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", unicodedata.name(character, ""))
    if not match or match[2] == "OMICRON" or (match[1] == "CAPITAL" and match[2] not in _GREEK_CAPITALS):
        return ""
    name = match[2].lower().replace("lamda", "lambda")
    return f"$\\{name if match[1] == 'SMALL' else name.title()}$"


def _latex_numbers(text: str) -> str:
    def as_mathematics(match: re.Match[str]) -> str:
        return f"${match[1]}" + (rf"\times10^{{{match[2]}}}" if match[2] else "") + "$"

    return re.sub(r"(-?[\d.]+)(?:e(-?\d+))?", as_mathematics, text).replace(" %", r"\,\%")
