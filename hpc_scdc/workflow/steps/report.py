"""`scdc report`: gather whatever results the study has so far, and write its page and figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from hpc_scdc.arrays import unnest
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.progress import log
from hpc_scdc.report.results import (
    Calibration,
    Evaluation,
    Json,
    MapFile,
    Results,
    Step,
    Waves,
    emulated_maps,
    observed_quantities,
    scored_quantities,
)
from hpc_scdc.storage.atomic import write_bytes
from hpc_scdc.storage.formats import check_stamp, fingerprint, read_json
from hpc_scdc.study import Study
from hpc_scdc.version import __version__
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.results import waves
from hpc_scdc.workflow.results.posterior import PREDICTIONS, read_posterior, read_predictions, read_prior
from hpc_scdc.workflow.standing import standing

PAGE = "report.html"
FIGURES = "report_figures"


def plan(study: Study, steps: Sequence[Step] | None = None) -> Plan:
    steps = standing(study) if steps is None else steps
    settings: dict[str, Any] = {"the release": __version__, "the title": _title(study)}
    for step in steps:
        digests = [content_digest(path) for path in (*_sources(study, step), *_extras(study, step))]
        settings[step.name] = fingerprint([step.state, step.record, digests])
    if records := waves.wave_files(study):
        settings["the waves"] = fingerprint([settings["calibrate"], *map(content_digest, records)])
    return Plan("report", study.folder, settings, (study.folder / PAGE, study.folder / FIGURES))


def run(study: Study) -> None:
    steps = standing(study)
    planned = plan(study, steps)
    unchanged = _unchanged(planned)
    perform(planned, lambda: _write(study.folder, gather(study, steps), unchanged))
    if study.waves and (verdict := waves.last_verdict(study)):
        log(f"report: {verdict}")
    log(f"report: open {study.folder.resolve() / PAGE}")


def gather(study: Study, steps: list[Step]) -> Results:
    found = {step.name: paths for step in steps if (paths := _sources(study, step))}
    results = Results(_title(study), steps)
    if "ingest" in found:
        results = replace(results, ensemble=Ensemble.open(study.ensemble_store))
    if "train" in found:
        results = replace(results, emulator=read_json(found["train"][0], "emulator"))
    if "evaluate" in found:
        scores = read_json(found["evaluate"][0], "evaluation")
        described = [each for each in scored_quantities(scores).values() if "transform" in each]
        results = replace(
            results, evaluation=Evaluation(scores, _read_map_files(study.folder, "evaluation", described))
        )
    if "calibrate" in found:
        record = next(step.record for step in steps if step.name == "calibrate") or {}
        same = results.emulator and results.emulator["digest"] == record["settings"].get("the emulator")
        calibration, ensemble = (
            _read_calibration(results.emulator if same else None, *found["calibrate"]),
            results.ensemble,
        )
        if ensemble and ensemble.space == calibration.space:
            calibration, results = (
                replace(calibration, failed=ensemble.failed),
                replace(results, waves=_waves(study, ensemble)),
            )
        results = replace(results, calibration=calibration)
    if "validate" in found:
        results = replace(results, validation=read_json(found["validate"][0], "validation"))
    if "project" in found:
        results = replace(results, projection=read_json(found["project"][0], "projection"))
    return results


def _waves(study: Study, ensemble: Ensemble) -> Waves | None:
    if not (found := waves.read_waves(study, ensemble)):
        return None
    theta, failed = (each[: found[-1].rows] for each in waves.table_rows(ensemble)[1:])
    forecasts = [unnest("forecasts", each.arrays) for each in found]
    return Waves([each.notes for each in found], [each.arrays["draws"] for each in found], forecasts, theta, failed)


def _title(study: Study) -> str:
    name = study.file.stem if study.file.stem != "study" else study.file.resolve().parent.name or "study"
    return name if study.calibration.name == "main" else f"{name}, {study.calibration.name}"


def _sources(study: Study, step: Step) -> list[Path]:
    """The files of a step that the report reads; none unless the step finished and all are there."""
    folder, own = study.folder, study.calibration_folder
    paths = {
        "ingest": [study.ensemble_store / ".zattrs"],
        "train": [study.emulator_folder / "emulator.json"],
        "evaluate": [folder / "evaluation.json"],
        "calibrate": [own / name for name in ("summary.json", "posterior.nc", "stages.h5")],
        "validate": [folder / "validation.json"],
        "project": [own / "projection.json"],
    }.get(step.name, [])
    return paths if step.has_results and all(path.is_file() for path in paths) else []


def _extras(study: Study, step: Step) -> list[Path]:
    """The files that its figures may rest on too. Which of them do depends on the quantities that it had."""
    own = study.calibration_folder
    paths = {
        "evaluate": [*study.folder.glob("evaluation*.nc")],
        "calibrate": [
            *own.glob("fields*.nc"),
            own / PREDICTIONS,
            study.emulator_folder / "emulator.json",
            study.ensemble_store / ".zattrs",
        ],
    }.get(step.name, [])
    return sorted(path for path in paths if step.has_results and path.is_file())


def _read_calibration(emulator: Json | None, summary_file: Path, posterior: Path, stages: Path) -> Calibration:
    """`emulator` describes the one that it was made with, if that is still there."""
    draws, space = read_posterior(posterior.parent)
    try:
        with h5py.File(stages) as file:
            check_stamp(stages, "stages", file.attrs)
            groups = [file[f"stage_{number}"] for number in range(len(file))]
            populations = [(space.to_unit(group["adjusted"][:]), group["weights"][:]) for group in groups]
    except (OSError, KeyError):
        raise _damaged(stages) from None
    folder, summary = posterior.parent, read_json(summary_file, "summary")
    maps = _read_map_files(folder, "fields", _calibrated_maps(folder, summary, emulator))
    predictions = read_predictions(folder) if summary.get("forecasts") else None
    return Calibration(summary, read_prior(folder), space.to_unit(draws), populations, maps, predictions)


def _calibrated_maps(folder: Path, summary: Json, emulator: Json | None) -> list[Json | None]:
    """A calibration's maps in order, whatever the study names now. Only its emulator tells of the unobserved."""
    if emulator:
        return [
            each | {"transform": each["model"]["scaling"]["transform"]} for each in emulated_maps(emulator).values()
        ]
    observed = [each["observation"] for each in observed_quantities(summary).values()]
    maps, first = [each for each in observed if "transform" in each], folder / "fields.nc"
    if maps and first.is_file() and _read_maps(first)["observation"].isnull().all():
        return [None, *maps]
    return maps


