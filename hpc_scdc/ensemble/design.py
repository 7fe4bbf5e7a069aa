"""The ensemble's design: the study's table of runs, and the space that its columns span."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.choices import left_out_remarks, proposed_choices, spelling_remarks
from hpc_scdc.ensemble.members import repeated_columns
from hpc_scdc.errors import InputError
from hpc_scdc.io.flags import is_customary, outermost, spelt
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.identity import Runs
from hpc_scdc.io.tables.table import Table, read_table
from hpc_scdc.parameters.labels import Label, listed
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.parameters import ParameterRange

_DECADES_FOR_LOG = 2  # Over a narrower span, the two scales hardly differ.
_DECADES_FOR_HINT = 3  # So wide a span is seldom meant to be uniform.


@dataclass(frozen=True)
class Design:
    table: Table
    space: ParameterSpace
    remarks: list[str]
    """What was decided for the user, in plain sentences."""


def read_design(
    paths: Path | Sequence[Path],
    settings: EnsembleSettings,
    stated: Mapping[str, ParameterRange],
    propose: bool = False,
    outputs: Collection[str] = (),
    runs: Runs = (),
    controls: Mapping[str, Sequence[str]] | None = None,
) -> Design:
    """`stated` is the study's `[parameters]`; if it is empty, the table's columns of numbers give the ranges.

    With `propose`, the columns that look like choices become choices too. `outputs` are columns that the runs gave.
    `controls` are the labels of each control, whose columns are never parameters.
    """
    paths, names = [paths] if isinstance(paths, Path) else paths, list(stated) or None
    space, path = ParameterSpace.of(stated), paths[0]
    choices = proposed_choices(read_tables(paths, settings, names, {}, runs, controls)) if propose else space.choices
    table = _without(read_tables(paths, settings, names, choices, runs, controls), outputs, bool(stated))
    aside = listing([f"{name} ({reason})" for name, reason in table.set_aside.items()], 40)
    if not table.names:
        raise InputError(
            f"{path}: no column holds varying numbers; set aside: {aside or 'none'}. Give each "
            "parameter a column, and each run a row; list a column of labels under [parameters], with its `choices`."
        )
    if stated:
        table.refuse_outside(space, "Widen its range under [parameters], or mend the row.")
    else:
        columns = zip(table.names, table.values.T, strict=True)
        space = ParameterSpace(
            tuple(Parameter.choice(n, choices[n]) if n in choices else _spanning(n, column) for n, column in columns)
        )
    remarks = [f"columns set aside: {aside}", *left_out_remarks(table)] if aside else []
    remarks += table.remarks + _pairing_remarks(table)
    if table.id_column is not None and table.id_column.casefold() != "id":
        named = f"'{table.id_column}'" if table.id_column else "without a name"
        remarks.append(f"the run ids are taken from the column {named}")
    for parameter, column in zip(space.parameters, table.values.T, strict=True):
        if parameter.choices:
            _refuse_unused_labels(path, parameter, column)
            remarks += spelling_remarks(parameter.name, parameter.choices)
        else:
            remarks += _scale_remarks(parameter, column, bool(stated)) + _flag_remarks(table, parameter.name, column)
    return Design(table, space, remarks)


def read_tables(
    paths: Sequence[Path],
    settings: EnsembleSettings,
    names: Sequence[str] | None,
    choices: Mapping[str, Sequence[Label]],
    runs: Runs,
    controls: Mapping[str, Sequence[str]] | None = None,
) -> Table:
    """The study's tables, end to end. The first one names the columns. Rows without ids are numbered on."""
    parts: list[Table] = []
    for path in paths:
        read = partial(read_table, path, choices=choices, decimal=settings.decimal, sheet=settings.sheet, runs=runs)
        read = partial(read, controls=controls)
        if not parts:
            part = read(names, id_column=settings.id_column, first_id=settings.first_id)
        elif (part := read(parts[0].names, id_column=settings.id_column)).id_column is None:
            if not (last := parts[-1].ids[-1]).isdecimal() or parts[-1].id_column is not None:
                raise InputError(f"{path} has no ids, and {parts[-1].path} has. Give it a column `id`.")
            part = read(parts[0].names, first_id=int(last) + 1)
        parts.append(part)
        if odd := {*(part.settings or [{}])[0]} ^ {*(parts[0].settings or [{}])[0]}:
            raise InputError(f"only one of {parts[0].path} and {path} has a column '{min(odd)}'. Add it to the other.")
    return Table.end_to_end(parts)


def _without(table: Table, outputs: Collection[str], stated: bool) -> Table:
    """A quantity's column is neither set aside nor, unless it is listed, a parameter."""
    folded = {name.strip().casefold() for name in outputs}
    kept = [place for place, name in enumerate(table.names) if stated or name.casefold() not in folded]
    aside = {name: reason for name, reason in table.set_aside.items() if name.casefold() not in folded}
    return replace(table, names=[table.names[place] for place in kept], values=table.values[:, kept], set_aside=aside)


def _pairing_remarks(table: Table) -> list[str]:
    repeated = repeated_columns(table, [" ".join(each.values()) for each in table.settings]) if table.settings else []
    if not repeated or not (others := [name for name in table.names if name not in repeated]):
        return []
    return [
        f"Caution: rows under different settings share all parameters but {listing(others)}. Unless that is a "
        "parameter, list only the others under [parameters], so that these runs are paired"
    ]


def _refuse_unused_labels(path: Path, parameter: Parameter, column: np.ndarray) -> None:
    if unused := [label for index, label in enumerate(parameter.choices) if index not in column]:
        raise InputError(
            f"{path}: no row has {parameter.name} = {listed(unused)}, so the emulator could only guess there. "
            "Remove that from its `choices`, or add runs."
        )


def _flag_remarks(table: Table, name: str, column: np.ndarray) -> list[str]:
    """Powers of ten are usual levels of a parameter, so only the other flags count."""
    flags = [value for value, _, _ in outermost(column).apart() if is_customary(value) and np.log10(abs(value)) % 1]
    return [
        f"Caution: {name} = {spelt(flag)} in line {table.lines[int(np.argmax(column == flag))]} looks like a mark for "
        "a missing value; if it is, remove the rows that have it"
        for flag in flags
    ]


def _decades(column: np.ndarray) -> float:
    return float(np.ptp(np.log10(column))) if column.min() > 0 else 0.0


def _spanning(name: str, column: np.ndarray) -> Parameter:
    """Uniform over the column's range, on the scale on which its values lie more evenly."""
    low, high = float(column.min()), float(column.max())
    linear, log = Parameter(name, low, high), Parameter(name, low, high, "log")
    if _decades(column) < _DECADES_FOR_LOG:
        return linear
    return min(linear, log, key=lambda parameter: abs(parameter.to_unit(column).mean() - 0.5))


def _scale_remarks(parameter: Parameter, column: np.ndarray, stated: bool) -> list[str]:
    if not np.ptp(column):
        return [f"{parameter.name} is the same in every run, so nothing can be learnt of it"]
    spans = f"{parameter.name} spans {_decades(column):.1f} decades"
    if parameter.scale == "log":
        return [] if stated else [f"{spans}, so its prior is log-uniform; [parameters] can change that"]
    if _spanning(parameter.name, column).scale == "log":
        return [f'{spans} and was sampled evenly in the logarithm: consider scale = "log"']
    if _decades(column) >= _DECADES_FOR_HINT and not stated:
        return [f'{spans} but was sampled evenly, so its prior is uniform; scale = "log" changes that']
    return []
