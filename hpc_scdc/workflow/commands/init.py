"""`scdc init`: look at a user's run files, tables and observations, and write a first study file."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.storage.atomic import write_bytes
from hpc_scdc.study.ensemble import RunMapSettings
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.drafting.draft import Draft, Given
from hpc_scdc.workflow.drafting.one_map import draft_one_map
from hpc_scdc.workflow.drafting.paths import absolute, is_table_name
from hpc_scdc.workflow.drafting.quantities import NoOutputs, draft_quantities, offer_others

_OF_ONE_MAP = {f"ensemble.{key}" for key in RunMapSettings.model_fields} - {"ensemble.skip_bad_runs"}


def run(
    paths: Sequence[Path],
    study_file: Path,
    *,
    table: Path | None = None,
    observation: Path | None = None,
    variable: str | None = None,
    quantities: Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
) -> None:
    """`paths` are folders, patterns with {id}, run files, stacked files and tables. `quantities` name outputs."""
    if study_file.exists():
        raise InputError(f"{study_file} exists already. Move it away, or choose another name with --study.")
    table, observation = (path and absolute(path) for path in (table, observation))
    paths = [absolute(path) for path in paths or [Path()]]
    draft = _draft(Given(paths, study_file, table, observation, variable, quantities, overrides or {}))
    make_study(draft.settings, study_file, overrides)  # Lays the overrides into the settings, and checks them.
    _write(study_file, draft.as_toml())
    for found in draft.found:
        print(f"Found {found}.")
    for note in draft.notes:
        print(f"Note: {note}")
    print(f"Wrote {study_file}. Read it through, then run: scdc check {shlex.quote(str(study_file))}")


def _draft(given: Given) -> Draft:
    """One plain map has the shorthand, unless quantities are named."""
    if given.quantities or given.overrides_in("quantities"):
        return draft_quantities(given)
    try:
        draft, design = draft_one_map(given)
    except InputError as error:
        if given.overrides_in("observation") or {".".join(key.split(".")[:2]) for key in given.overrides} & _OF_ONE_MAP:
            raise  # Those keys have no place among [quantities].
        try:
            return draft_quantities(given)
        except NoOutputs as nothing:
            raise (error if nothing.saw_maps and not all(map(is_table_name, given.paths)) else nothing) from None
    offer_others(draft, design, given)
    return draft


def _write(path: Path, text: str) -> None:
    try:
        write_bytes(path, text.encode())
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another --study.") from None
