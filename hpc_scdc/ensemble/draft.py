"""The ensemble that is about to be stored: what was read of the table's rows, gathered by parameter set."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.assembly import assemble
from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.members import Member, parameter_sets
from hpc_scdc.ensemble.store import Ensemble, Stored, encode_chunk
from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import Table
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.study.quantities import Stated


@dataclass(frozen=True)
class Read:
    """One quantity under one setting, of the runs that have it."""

    stated: Stated
    quantity: AnyQuantity
    rows: dict[int, Any]
    """By the table's row: a map's chunks or the files that hold them, or the values of a series."""
    notes: dict[str, Any] = field(default_factory=dict)

    def source(self, members: list[int], table: Table) -> int | None:
        """Of the table's rows of one parameter set, the one that has it."""
        found = [row for row in members if row in self.rows]
        for row in found[1:]:
            one, other = table.settings[found[0]], table.settings[row]
            if name := next((n for n in one if one[n] != other[n] and n not in self.stated.same_under), None):
                raise InputError(
                    f"{self.stated.key}: the runs {table.ids[found[0]]} and {table.ids[row]} differ only in {name}, "
                    f"and its `files` have no {{{name}}}, as another quantity's have. As {table.path.name} has that "
                    "column, the placeholder is not needed: write * in its place, or list the files."
                )
        return found[0] if found else None

    def chunks(self, rows: list[int | None]) -> Iterator[bytes | Path]:
        shape = self.quantity.shape
        if isinstance(self.quantity, Map):
            blank = [encode_chunk(np.full(shape[-2:], np.nan))] * math.prod(shape[:-2])
            yield from (chunk for row in rows for chunk in (blank if row is None else self.rows[row]))
        else:
            values = [np.full(shape, np.nan) if row is None else self.rows[row] for row in rows]
            yield encode_chunk(np.stack(values), self.quantity.dtype)


def write_ensemble(path: Path, design: Design, read: Sequence[Read]) -> Ensemble:
    draft, sources = _draft(path, design, read)
    return assemble(draft, {each.quantity.name: each.chunks(rows) for each, rows in zip(read, sources, strict=True)})


def outline(design: Design, quantities: Sequence[Stated], rows: Sequence[Sequence[int]]) -> Ensemble:
    """The ensemble, without values, in which each quantity has these of the table's `rows`: enough to split it."""
    pairs = zip(quantities, rows, strict=True)
    return _draft(Path(), design, [Read(s, Series(s.name, "", None), dict.fromkeys(own)) for s, own in pairs])[0]


def _draft(path: Path, design: Design, read: Sequence[Read]) -> tuple[Ensemble, list[list[int | None]]]:
    """The ensemble of the parameter sets that have any quantity; and by quantity, the table's row for each set."""
    table, given = design.table, set[int]().union(*(each.rows for each in read))
    sets = parameter_sets(table)
    used, absent = ([each for each in sets if given.isdisjoint(each) == lacking] for lacking in (False, True))
    sources = [[each.source(members, table) for members in used] for each in read]
    arrays = {}
    for each, rows in zip(read, sources, strict=True):
        present, stated = np.array([row is not None for row in rows]), each.stated
        stored = Stored(path, each.quantity, present, dict(each.notes), "", stated.setting, stated.is_lesser)
        arrays[each.quantity.name] = stored
    members = [
        Member(table.ids[row], place if place < len(used) else None, table.settings[row])
        for place, own in enumerate([*used, *absent] if table.settings else ())
        for row in own
    ]
    first, first_absent = ([each[0] for each in part] for part in (used, absent))
    ids, values = [table.ids[row] for row in first], table.values
    ensemble = Ensemble(path, ids, values[first], design.space, arrays, values[first_absent], merged=members)
    ensemble.first.notes.update(
        absent_ids=[table.ids[row] for row in first_absent],
        columns_set_aside=table.set_aside,
        **({"labels_set_aside": list(table.labelled)} if table.labelled else {}),
    )
    return ensemble, sources
