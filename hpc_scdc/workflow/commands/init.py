"""`scdc init`: look at a user's run files, table and observation, and write a first study file."""

import json
import math
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble import discover
from hpc_scdc.ensemble.choices import as_toml, whole_levels
from hpc_scdc.ensemble.design import Design, read_design
from hpc_scdc.ensemble.preview import preview
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import find_files, has_id, nothing_matches
from hpc_scdc.io.ids import listing
from hpc_scdc.parameters.labels import listed
from hpc_scdc.storage.atomic import write_bytes
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.steps.ingest import MapFiles, prepare

_HEAVY_TAIL = 50
"""A field whose largest values are this many times its median is better learnt on a log scale."""
_COMMENTS = {
    "output": "everything that the study makes goes here",
    "preset": '"quick" gives a first look in minutes',
    "ensemble.files": "{id}, if it is there, joins a file to its table row",
    "ensemble.missing": 'masked cells mean no ice; or "unknown"',
    "ensemble.transform": 'the scale to learn on: "none", or "log1p" for a field that spans decades',
    "holdout.block": "runs in blocks of this many share values, so they stay together",
    "observation.missing": 'masked cells are not observed; or "zero" for no ice',
    "observation.error": "a share of the value, a number in the field's units, or an error map's name",
}


def run(
    paths: Sequence[Path],
    study_file: Path,
    *,
    table: Path | None = None,
    observation: Path | None = None,
    variable: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> None:
    """`paths` are a folder, a pattern with {id}, run files, or one stacked file; and perhaps the table."""
    if study_file.exists():
        raise InputError(f"{study_file} exists already. Move it away, or choose another name with --study.")
    overrides = dict(overrides or {})
    paths = [_absolute(path) for path in paths or [Path()]]
    tables = [path for path in paths if path.suffix.lower() in discover.TABLE_SUFFIXES]
    paths = [path for path in paths if path not in tables] or [Path.cwd()]
    settings: dict[str, Any] = {"output": f"out/{study_file.stem}", "preset": "default"}
    given = {key: value for key, value in overrides.items() if key.startswith("ensemble.")}
    known = make_study(dict(settings), study_file, given)
    table = _absolute(table) if table else _only_table(tables, paths)
    design = read_design(table, known.runs, known.parameters, propose=True)
    observation = _absolute(observation) if observation else _observation_among(paths)
    settings["ensemble"] = _ensemble(paths, observation, design, variable or known.runs.variable, study_file)
    settings["parameters"] = _ranges(design)
    study = make_study(deepcopy(settings), study_file, given)
    (found,) = prepare(study)[1]
    assert isinstance(found, MapFiles)
    join, layout = found.join, found.layout
    skipping = study.runs.model_copy(update={"skip_bad_runs": True})
    seen = preview(join, replace(layout, settings=skipping))
    settings["ensemble"]["transform"] = _transform(np.stack(list(seen.fields.values())))
    if (block := discover.infer_block(design.table, design.space.choices)) > 1:
        settings["holdout"] = {"block": block}
    if observation is not None:
        settings["observation"] = _observation(observation, layout.variable, study_file, overrides)
    make_study(settings, study_file, overrides)  # Lays the overrides into the settings, and checks them.
    doubts = _doubts(design)
    _write(study_file, _as_toml(settings, _COMMENTS | {f"parameters.{name}": doubt for name, doubt in doubts.items()}))
    print(f"Found {len(join.runs)} runs of {layout.variable}, on {layout.grid.describe()}.")
    proposed = [f"{name} is taken as a choice of {listed(labels)}" for name, labels in design.space.choices.items()]
    for remark in (*proposed, *design.remarks, *join.remarks, *layout.remarks, *seen.verdict.remarks):
        print(f"Note: {remark}")
    print(f"Wrote {study_file}. Read it through, then run: scdc check {shlex.quote(str(study_file))}")


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.expanduser().absolute()))


def _relative(path: Path | str, study_file: Path) -> str:
    """Relative where the path is near the study, so that the two can move together."""
    relative = os.path.relpath(path, _absolute(study_file).parent)
    works = _absolute(study_file).parent.resolve() == _absolute(study_file).parent or ".." not in relative
    return relative if works and not relative.startswith("../..") else str(path)


def _nearby(paths: list[Path]) -> list[Path]:
    """The folder that holds `paths`, and the one above it."""
    common = Path(os.path.commonpath(paths))
    folder = next(path for path in (common, *common.parents) if path.is_dir() and path.suffix != ".zarr")
    return [folder, folder.parent]


def _only_table(given: list[Path], paths: list[Path]) -> Path:
    found = given
    for folder in _nearby(paths):
        found = found or sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() in discover.TABLE_SUFFIXES)
    if len(found) != 1:
        seen = f"could be any of {listing([path.name for path in found], 6)}" if found else "was not found"
        raise InputError(f"{_nearby(paths)[0]}: the parameter table {seen}. Name it with --table.")
    return found[0]


