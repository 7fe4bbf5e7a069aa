"""Guesses for a first study file: which files are the runs, and which variable is the field."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, filterfalse, islice, pairwise
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.snapshots import last_snapshots, with_any_step
from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.compressed import plain_name
from hpc_scdc.io.files import as_expression
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.ids import id_key, listing, names_of_files, natural_order, plain_decimals, respelt
from hpc_scdc.io.tables.table import Table

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_MAP_SUFFIXES = (
    *(".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5"),
    *(".npy", ".npz", ".tif", ".tiff", ".zarr", ".mat", ".asc"),
)
_THICKNESS = ("thk", "lithk", "thickness", "ice_thickness", "land_ice_thickness", "hi", "h_ice", "h", "thck")
FEWEST_RUN_FILES = 8  # Fewer, such as rcp26, rcp45 and rcp85, may end in run ids by chance.
_MOST_PATTERNS = 200  # Files tried as the first of a pattern. Each try goes through all the others.
_DEEPEST = 4  # Folders: deeper than run folders are nested, yet no walk of a whole disk.


def files_under(folder: Path, tables: bool = False) -> list[Path]:
    """The gridded files, and perhaps the tables, under `folder`, but for what this package wrote there."""

    def walk(parent: Path, depth: int) -> Iterator[Path]:
        for path in parent.glob("[!.~]*"):
            if plain_name(path).suffix.lower() in _MAP_SUFFIXES + TABLE_SUFFIXES * tables:
                yield path
            elif depth < _DEEPEST and path.is_dir() and not (path / "steps" / "ingest.json").exists():
                yield from walk(path, depth + 1)

    return sorted(islice(walk(folder, 1), 5 * limits.RUNS), key=lambda path: natural_order(str(path)))


def infer_pattern(files: Sequence[Path], table: Table, variable: str | None) -> str:
    """The value for `ensemble.files` that joins most rows of `table` to one of `files` each."""
    if len(last := last_snapshots(files)) < len(files):
        return with_any_step(infer_pattern(last, table, variable))
    if len(files) == 1 and len(table.ids) > 1:
        return str(files[0])
    root = Path(os.path.commonpath([file.parent for file in files]))
    names = [str(file.relative_to(root)) for file in files]
    keys = _keys(table, files)
    sample = dict.fromkeys([*names[:6], *names[:: max(len(names) // 12, 1)]])
    candidates = dict.fromkeys(pattern for name in sample for pattern in _patterns(name, keys))
    joined = {pattern: _joined(pattern, names, keys) for pattern in candidates}
    most = max(map(len, joined.values()), default=0)
    if most < min(2, len(keys)):
        raise InputError(
            f"{root}: no part of the files' names ({listing(names, 3)}) matches the ids in {table.path} "
            f"({listing(table.ids, 3)}). Give a pattern such as 'runs/run_{{id}}.nc', or the one file "
            "that holds all runs."
        )
    # Of patterns that join the same files to the same rows, the most literal.
    best: dict[frozenset[tuple[str, str]], str] = {}
    for pattern in sorted(candidates, key=lambda pattern: (pattern.count("*"), -pattern.count("{id}"))):
        if len(joined[pattern]) == most:
            best.setdefault(frozenset(joined[pattern].items()), pattern)
    fitting = [p for p in best.values() if len(best) == 1 or _has_field(root / min(joined[p].values()), variable)]
    if len(fitting) != 1:
        raise InputError(
            f"{root}: the runs could be any of {listing(fitting or list(best.values()), 6)}. "
            "Give one of these patterns, in quotes."
        )
    return str(root / fitting[0])


def sort_into_patterns(files: Sequence[Path], table: Table) -> tuple[list[str], list[Path]]:
    """The patterns with {id} that join `files` to the rows of `table`, and the files that are in none."""
    if len(last := last_snapshots(files)) < len(files):
        found, lone = sort_into_patterns(last, table)
        return list(map(with_any_step, found)), lone
    if not files:
        return [], []
    root = Path(os.path.commonpath([file.parent for file in files]))
    names, keys = [str(file.relative_to(root)) for file in files], _keys(table, files)
    enough, patterns, left = max(2, min(FEWEST_RUN_FILES, len(keys) // 2)), [], dict.fromkeys(names)
    for name in islice((name for name in names if name in left), _MOST_PATTERNS):
        joined = {pattern: len(_joined(pattern, list(left), keys)) for pattern in _patterns(name, keys)}
        best = max(joined, key=lambda each: (joined[each], -each.count("*"), each.count("{id}")), default="")
        if best and joined[best] >= enough:
            patterns.append(str(root / best))
            left = dict.fromkeys(filterfalse(as_expression(best).fullmatch, left))
    return patterns, [root / name for name in left]


def _keys(table: Table, files: Sequence[Path]) -> set[str]:
    """The table's ids, as the files' names spell them."""
    names = "\n".join(id_key(file) for file in files[:: max(len(files) // _MOST_PATTERNS, 1)])
    own = set(map(id_key, table.ids))
    if any("." in key for key in own):
        plain = set(map(plain_decimals, own))
        decimals = {each for file in files for each in re.findall(r"\d+[.p]\d+", str(file))}
        if 2 * len(spelt := {id_key(each) for each in decimals if id_key(plain_decimals(each)) in plain}) > len(files):
            return spelt
    if sum(key in names for key in own) >= min(2, len(own)):
        return own
    return set(respelt(table.ids, set[str]().union(*names_of_files(files))))


def _patterns(name: str, keys: set[str]) -> Iterator[str]:
    """`name` with {id} for each part of it that is an id; also with * for its other numbers."""
    cuts = [0, *(token.end() for token in re.finditer(r"\d+|[^\W\d_]+|.", name))]
    for start, end in combinations(cuts, 2):
        if id_key(part := name[start:end]) in keys and not re.fullmatch(r"\d+[.,]0*|.*/.*", part):
            yield f"{name[:start]}{{id}}{name[end:]}"
            yield re.sub(rf"(?<!\d){re.escape(part)}(?!\d)", "{id}", name)
            stem, suffix = name[end:].rpartition(".")[::2]
            before, after = (re.sub(r"\d+(\.\d+)?", "*", text) for text in (name[:start], stem))
            yield f"{before}{{id}}{after}.{suffix}"


def _joined(pattern: str, names: list[str], keys: set[str]) -> dict[str, str]:
    """The file of each id that has exactly one."""
    if "{id}" not in pattern:
        return {}
    matches = [(id_key(match["id"]), match[0]) for match in map(as_expression(pattern).fullmatch, names) if match]
    counts = Counter(key for key, _ in matches)
    return {key: name for key, name in matches if key in keys and counts[key] == 1}


def _has_field(path: Path, variable: str | None) -> bool:
    try:
        with open_container(path) as container:
            return bool(container.find(variable, "") if variable else container.maps())
    except InputError:
        return False


def infer_variable(path: Path, option: str, like: str | None = None) -> str:
    """The variable named `like`, or the only map, or the ice thickness. `option` overrules the guess."""
    with open_container(path) as container:
        maps = container.maps()
        leaves = {name: name.rpartition("/")[2].lower() for name in maps}
        guesses = [
            [name for name in maps if like and leaves[name] == like.rpartition("/")[2].lower()],
            [name for name in maps if not re.fullmatch(r"(lat|lon|[xy]$).*|.*(bnds|bounds|err(or)?)", leaves[name])],
        ]
        if like is None or like.rpartition("/")[2].lower() in _THICKNESS:
            guesses += [
                [name for name in maps if container.variables[name].text("standard_name") == "land_ice_thickness"],
                [name for name in maps if leaves[name] in _THICKNESS],
            ]
    for guess in guesses:
        if len(guess) == 1:
            return guess[0]
    raise InputError(f"{path}: name the field with {option}. Its maps are: {listing(maps, 30) or '(none)'}.")


def same_field(first: str, second: str) -> bool:
    """Whether two variables have one name, or both name the ice thickness."""
    leaves = {name.rpartition("/")[2].casefold() for name in (first, second)}
    return len(leaves) == 1 or leaves <= set(_THICKNESS)


def beyond_a_factorial(table: Table) -> list[str]:
    """If the leading columns hold every combination of their levels just once, the others: no design has more."""
    combined = 1
    for count, column in enumerate(table.values.T, start=1):
        combined *= len(np.unique(column))
        if count > 1 and combined == len(table.ids) == len(np.unique(table.values[:, :count], axis=0)):
            return table.names[count:]
    return []


def infer_block(table: Table, choices: Collection[str] = ()) -> int:
    """The length of the blocks of a Saltelli design, within which neighbours share values; else 1."""
    if not all(run_id.isdecimal() for run_id in table.ids) or all(name in choices for name in table.names):
        return 1
    order = np.argsort([int(run_id) for run_id in table.ids])
    # Neighbours share a label by chance.
    values = table.values[order][:, [name not in choices for name in table.names]]
    starts = [0, *(np.flatnonzero(~(values[1:] == values[:-1]).any(axis=1)) + 1).tolist(), len(values)]
    lengths = {end - start for start, end in pairwise(starts)}
    return lengths.pop() if len(lengths) == 1 and len(starts) > 5 and table.ids[order[0]] == "0" else 1
