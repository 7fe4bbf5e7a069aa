"""A study of one map that is not signed, in the shorthand of `[ensemble]` and `[observation]`."""

import re
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble import discover
from hpc_scdc.ensemble.design import Design, read_design
from hpc_scdc.ensemble.layout import usual_steps
from hpc_scdc.ensemble.preview import Preview, preview
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import find_files, has_id, nothing_matches
from hpc_scdc.io.ids import listing
from hpc_scdc.quantities.map.kind import log_unit
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.drafting.controls import add_controls, control_columns, differ_in_labels
from hpc_scdc.workflow.drafting.draft import Draft, Given, Place
from hpc_scdc.workflow.drafting.parameters import add_parameters
from hpc_scdc.workflow.drafting.paths import files_in, is_table_name, nearby, only_table, relative, run_names, tables_in
from hpc_scdc.workflow.steps.ingest import MapFiles, prepare

_HEAVY_TAIL = 50
"""A field whose largest values are this many times its median is better learnt on a log scale."""
_MANY_STEPS = 3  # A first and a last state are no history.
RUN_COMMENTS = {
    "files": "{id}, if it is there, joins a file to its table row",
    "missing": 'masked cells mean no ice; or "unknown"',
    "transform": 'the scale to learn on: "none", or "log1p" for a field that spans decades',
    "signed": 'it has negative values; if they are real, 0 is not "no ice" and masked cells are unknown',
}
OBSERVATION_COMMENTS = {
    "missing": 'masked cells are not observed; or "zero" for no ice',
    "error": "a share of the value, a number in the field's units, or an error map's name",
}


def draft_one_map(given: Given) -> tuple[Draft, Design]:
    draft, study_file, overrides = Draft.of(given.study_file), given.study_file, given.overrides_in("ensemble")
    settings, tables = draft.settings, list(filter(is_table_name, given.paths))
    paths = [path for path in given.paths if path not in tables] or [Path.cwd()]
    known = make_study(dict(settings), study_file, overrides)
    near, above = nearby(paths)
    table = given.table or only_table(tables or tables_in(near) or tables_in(above), near)
    read = partial(read_design, table, known.runs, known.parameters, True, runs=run_names(paths))
    columns = control_columns(design := read(), given)
    if columns.controls:
        design = read(outputs=columns.unpaired, controls=columns.labels)
    observation = given.observation or _observation_among(paths)
    settings["ensemble"] = _ensemble(paths, observation, design, given.variable or known.runs.variable, study_file)
    add_parameters(draft, design)
    draft.comments |= {("ensemble", key): comment for key, comment in RUN_COMMENTS.items()}
    if known.runs.signed:
        del settings["ensemble"]["missing"]
    found, *others = prepare(make_study(deepcopy(settings | {"controls": columns.controls}), study_file, overrides))[1]
    assert isinstance(found, MapFiles)
    join, layout, seen = found.join, found.layout, usable_runs(found)
    settings["ensemble"]["transform"] = transform(seen, found.layout.units)
    if any("is negative" in fault for fault in seen.verdict.left_out.values()):
        draft.offers["ensemble",] = {"signed": True}
    offer_times(draft, ("ensemble",), found)
    if observation is not None:
        settings["observation"] = _observation(observation, layout.variable, given)
        draft.comments |= {("observation", key): comment for key, comment in OBSERVATION_COMMENTS.items()}
    elif not given.overrides_in("observation"):
        draft.ending = ["", "# To calibrate, name the observed map:", "# [observation]", '# file = "observed.nc"']
    draft.found.append(
        f"{len(join.runs)} runs of {layout.variable}, on {layout.grid.describe()}{more_settings(others)}"
    )
    draft.notes += [*join.remarks, *layout.remarks, *seen.verdict.remarks]
    add_controls(draft, columns, {}, given)
    return draft, design


def more_settings(others: Sequence[object]) -> str:
    return f"; and files for {len(others)} more label{'s' * (len(others) > 1)} of [controls]" if others else ""


def offer_times(draft: Draft, place: Place, found: MapFiles) -> None:
    settings = found.layout.settings
    chosen = (settings.time, settings.time_index, settings.times) != (None, None, None)
    if not chosen and (steps := usual_steps(found.join, settings.model_copy(update={"times": "all"}))) >= _MANY_STEPS:
        draft.offers.setdefault(place, {})["times"] = "all"
        draft.comments[*place, "times"] = f"makes it a map in time, of its {steps} steps; else the last is read"


def usable_runs(found: MapFiles) -> Preview:
    """A few bad runs must not keep the study from being written."""
    skipping = found.layout.settings.model_copy(update={"skip_bad_runs": True})
    return preview(found.join, replace(found.layout, settings=skipping))


def transform(seen: Preview, units: str) -> str:
    sizes = np.abs(np.stack(list(seen.fields.values())))
    ice = sizes[sizes > 0]
    unit = log_unit(units, seen.verdict.largest)
    return "log1p" if ice.size and np.quantile(ice, 0.999) > _HEAVY_TAIL * max(np.median(ice), unit) else "none"


def _observation_among(paths: list[Path]) -> Path | None:
    """A lone file called obs... among the paths, or right inside a folder among them."""
    files = [file for path in paths for file in (path, *path.glob("*"))]
    found = [
        file for file in files if re.match(r"obs.*\.(nc|h(df)?5|np[yz]|tiff?|zarr|mat|asc)$", file.name, re.IGNORECASE)
    ]
    return found[0] if len(found) == 1 else None


def _ensemble(
    paths: list[Path], observation: Path | None, design: Design, variable: str | None, study_file: Path
) -> dict[str, Any]:
    pattern = str(paths[0]) if has_id(str(paths[0])) else None
    if pattern is None:
        files = _run_files(paths, observation)
        if labels := differ_in_labels(list(map(str, files))):
            raise InputError(
                f"{paths[0]}: it has runs under {listing(labels)}. Give the pattern of one, in quotes; or, to take "
                "all, leave out any --set of [ensemble] and [observation]."
            )
        pattern = discover.infer_pattern(files, design.table, variable)
    return {
        "files": relative(pattern, study_file),
        "variable": variable or _variable(pattern),
        "table": relative(design.table.path, study_file),
        "missing": "zero",
    }


def _run_files(paths: list[Path], observation: Path | None) -> list[Path]:
    if not (files := [file for file in files_in(paths) if file != observation]):
        raise InputError(f"{paths[0]}: found no run files there. Give their folder, or a pattern with {{id}}.")
    return files


def _variable(pattern: str) -> str:
    """From the first few runs that can be read."""
    found = find_files(Path(), pattern) if has_id(pattern) else {"": [Path(pattern)]}
    faults = []
    for files in list(found.values())[:5]:
        try:
            return discover.infer_variable(files[0], "--variable")
        except InputError as error:
            faults.append(error)
    raise faults[0] if faults else nothing_matches(Path(), pattern)


def _observation(path: Path, like: str, given: Given) -> dict[str, Any]:
    variable = given.overrides.get("observation.variable")
    return {
        "file": relative(path, given.study_file),
        "variable": variable or discover.infer_variable(path, "--set observation.variable=NAME", like),
        "missing": "unknown",
        "error": "5%",
    }