def _read_map_files(folder: Path, stem: str, described: Sequence[Json | None]) -> dict[str, MapFile]:
    """The first map's file has the plain name. None keeps the place of a map of which nothing is known."""
    found = {}
    for place, about in enumerate(described):
        if about and (path := folder / (f"{stem}_{about['variable']}.nc" if place else f"{stem}.nc")).is_file():
            found[about["variable"]] = MapFile(about, _read_maps(path))
    return found


def _read_maps(path: Path) -> xr.Dataset:
    try:
        maps = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except OSError:
        raise _damaged(path) from None
    check_stamp(path, "fields", maps.attrs)
    return maps


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Restore it from a copy, or delete it and repeat `scdc run`.")


def _unchanged(planned: Plan) -> set[str]:
    """The steps whose figures, from the last whole report, still hold. Drawing is most of a report's time."""
    record, changes = planned.record(), planned.changes()
    if not (record and record["done"]) or "the release" in changes:
        return set()
    return planned.settings.keys() - changes


def _write(folder: Path, results: Results, unchanged: set[str]) -> None:
    from hpc_scdc.report.catalogue import figures
    from hpc_scdc.report.page import page
    from hpc_scdc.report.style import render

    images = {}
    (folder / FIGURES).mkdir(exist_ok=True)
    for entry in figures(results):
        png, pdf = (folder / FIGURES / f"{entry.name}.{kind}" for kind in ("png", "pdf"))
        if not (entry.step in unchanged and png.exists() and pdf.exists()):
            picture = render(entry.draw)
            write_bytes(png, picture.png)
            write_bytes(pdf, picture.pdf)
        images[entry.name] = png.read_bytes()
    # A figure of an earlier calibration must not pass for one of this.
    for path in (folder / FIGURES).iterdir():
        if path.stem not in images and path.suffix in (".png", ".pdf"):
            path.unlink()
    write_bytes(folder / PAGE, page(results, images, FIGURES).encode(errors="replace"))