def _observation_among(paths: list[Path]) -> Path | None:
    """A lone file called obs... among the paths, or right inside a folder among them."""
    files = [file for path in paths for file in (path, *path.glob("*"))]
    found = [file for file in files if re.match(r"obs.*\.(nc|h5|np[yz]|tiff?|zarr)$", file.name, re.IGNORECASE)]
    return found[0] if len(found) == 1 else None


def _ensemble(
    paths: list[Path], observation: Path | None, design: Design, variable: str | None, study_file: Path
) -> dict[str, Any]:
    pattern = str(paths[0]) if has_id(str(paths[0])) else None
    pattern = pattern or discover.infer_pattern(_files(paths, observation), design.table, variable)
    return {
        "files": _relative(pattern, study_file),
        "variable": variable or _variable(pattern),
        "table": _relative(design.table.path, study_file),
        "missing": "zero",
    }


def _files(paths: list[Path], observation: Path | None) -> list[Path]:
    files = []
    for path in paths:
        if "*" in str(path):
            files += sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor))))
        elif path.is_dir() and path.suffix != ".zarr":
            files += discover.map_files(path)
        elif path.exists():
            files.append(path)
        else:
            raise InputError(f"{path}: no such file or folder. Check the path.")
    if not (files := [file for file in files if file != observation]):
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


def _transform(fields: np.ndarray) -> str:
    ice = fields[fields > 0]
    return "log1p" if ice.size and np.quantile(ice, 0.999) > _HEAVY_TAIL * max(np.median(ice), 1) else "none"


def _ranges(design: Design) -> dict[str, dict[str, Any]]:
    """The choices, and the ranges widened to three digits."""
    ranges: dict[str, dict[str, Any]] = {}
    for p in design.space.parameters:
        if p.choices:
            ranges[p.name] = {"choices": list(p.choices)}
            continue
        sizes = (p.min, p.max) if p.scale == "log" else (p.max - p.min,) * 2
        low, high = (Decimal(1).scaleb(math.floor(math.log10(size)) - 2) for size in sizes)
        bounds: dict[str, Any] = {
            "min": float(math.floor(Decimal(repr(p.min)) / low) * low),
            "max": float(math.ceil(Decimal(repr(p.max)) / high) * high),
        }
        # Zero is seldom a value that a model can take, if the design has kept clear of it.
        bounds = {key: value or getattr(p, key) for key, value in bounds.items()}
        ranges[p.name] = bounds | ({"scale": "log"} if p.scale == "log" else {})
    return ranges


def _doubts(design: Design) -> dict[str, str]:
    """A comment for each parameter whose kind the table does not settle."""
    doubts = {}
    for p, column in zip(design.space.parameters, design.table.values.T, strict=True):
        if p.choices and all(type(label) is int for label in p.choices):
            ends = f"{{ min = {p.choices[0]}, max = {p.choices[-1]} }}"
            doubts[p.name] = f"unordered; if values between these have a meaning, write {ends}"
        elif p.choices:
            doubts[p.name] = "unordered; remove it if it is no input of the model"
        elif levels := whole_levels(column):
            doubts[p.name] = f"continuous; if these are codes, write {as_toml(levels)}"
    return doubts


def _observation(path: Path, like: str, study_file: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    variable = overrides.get("observation.variable")
    return {
        "file": _relative(path, study_file),
        "variable": variable or discover.infer_variable(path, "--set observation.variable=NAME", like),
        "missing": "unknown",
        "error": "5%",
    }


def _as_toml(settings: dict[str, Any], comments: Mapping[str, str]) -> str:
    lines = ["# Written by `scdc init`. Paths are relative to this file."]
    sections = {name: keys for name, keys in settings.items() if isinstance(keys, dict)}
    lines += [_line(key, value, comments.get(key)) for key, value in settings.items() if key not in sections]
    for name, keys in sections.items():
        remark = "  # the prior: the table's ranges, rounded outwards" if name == "parameters" else ""
        lines += ["", f"[{name}]{remark}"]
        lines += [_line(key, value, comments.get(f"{name}.{key}")) for key, value in keys.items()]
    if "observation" not in sections:
        lines += ["", "# To calibrate, name the observed map:", "# [observation]", '# file = "observed.nc"']
    return "\n".join(lines) + "\n"


def _line(key: str, value: Any, comment: str | None = None) -> str:
    text = f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
    return f"{text:24}  # {comment}" if comment else text


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_line(key, part) for key, part in value.items()) + " }"
    return str(value) if isinstance(value, float | date) else json.dumps(value, ensure_ascii=False)


def _write(path: Path, text: str) -> None:
    try:
        write_bytes(path, text.encode())
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another --study.") from None
