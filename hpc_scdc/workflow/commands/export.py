"""`scdc export`: sea-level samples for FACTS, and an archive for a paper's data statement."""

from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.study import Study
from hpc_scdc.workflow.calibrations import every_calibration
from hpc_scdc.workflow.exports.archive import check_name, write_archive
from hpc_scdc.workflow.exports.facts import FactsOptions, write_facts


def run(study: Study, facts: Path | None, options: FactsOptions, archive: Path | None) -> None:
    if facts is None and archive is None:
        raise InputError("say what to export: --facts DIR, --archive FILE, or both.")
    if facts is None and options != FactsOptions():
        raise InputError("only --set goes with --archive. Add --facts DIR, or remove the other options.")
    if archive:
        check_name(archive)
    step = next(each.step for each in every_calibration(study) if each.study is study)
    if step.state != "done":
        cause = {"new": "has not been made", "stale": "is out of date", "skipped": "cannot be made"}.get(step.state)
        raise InputError(
            f"{study.folder}: the calibration {study.calibration.name} {cause or 'has not finished'}"
            f"{f', as {step.reason}' if step.reason else ''}. Run `scdc run` first, or give the --set options "
            "that it was made with."
        )
    try:
        if facts:
            write_facts(study, facts, options)
        if archive:
            write_archive(study, archive)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Check that path, and its permissions.") from None
