"""`scdc report`: a page and figures for each calibration, from whatever results there are so far."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hpc_scdc.io.files import content_digest
from hpc_scdc.io.tables.table import write_csv
from hpc_scdc.progress import log
from hpc_scdc.report.results import Compared, Results
from hpc_scdc.storage.atomic import remove, write_bytes
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.version import __version__
from hpc_scdc.workflow.calibrations import Listed, every_calibration
from hpc_scdc.workflow.gathering import extras, gather, read_calibration, sources, title
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.results import waves

PAGE = "report.html"
FIGURES = "report_figures"
TABLES = ("comparison.csv", "comparison.tex")
_OF_THE_EMULATOR = ("train", "evaluate")


def plan(study: Study, listed: list[Listed] | None = None) -> Plan:
    """That of the first page, which sets the others beside its own calibration."""
    listed = listed or every_calibration(study)
    first = _first(study, listed)
    settings, outputs = _settings(first), [study.folder / PAGE, study.folder / FIGURES]
    if len(listed) > 1:
        settings["the calibrations"] = fingerprint([[each.name, each.keys, _settings(each)] for each in listed])
        outputs += [each.study.calibration_folder / PAGE for each in _others(first, listed)]
    return Plan("report", study.folder, settings, tuple(outputs))


def run(study: Study) -> None:
    listed = every_calibration(study)
    planned = plan(study, listed)
    unchanged = _unchanged(planned)
    perform(planned, lambda: _write_all(_first(study, listed), listed, unchanged))
    if study.waves and (verdict := waves.last_verdict(study)):
        log(f"report: {verdict}")
    log(f"report: open {page_of(next(each for each in listed if each.study is study), listed).resolve()}")


def page_of(own: Listed, listed: list[Listed]) -> Path:
    """The page of the calibration that a command was given."""
    apart = own in _others(_first(own.study, listed), listed)
    return (own.study.calibration_folder if apart else own.study.folder) / PAGE


def _first(study: Study, listed: list[Listed]) -> Listed:
    """The calibration named "main", or else the file's own, keeps the first page once it has results."""
    made = [each for each in listed if _made(each)]
    leading = [each for each in made if each.name == "main"] + [each for each in made if each is listed[0]]
    return next(iter(leading), None) or next(each for each in listed if each.study is study)


def _others(first: Listed, listed: list[Listed]) -> list[Listed]:
    return [each for each in listed if each is not first and _made(each)]


def _made(listed: Listed) -> bool:
    return bool(sources(listed.study, listed.step))


def _settings(listed: Listed) -> dict[str, Any]:
    study = listed.study
    settings: dict[str, Any] = {"the release": __version__, "the title": title(study)}
    for step in listed.steps:
        digests = [content_digest(path) for path in (*sources(study, step), *extras(study, step))]
        settings[step.name] = fingerprint([step.state, step.record, digests])
    if records := waves.wave_files(study):
        settings["the waves"] = fingerprint([settings["calibrate"], *map(content_digest, records)])
    return settings


def _unchanged(planned: Plan) -> set[str]:
    """The steps whose figures, from the last whole report, still hold. Drawing is most of a report's time."""
    record, changes = planned.record(), planned.changes()
    if not (record and record["done"]) or "the release" in changes:
        return set()
    return planned.settings.keys() - changes


def _write_all(first: Listed, listed: list[Listed], unchanged: set[str]) -> None:
    from hpc_scdc.report import fonts, tables

    folder, others = first.study.folder, _others(first, listed)
    compared = [
        Compared(
            each.name,
            each.keys,
            each.step,
            read_calibration(each.study.calibration_folder) if _made(each) else None,
            f"calibrations/{quote(each.name)}/{PAGE}" if each in others else "",
        )
        for each in listed
    ]
    results = replace(gather(first.study, first.steps), compared=compared)
    _write(folder, results, unchanged, folder)
    if notice := fonts.notice(results.names):
        log(f"report: {notice} Then delete {folder / FIGURES}, and run `scdc report`.")
    if results.side_by_side:
        write_csv(folder / TABLES[0], tables.as_frame(results.side_by_side))
        write_bytes(folder / TABLES[1], tables.as_latex(results.side_by_side).encode(errors="replace"))
    else:
        for name in TABLES:
            remove(folder / name)
    for each in listed:
        if each in others:
            _write_other(each)
        elif (earlier := _plan_apart(each)).record():  # That page must not pass for this calibration's.
            for path in (*earlier.outputs, earlier.record_file):
                remove(path)


def _plan_apart(listed: Listed) -> Plan:
    folder = listed.study.calibration_folder
    return Plan(f"report/{listed.name}", listed.study.folder, _settings(listed), (folder / PAGE, folder / FIGURES))


def _write_other(listed: Listed) -> None:
    study, folder, planned = listed.study, listed.study.calibration_folder, _plan_apart(listed)
    unchanged = _unchanged(planned)

    def work() -> None:
        results = replace(gather(study, listed.steps), first_page=f"../../{PAGE}")
        _write(folder, results, unchanged, study.folder)

    perform(planned, work)


def _write(folder: Path, results: Results, unchanged: set[str], output: Path) -> None:
    """The emulator's figures are drawn only for the page in `output`, which is written first."""
    from hpc_scdc.report.catalogue import figures
    from hpc_scdc.report.page import page
    from hpc_scdc.report.style import render

    images = {}
    (folder / FIGURES).mkdir(exist_ok=True)
    for entry in figures(results):
        png, pdf = (folder / FIGURES / f"{entry.name}.{kind}" for kind in ("png", "pdf"))
        shared = [output / FIGURES / each.name for each in (png, pdf)]
        if folder != output and entry.step in _OF_THE_EMULATOR and all(map(Path.exists, shared)):
            for source in shared:
                write_bytes(folder / FIGURES / source.name, source.read_bytes())
        elif not (entry.step in unchanged and png.exists() and pdf.exists()):
            picture = render(entry.draw)
            write_bytes(png, picture.png)
            write_bytes(pdf, picture.pdf)
        images[entry.name] = png.read_bytes()
    # A figure of an earlier calibration must not pass for one of this.
    for path in (folder / FIGURES).iterdir():
        if path.stem not in images and path.suffix in (".png", ".pdf"):
            path.unlink()
    write_bytes(folder / PAGE, page(results, images, FIGURES).encode(errors="replace"))
