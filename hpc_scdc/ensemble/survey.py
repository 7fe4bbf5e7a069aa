"""Sort a user's files into the parameter table, the runs' outputs and the observations."""

import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble import discover
from hpc_scdc.ensemble.snapshots import in_order
from hpc_scdc.errors import InputError
from hpc_scdc.io.contents import Item, contents, could_hold_parameters, sample
from hpc_scdc.io.files import find_files, has_id, nothing_matches
from hpc_scdc.io.gridded.decoding import ROUND_OFF, Extremes
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.table import Table

_NAMED_LIKE_PARAMETERS = re.compile(r"param|design|lhs|ppe", re.IGNORECASE)
_MOST_LONE_FILES = 50  # Beyond that they are runs whose names match no id, and opening them all would be slow.


@dataclass(frozen=True)
class Source:
    """One thing in a file, or in each file of a pattern with {id}."""

    files: str
    item: Item
    varies: bool = True
    """False if it is the same in the runs that were looked at."""
    negative: bool = False


@dataclass
class Survey:
    outputs: list[Source] = field(default_factory=list)
    observations: list[Source] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def parameter_tables(tables: Sequence[Path]) -> list[Path]:
    """Those of `tables` that could be the one; of several, the one that is named so."""
    shapes = {path: re.sub(r"\d+", "0", str(path)) for path in tables}
    counts, found = Counter(shapes.values()), []
    for path in (path for path in tables if counts[shapes[path]] < discover.FEWEST_RUN_FILES):
        with suppress(InputError):
            found += [path] * could_hold_parameters(path)
    named = [path for path in found if _NAMED_LIKE_PARAMETERS.search(path.name)]
    return named if len(named) == 1 else found


def survey(paths: Sequence[Path], table: Table, observed: Sequence[Path] = ()) -> Survey:
    """`paths` are files, and patterns with {id}. `observed` are known to be observations."""
    found = Survey()
    files = [path for path in dict.fromkeys(paths) if not has_id(str(path)) and path not in (table.path, *observed)]
    patterns, lone = discover.sort_into_patterns(files, table)
    for pattern in dict.fromkeys([*(str(path) for path in paths if has_id(str(path))), *patterns]):
        _add_runs(found, pattern, table)
    if len(lone) > _MOST_LONE_FILES:
        names = listing([os.path.relpath(path) for path in lone], 3)
        found.remarks.append(f"{names} are passed over, as their names match no run ids of {table.path.name}")
        lone = []
    for path in (*observed, *lone):
        try:
            items = contents(path, table)
        except InputError as error:
            if path in observed:
                raise
            found.remarks.append(f"passed over: {error}")
            continue
        for item in items:
            is_output = item.of_all_runs and path not in observed
            (found.outputs if is_output else found.observations).append(Source(str(path), item))
    return found


def _add_runs(found: Survey, pattern: str, table: Table) -> None:
    """From the first of a few runs that can be read."""
    if not (files := [in_order(paths)[-1] for paths in find_files(Path(), pattern).values()]):
        raise nothing_matches(Path(), pattern)
    some, faults = list(dict.fromkeys([files[0], files[len(files) // 2], files[-1]])), []
    for path in some:
        try:
            found.outputs += [_compared(pattern, item, some) for item in contents(path, table) if item.kind != "points"]
            return
        except InputError as error:
            faults.append(error)
    found.remarks.append(f"passed over: {faults[0]}")


def _compared(pattern: str, item: Item, files: list[Path]) -> Source:
    samples = []
    for path in files:
        with suppress(InputError):
            samples += [values] if (values := sample(path, item)) is not None else []
    same = len(samples) > 1 and all(np.array_equal(samples[0], other, equal_nan=True) for other in samples[1:])
    return Source(pattern, item, not same, item.kind == "map" and is_negative(samples))


def is_negative(maps: Collection[np.ndarray]) -> bool:
    """Whether any of these runs' maps goes further below zero than one that is not signed may."""
    seen = [Extremes() for _ in maps]
    for extremes, values in zip(seen, maps, strict=True):
        extremes.update(values)
    floor = -ROUND_OFF * max([0.0, *(each.highest for each in seen)])
    return any(each.really_negative and each.lowest < floor for each in seen)
