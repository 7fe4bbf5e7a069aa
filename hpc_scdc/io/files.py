"""Find run files from a pattern such as `runs/{id}/out_*.nc`, and tell when files have changed."""

import glob
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.ids import id_key, listing, natural_order

_ID = re.compile(r"\{id(?::[^{}]*)?\}")
_LARGEST_HASHED = 512 * 2**20  # A second or two of hashing.


def has_id(pattern: str) -> bool:
    return bool(_ID.search(pattern))


def all_have_ids(patterns: Sequence[str]) -> bool:
    """Whether they name a file for each run, and not files that hold several."""
    if len({has_id(each) for each in patterns}) > 1:
        raise InputError(
            f"ensemble.files lists patterns with {{id}}, and {next(p for p in patterns if not has_id(p))} without. "
            "List only files of one run each, or only files of several."
        )
    return has_id(patterns[0])


def _pieces(pattern: str) -> list[str]:
    """Literal text and placeholders, by turns."""
    return re.split(r"(\{id\}|\*)", _ID.sub("{id}", pattern))


def as_expression(pattern: str) -> re.Pattern[str]:
    """Matches the paths of `pattern`, with the id as the group "id"."""
    placeholders = {"{id}": "(?P=id)", "*": "[^/]*?"}
    expression = "".join(placeholders.get(piece, re.escape(piece)) for piece in _pieces(pattern))
    # Before a *, the id would otherwise be only the first digit of its number.
    expression = expression.replace("(?P=id)[^/]*?", r"(?P=id)(?!(?<=\d)\d)[^/]*?")
    return re.compile(expression.replace("(?P=id)", "(?P<id>[^/]+?)", 1))


def find_files(folder: Path, pattern: str) -> dict[str, list[Path]]:
    """The files that match `pattern` under `folder`, by the `id_key` of the id in their path.

    Ids are read from the names that exist, and never put into a path, so no id can lead elsewhere.
    """
    pattern = str(Path(pattern).expanduser())
    wildcard = re.sub(r"\*+", "*", "*".join(map(glob.escape, _pieces(pattern)[::2])))
    expression = as_expression(pattern)
    found: dict[str, list[Path]] = {}
    # Path.glob takes no absolute pattern.
    for count, name in enumerate(glob.iglob(wildcard, root_dir=folder), start=1):  # noqa: PTH207
        limits.refuse_above(limits.RUNS, count, "run files or more", folder / pattern, "Use fewer.")
        if match := expression.fullmatch(name):
            found.setdefault(id_key(match["id"]), []).append(folder / name)
    return {key: sorted(found[key]) for key in sorted(found, key=natural_order)}


def find_all(folder: Path, patterns: Sequence[str]) -> dict[str, list[Path]]:
    """`find_files` for each of the `patterns`, of which each must match something."""
    found: dict[str, list[Path]] = {}
    for pattern in patterns:
        if not (own := find_files(folder, pattern)):
            raise nothing_matches(folder, pattern)
        for key, paths in own.items():
            found[key] = sorted({*found.get(key, ()), *paths})
    return found


def nothing_matches(folder: Path, pattern: str) -> InputError:
    whole = folder / Path(pattern).expanduser()
    nearest = next(parent for parent in whole.parents if parent.is_dir())
    names = sorted((entry.name for entry in nearest.glob("*")), key=natural_order)
    return InputError(
        f"{whole}: no file matches; {nearest} holds {listing(names, 4) or 'nothing'}. Mend "
        "ensemble.files, which is relative to the study file."
    )


def _members(path: Path) -> list[Path]:
    return sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


def stat_digest(paths: list[Path]) -> str:
    """Changes when one of these files or folders is written. It reads none of them."""
    digest = hashlib.sha256()
    for file in (file for path in paths for file in _members(path) if file.exists()):
        status = file.stat()
        # A run's folder may be what names it; a lone file's is the study's own, which may be renamed.
        folder = file.parent.name if len(paths) > 1 else ""
        digest.update(os.fsencode(f"{folder}/{file.name} {status.st_size} {status.st_mtime_ns}\n"))
    return digest.hexdigest()[:16]


def content_digest(path: Path) -> str:
    """A hash of a file's or folder's content; of its sizes and times where reading it would be slow."""
    if not path.exists():
        raise InputError(f"{path}: no such file. Paths in a study are relative to the study file.")
    files = _members(path)
    if sum(file.stat().st_size for file in files) > _LARGEST_HASHED:
        return stat_digest([path])
    digest = hashlib.sha256()
    for file in files:
        try:
            with file.open("rb") as content:
                digest.update(os.fsencode(file.relative_to(path)) + hashlib.file_digest(content, "sha256").digest())
        except OSError as error:
            raise InputError(f"{file}: cannot be read ({error.strerror}). Check its permissions.") from None
    return digest.hexdigest()[:16]
