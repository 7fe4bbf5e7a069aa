"""Whatever results a calibration has so far, read for its report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import xarray as xr

from hpc_scdc.arrays import unnest
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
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
from hpc_scdc.storage.formats import check_stamp, read_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.results import waves
from hpc_scdc.workflow.results.posterior import PREDICTIONS, read_posterior, read_predictions, read_prior
from hpc_scdc.workflow.steps import validate

_NOT_DRAWN = ("posterior_draw", "posterior_quantile")  # They are most of a map in time.


def gather(study: Study, steps: list[Step]) -> Results:
    found = {step.name: paths for step in steps if (paths := sources(study, step))}
    results = Results(title(study), steps)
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
        folder, ensemble = study.calibration_folder, results.ensemble
        calibration = with_maps(read_calibration(folder), folder, results.emulator if same else None)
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


def title(study: Study) -> str:
    name = study.file.stem if study.file.stem != "study" else study.file.resolve().parent.name or "study"
    return name if study.calibration.name == "main" else f"{name}, {study.calibration.name}"


def sources(study: Study, step: Step) -> list[Path]:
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
    if step.name == "validate" and step.state == "done" and (planned := validate.plan(study)).state() != "done":
        paths = [(planned.shelf() or folder) / "validation.json"]  # Another calibration's has taken its place.
    return paths if step.has_results and all(path.is_file() for path in paths) else []


def extras(study: Study, step: Step) -> list[Path]:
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


def read_calibration(folder: Path) -> Calibration:
    """All but its maps."""
    (draws, space), stages = read_posterior(folder), folder / "stages.h5"
    try:
        with h5py.File(stages) as file:
            check_stamp(stages, "stages", file.attrs)
            groups = [file[f"stage_{number}"] for number in range(len(file))]
            populations = [(space.to_unit(group["adjusted"][:]), group["weights"][:]) for group in groups]
    except (OSError, KeyError):
        raise _damaged(stages) from None
    summary = read_json(folder / "summary.json", "summary")
    predictions = read_predictions(folder) if summary.get("forecasts") else None
    return Calibration(summary, read_prior(folder), space.to_unit(draws), populations, {}, predictions)


def with_maps(calibration: Calibration, folder: Path, emulator: Json | None) -> Calibration:
    """`emulator` describes the one that it was made with. Only the results of earlier releases need that."""
    if "maps" in calibration.summary:
        return replace(calibration, maps=_read_members(folder, calibration.summary["maps"]))
    described = _calibrated_maps(folder, calibration.summary, emulator)
    return replace(calibration, maps=_read_map_files(folder, "fields", described))


def read_all_maps(folder: Path) -> xr.Dataset | None:
    """A calibration's `fields.nc`, and each `fields_NAME.nc` with `NAME_` before its variables and its own axes."""
    described = read_json(folder / "summary.json", "summary").get("maps")
    paths = sorted(folder.glob("fields*.nc") if described is None else {folder / m["file"] for m in described.values()})
    if lacking := [path for path in paths if not path.is_file()]:
        raise InputError(f"{lacking[0]} is missing. Restore it from a copy, or repeat `scdc run`.")
    whole = None
    for path in paths:
        maps, prefix = _read_maps(path, without=()), f"{path.stem}_".removeprefix("fields_")
        own = [axis for axis in maps.coords if whole and axis in whole.coords and not maps[axis].equals(whole[axis])]
        maps = maps.rename({name: f"{prefix}{name}" for name in (*maps.data_vars, *own) if prefix})
        for attributes in (each.attrs for each in maps.data_vars.values() if "grid_mapping" in each.attrs):
            attributes["grid_mapping"] = prefix + attributes["grid_mapping"]
        whole = maps if whole is None else whole.assign(maps.data_vars)
    return whole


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


def _read_members(folder: Path, described: Json) -> dict[str, MapFile]:
    """Each map under each setting of the controls, which share a file."""
    names = {about["file"] for about in described.values()}
    files = {name: _read_maps(folder / name) for name in names if (folder / name).is_file()}
    return {
        name: MapFile(about, files[about["file"]].sel(about["labels"], drop=True))
        for name, about in described.items()
        if about["file"] in files
    }


def _read_maps(path: Path, without: Sequence[str] = _NOT_DRAWN) -> xr.Dataset:
    try:
        maps = xr.load_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, drop_variables=without
        )
    except OSError:
        raise _damaged(path) from None
    check_stamp(path, "fields", maps.attrs)
    return maps


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Restore it from a copy, or delete it and repeat `scdc run`.")
