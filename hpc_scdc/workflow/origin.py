"""Which study a calibration was last run from, so that its folder alone can tell whether it is up to date."""

import json
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.launch import detect
from hpc_scdc.storage.formats import read_json, write_json
from hpc_scdc.study import Study, load_study
from hpc_scdc.study.load import own_name
from hpc_scdc.study.named import NAME
from hpc_scdc.workflow.plan import Plan

# These say where and for how long a command works, and are no part of a calibration.
_OF_THE_COMMAND = ("output", "minutes", "dask")


def note_origin(study: Study) -> None:
    """The path is relative, since a study and its results are often moved together."""
    file = os.path.relpath(study.file.resolve(), study.folder.resolve())
    with suppress(OSError, ScdcError):  # The result stands without it.
        write_json(_note(study.folder, study.calibration.name), "step", {"file": file, "overrides": _json(study)})


def origin(output: Path, name: str) -> Study | None:
    """The study of the calibration `name` as its file is now. None if that is gone, or is no longer about it."""
    with suppress(ScdcError):
        file, overrides = _noted(output, name)
        # It may have been made with an `output` that has been moved since.
        study = load_study(file, overrides | ({"output": str(output.resolve())} if "output" in overrides else {}))
        if (study.folder.resolve(), study.calibration.name) == (output.resolve(), name):
            return study
    return None


def open_study(path: Path | str, overrides: Mapping[str, Any] | None = None) -> Study:
    """As `load_study`; but a calibration that only `--set` has named has the keys that it was last made with.

    A command that gives a new key, or another value, states the calibration anew, and nothing is recalled.
    """
    study = load_study(path, overrides)
    name = study.calibration.name
    if NAME not in study.overrides or name in study.calibrations or not _note(study.folder, name).exists():
        return study
    file, noted = _noted(study.folder, name)
    given, kept = own_keys(json.loads(_json(study))), own_keys(noted)
    if file != study.file.resolve() or given == kept or kept | given != kept or name == own_name(file):
        return study
    if detect().rank == 0:  # Not on standard output, which job scripts read.
        print(f"scdc: the calibration {name} keeps the keys that it was made with: {in_words(kept)}", file=sys.stderr)
    return load_study(path, kept | study.overrides)


def in_words(keys: Mapping[str, Any]) -> str:
    """Study keys with their values, on one line."""
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}" for key, value in keys.items())


def own_keys(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Those that may shape a calibration, but for its name."""
    return {k: v for k, v in overrides.items() if k != NAME and k.partition(".")[0] not in _OF_THE_COMMAND}


def _json(study: Study) -> str:
    return json.dumps(study.overrides, default=lambda each: getattr(each, "tolist", each.__str__)())


def _noted(output: Path, name: str) -> tuple[Path, dict[str, Any]]:
    noted = read_json(_note(output, name), "step")
    return Path(os.path.normpath(output.resolve() / noted["file"])), json.loads(noted["overrides"])


def _note(output: Path, name: str) -> Path:
    return Plan(f"calibrate/{name}", output, {}, ()).record_file.with_suffix(".origin")
