"""Runs that share their parameters. A row of the ensemble is a parameter set, and its members are the table's rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hpc_scdc.io.ids import natural_order
from hpc_scdc.io.tables.table import Table
from hpc_scdc.study.controls import Setting

_FEWEST_REPEATS = 5  # Fewer sets are as likely the levels of a factorial design.
_MOSTLY = 0.75  # Of the runs of one label. Some of their partners may have failed.


@dataclass(frozen=True)
class Member:
    """One row of the parameter table."""

    id: str
    row: int | None
    """Its parameter set's row in the ensemble. None if no run of that set can be used."""
    setting: Setting = field(default_factory=dict)
    """Of the controls that are columns of the table."""


class UnderSetting(Protocol):
    @property
    def setting(self) -> Setting: ...

    @property
    def is_lesser(self) -> bool: ...

    @property
    def present(self) -> np.ndarray: ...


def parameter_sets(table: Table) -> list[list[int]]:
    """The table's rows by parameter set, all in natural id order. A repeat under one setting starts another set."""
    ordered = sorted(range(len(table.ids)), key=lambda row: natural_order(table.ids[row]))
    if not table.settings:
        return [[row] for row in ordered]
    sets: dict[tuple[object, int], list[int]] = {}
    repeats = Counter[object]()
    for row in ordered:
        values = tuple(table.values[row].tolist())
        repeats[run := (values, *sorted(table.settings[row].items()))] += 1
        sets.setdefault((values, repeats[run]), []).append(row)
    return list(sets.values())


def complete_rows(quantities: Sequence[UnderSetting], members: Sequence[Member]) -> np.ndarray:
    """(row,): which parameter sets have all that their runs should have given.

    A set ran under a setting if the table lists it so, or if it has any quantity under it. A quantity that is the
    same for several settings may come from any of their runs, and so is owed only by a set that ran under all.
    The lesser levels of a fidelity count only for a set that did not run at the best.
    """
    ran: dict[frozenset[tuple[str, str]], np.ndarray] = {}
    for each in quantities:
        labels = frozenset(each.setting.items())
        if labels not in ran:
            listed = [member.row for member in members if member.row is not None and labels <= member.setting.items()]
            ran[labels] = np.isin(np.arange(len(each.present)), listed)
        ran[labels] |= each.present
    lacks, at_best = np.zeros((2, len(quantities[0].present)), bool), np.zeros(len(quantities[0].present), bool)
    for each in quantities:
        owed = np.logical_and.reduce([rows for labels, rows in ran.items() if each.setting.items() <= labels])
        lacks[int(each.is_lesser)] |= owed & ~each.present
        at_best |= owed & (not each.is_lesser)
    return ~np.where(at_best, lacks[0], lacks[1])


def repeated_columns(table: Table, labels: Sequence[str]) -> list[str]:
    """The columns whose values come again, all together, under other `labels` (row,), as those of paired runs do.

    Any other column of numbers, such as a run's cost, would keep such runs apart.
    """
    values, kinds = table.values, np.unique(labels, return_inverse=True)[1]
    patterns = Counter[tuple[bool, ...]]()
    for column in values.T:
        _, first, groups = np.unique(column, return_index=True, return_inverse=True)
        alike = (values == values[first[groups]])[kinds != kinds[first[groups]]]
        patterns.update(map(tuple, alike[2 * alike.sum(axis=1) > len(table.names)].tolist()))
    if not patterns:
        return []
    shared = np.array(patterns.most_common(1)[0][0])
    sets = np.unique(values[:, shared], axis=0, return_inverse=True)[1].ravel()
    paired = np.bincount(np.unique(np.c_[sets, kinds], axis=0)[:, 0])[sets] > 1
    # In a Saltelli design, a few rows of each label differ in nothing else.
    if len(set(sets[paired])) < _FEWEST_REPEATS or not any(
        paired[kinds == each].mean() > _MOSTLY for each in set(kinds)
    ):
        return []
    return [name for name, same in zip(table.names, shared, strict=True) if same]
