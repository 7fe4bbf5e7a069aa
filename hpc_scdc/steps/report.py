"""`scdc report`: gather whatever results the study has so far, and write its page and figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from hpc_scdc.data.ensemble import Ensemble
from hpc_scdc.data.patterns import content_digest
from hpc_scdc.errors import InputError
from hpc_scdc.progress import log
from hpc_scdc.report.results import Calibration, Evaluation, Results, Step
from hpc_scdc.steps.plan import Plan, perform
from hpc_scdc.steps.posterior_files import read_posterior
from hpc_scdc.steps.standing import standing
from hpc_scdc.storage.atomic import remove, write_bytes
from hpc_scdc.storage.formats import check_stamp, fingerprint, read_json
from hpc_scdc.study import Study
from hpc_scdc.version import __version__

PAGE = "report.html"
FIGURES = "report_figures"


def plan(study: Study, steps: Sequence[Step] | None = None) -> Plan:
    steps = standing(study) if steps is None else steps
    settings: dict[str, Any] = {"the release": __version__, "calibration.name": study.calibration.name}
    for step in steps:
        digests = [content_digest(path) for path in _sources(study, step)]
        settings[step.name] = fingerprint([step.state, step.record, digests])
    return Plan("report", study.folder, settings, (study.folder / PAGE, study.folder / FIGURES))


def run(study: Study) -> None:
    steps = standing(study)
    perform(plan(study, steps), lambda: _write(study.folder, gather(study, steps)))
    log(f"report: open {study.folder.resolve() / PAGE}")


def gather(study: Study, steps: list[Step]) -> Results:
    found = {step.name: paths for step in steps if (paths := _sources(study, step))}
    title = study.file.stem if study.file.stem != "study" else study.file.resolve().parent.name
    results = Results(title or "study", steps)
    if "ingest" in found:
        results = replace(results, ensemble=Ensemble.open(study.ensemble_store))
    if "train" in found:
        results = replace(results, emulator=read_json(found["train"][0], "emulator"))
    if "evaluate" in found:
        scores, maps = found["evaluate"]
        results = replace(results, evaluation=Evaluation(read_json(scores, "evaluation"), _read_maps(maps)))
    if "calibrate" in found:
        results = replace(results, calibration=_read_calibration(*found["calibrate"]))
    if "validate" in found:
        results = replace(results, validation=read_json(found["validate"][0], "validation"))
    if "project" in found:
        results = replace(results, projection=read_json(found["project"][0], "projection"))
    return results


def _sources(study: Study, step: Step) -> list[Path]:
    """The files of a step that the report reads; none unless the step finished and all are there."""
    folder, own = study.folder, study.calibration_folder
    paths = {
        "ingest": [study.ensemble_store / ".zattrs"],
        "train": [study.emulator_folder / "emulator.json"],
        "evaluate": [folder / "evaluation.json", folder / "evaluation.nc"],
        "calibrate": [own / name for name in ("summary.json", "posterior.nc", "stages.h5", "fields.nc")],
        "validate": [folder / "validation.json"],
        "project": [own / "projection.json"],
    }.get(step.name, [])
    return paths if step.has_results and all(path.is_file() for path in paths) else []


def _read_calibration(summary: Path, posterior: Path, stages: Path, maps: Path) -> Calibration:
    draws, prior = read_posterior(posterior.parent)
    try:
        with h5py.File(stages) as file:
            check_stamp(stages, "stages", file.attrs)
            groups = [file[f"stage_{number}"] for number in range(len(file))]
            populations = [(prior.to_unit(group["adjusted"][:]), group["weights"][:]) for group in groups]
    except (OSError, KeyError):
        raise _damaged(stages) from None
    return Calibration(
        read_json(summary, "summary"), prior, prior.to_unit(draws), populations, _read_maps(maps)
    )


def _read_maps(path: Path) -> xr.Dataset:
    try:
        maps = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except OSError:
        raise _damaged(path) from None
    check_stamp(path, "fields", maps.attrs)
    return maps


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Restore it from a copy, or delete it and repeat `scdc run`.")


def _write(folder: Path, results: Results) -> None:
    from hpc_scdc.report.page import draw_figures, write_page

    pictures = draw_figures(results)
    # A figure of an earlier calibration must not pass for one of this.
    remove(folder / FIGURES)
    (folder / FIGURES).mkdir()
    for name, picture in pictures.items():
        write_bytes(folder / FIGURES / f"{name}.pdf", picture.pdf)
        write_bytes(folder / FIGURES / f"{name}.png", picture.png)
    write_bytes(folder / PAGE, write_page(results, pictures, FIGURES).encode(errors="replace"))
