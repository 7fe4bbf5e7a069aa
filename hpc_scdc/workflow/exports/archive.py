"""One file for a paper's data statement: the study as it was run, what went into it, and what came out."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.io.files import find_files, has_id
from hpc_scdc.progress import log, track
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.study import Study
from hpc_scdc.study.section import listed_paths
from hpc_scdc.version import __version__
from hpc_scdc.workflow.calibrations import Listed, every_calibration
from hpc_scdc.workflow.steps import report

# It is never read back, and so has no place among the stored formats.
_STAMP = {"format": "hpc_scdc/archive", "format_version": 1}
_PATH_KEYS = ("files", "table", "file", "error_file", "geometry", "draws")
_OF_THE_STUDY = (report.PAGE, f"{report.FIGURES}/*", *report.TABLES, "evaluation.json", "validation.json", "waves.csv")
_OF_A_CALIBRATION = (report.PAGE, f"{report.FIGURES}/*", "*.csv", "*.json", "p*.nc", "fields*.nc")
_README = """\
Made by hpc_scdc {version} with `scdc export --archive`.

study/          The study file.
manifest.json   For each calibration: its --set options, all settings and the seed, and each step's record, with the
                versions of the software. It also names any input that was no longer there.
inputs.sha256   Every input, by its path from the study file. `sha256sum -c` checks a copy of them.
results/        Open report.html. Each folder of calibrations/ has the posterior's equally weighted draws
                (posterior.csv), and the forecasts (predictions.nc for series and numbers, fields*.nc for maps).
"""


def check_name(path: Path) -> None:
    if path.suffix.lower() != ".zip" or path.is_dir():
        raise InputError(f"--archive {path}: the archive is a ZIP file. Give a file's name that ends in .zip.")


def write_archive(study: Study, path: Path) -> None:
    """With every calibration that has results, and a report that is up to date."""
    report.run(study)
    listed = [each for each in every_calibration(study) if each.step.has_results]
    stated = {each.study.resolve(path): _matches(each.study, path) for each in listed for path in _inputs(each)}
    inputs = list(dict.fromkeys(file for files in stated.values() for file in files))
    if path.resolve() in map(Path.resolve, inputs):
        raise InputError(f"--archive {path} is one of the study's inputs. Give another name.")
    if gone := [_named(study, pattern) for pattern, files in stated.items() if not files]:
        log(f"export: Caution: these inputs are no longer there, and so have no checksum: {', '.join(gone)}")
    sums = []
    with track("export: checksums", len(inputs)) as advance:
        for file in inputs:
            sums.append(_checksum_line(file, _named(study, file)))
            advance(len(sums))
    manifest = _STAMP | {"inputs_not_found": gone, "calibrations": {each.name: _described(each) for each in listed}}
    results = [file for pattern in _OF_THE_STUDY for file in study.folder.glob(pattern)]
    results += [file for each in listed for p in _OF_A_CALIBRATION for file in each.study.calibration_folder.glob(p)]
    with (
        atomic_path(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        archive.writestr("README.txt", _README.format(version=__version__))
        archive.writestr("manifest.json", json.dumps(manifest, indent=1, default=str))
        archive.writestr("inputs.sha256", os.fsencode("".join(sums)))
        for name, file in {each.study.file.name: each.study.file for each in listed}.items():
            archive.write(file, f"study/{name}")
        for file in sorted(each for each in results if not each.name.startswith(".")):
            archive.write(file, f"results/{file.relative_to(study.folder)}")
    log(f"export: wrote {path}, with {len(listed)} calibration(s) and the checksums of {len(inputs)} inputs")


def _described(listed: Listed) -> dict[str, Any]:
    study = listed.study
    return {
        "state": listed.step.state,
        "study": study.file.name,
        "set": study.overrides,
        "seed": study.seed,
        # The cluster's keys shape no result, and may name an account.
        "settings": study.model_dump(mode="json", by_alias=True, exclude={"dask", "calibrations"}),
        "steps": {step.name: step.record for step in listed.steps if step.has_results},
    }


def _inputs(listed: Listed) -> Iterator[str]:
    """The paths and patterns that a calibration's study names, with its simulator's program and own functions."""
    study, observed = listed.study, {each.name for each in listed.study.observed}
    sections = [study.runs, study.prior, study.projection, *([study.simulator] if study.simulator else [])]
    keys = [each.model_dump() for each in sections]
    for each in (*study.stated_quantities, *study.derived_quantities):
        keys.append(each.settings.model_dump(exclude=set() if each.name in observed else {"observation"}))
    keys += [step.record["notes"] for step in listed.steps if step.name == "project" and step.record]
    keys[0].pop("files")  # Those of the shorthand's map are among the quantities', with any controls filled in.
    yield from (path for each in keys for path in _paths(each))
    words = (word.replace("{study}", ".") for word in (study.simulator and study.simulator.command) or ())
    yield from (word for word in words if os.path.isfile(study.file.parent / word))  # noqa: PTH113 (never raises)


def _paths(keys: dict[str, Any]) -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, dict):
            yield from _paths(value)
        elif key == "function" and value:
            yield value.rpartition(":")[0]
        elif key in _PATH_KEYS:
            yield from listed_paths(value)


def _matches(study: Study, pattern: str) -> list[Path]:
    """A folder, such as a Zarr store, stands for all of its files."""
    found = find_files(study.file.parent, pattern).values() if has_id(pattern) else [[study.resolve(pattern)]]
    paths = (member for paths in found for path in paths for member in (path, *sorted(path.rglob("*"))))
    return list(filter(Path.is_file, paths))


def _named(study: Study, path: Path) -> str:
    return os.path.relpath(path, study.file.parent)


def _checksum_line(path: Path, name: str) -> str:
    """As `sha256sum` writes it."""
    with path.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    escaped = name.replace("\\", "\\\\").replace("\n", "\\n")
    return "\\" * (escaped != name) + f"{digest}  {escaped}\n"
