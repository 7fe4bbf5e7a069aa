"""The paths that `scdc init` is given, and how the study spells them."""

import glob
import os
from pathlib import Path

from hpc_scdc.ensemble import discover
from hpc_scdc.errors import InputError
from hpc_scdc.io.compressed import plain_name
from hpc_scdc.io.files import find_files, has_id
from hpc_scdc.io.ids import listing, names_of_files
from hpc_scdc.io.tables.identity import Runs


def absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.expanduser().absolute()))


def relative(path: Path | str, study_file: Path) -> str:
    """Relative where the path is near the study, so that the two can move together."""
    relative = os.path.relpath(path, absolute(study_file).parent)
    works = absolute(study_file).parent.resolve() == absolute(study_file).parent or ".." not in relative
    return relative if works and not relative.startswith("../..") else str(path)


def nearby(paths: list[Path]) -> list[Path]:
    """The folder that holds `paths`, and the one above it."""
    common = Path(os.path.commonpath(paths))
    folder = next(path for path in (common, *common.parents) if path.is_dir() and path.suffix != ".zarr")
    return [folder, folder.parent]


def is_table_name(path: Path) -> bool:
    return plain_name(path).suffix.lower() in discover.TABLE_SUFFIXES


def tables_in(folder: Path) -> list[Path]:
    return sorted(filter(is_table_name, folder.glob("[!.~]*")))


def only_table(found: list[Path], folder: Path) -> Path:
    if len(found) != 1:
        seen = f"could be any of {listing([path.name for path in found], 6)}" if found else "was not found"
        raise InputError(f"{folder}: the parameter table {seen}. Name it with --table.")
    return found[0]


def run_names(paths: list[Path], tables: bool = False) -> Runs:
    """What the runs among `paths` could be called, the likeliest first."""
    files = files_in(paths, tables)
    found = [find_files(Path(), str(path)) for path in files if has_id(str(path))]
    named = [paths[0] for each in found for paths in each.values()] or files
    guessed = names_of_files(named)
    return [*map(set, found), *sorted(guessed, key=lambda keys: -sum(map(str.isdecimal, keys)))]


def files_in(paths: list[Path], tables: bool = False) -> list[Path]:
    """Folders and `*` are expanded, and patterns with {id} are kept."""
    files = []
    for path in paths:
        if has_id(str(path)):
            files.append(path)
        elif "*" in str(path):
            # Only * is a wildcard, since folders have brackets in their names. Path.glob would take hidden files.
            wildcard = "*".join(map(glob.escape, str(path).split("*")))
            files += sorted(map(Path, glob.glob(wildcard, recursive=True)))  # noqa: PTH207
        elif path.is_dir() and path.suffix != ".zarr":
            files += discover.files_under(path, tables)
        elif path.exists():
            files.append(path)
        else:
            raise InputError(f"{path}: no such file or folder. Check the path.")
    return files
