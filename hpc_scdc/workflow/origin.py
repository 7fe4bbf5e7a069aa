"""Which study a calibration was last run from, so that its folder alone can tell whether it is up to date."""

import json
import os
from contextlib import suppress
from pathlib import Path

from hpc_scdc.errors import ScdcError
from hpc_scdc.storage.formats import read_json, write_json
from hpc_scdc.study import Study, load_study
from hpc_scdc.workflow.plan import Plan


def note_origin(study: Study) -> None:
    """The path is relative, since a study and its results are often moved together."""
    overrides = json.dumps(study.overrides, default=lambda each: getattr(each, "tolist", each.__str__)())
    origin = {"file": os.path.relpath(study.file.resolve(), study.folder.resolve()), "overrides": overrides}
    with suppress(OSError, ScdcError):  # The result stands without it.
        write_json(_note(study.folder, study.calibration.name), "step", origin)


def origin(output: Path, name: str) -> Study | None:
    """The study of the calibration `name` as its file is now. None if that is gone, or is no longer about it."""
    with suppress(ScdcError):
        noted = read_json(_note(output, name), "step")
        study = load_study(os.path.normpath(output.resolve() / noted["file"]), json.loads(noted["overrides"]))
        if (study.folder.resolve(), study.calibration.name) == (output.resolve(), name):
            return study
    return None


def _note(output: Path, name: str) -> Path:
    return Plan(f"calibrate/{name}", output, {}, ()).record_file.with_suffix(".origin")
