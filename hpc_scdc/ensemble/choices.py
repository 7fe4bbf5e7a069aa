"""The columns of a table that look like unordered choices: proposed by `scdc init`, and named when left out."""

import json
import unicodedata
from collections import Counter

import numpy as np

from hpc_scdc.io.tables.table import Table
from hpc_scdc.parameters.labels import Label, listed

# With more, a column of whole numbers is more likely a rounded quantity than a list of models.
_MOST_LEVELS = 10


def proposed_choices(table: Table) -> dict[str, tuple[Label, ...]]:
    """The columns of labels, and those that count through a few whole numbers as the codes of models do."""
    counted: dict[str, tuple[Label, ...]] = {
        name: levels
        for name, column in zip(table.names, table.values.T, strict=True)
        if (levels := whole_levels(column)) and levels[-1] - levels[0] == len(levels) - 1
    }
    return table.labelled | counted


def whole_levels(column: np.ndarray) -> tuple[int, ...]:
    """The values of a column that repeats a few whole numbers; else none."""
    levels = np.unique(column)
    few = len(levels) <= min(_MOST_LEVELS, len(column) / 2)
    return tuple(map(int, levels)) if few and (levels == levels.round()).all() else ()


def as_toml(labels: tuple[Label, ...]) -> str:
    return f"{{ choices = {json.dumps(labels, ensure_ascii=False)} }}"


def left_out_remarks(table: Table) -> list[str]:
    """One for every column of text or labels that is no parameter: if it mattered to the runs, it is now noise."""
    remarks = []
    for name, reason in table.set_aside.items():
        if name in table.labelled:
            entry = f"{json.dumps(name, ensure_ascii=False)} = {as_toml(table.labelled[name])}"
            remarks.append(
                f"the column '{name}' is left out, so any effect that it has counts as noise. To calibrate it, "
                f"list it with the others under [parameters]: {entry}"
            )
        elif reason in ("text", "boolean"):
            remarks.append(
                f"the {reason} column '{name}' is left out. If it is a parameter, give every row a label, and "
                "list them as its `choices` under [parameters]"
            )
    return remarks


def spelling_remarks(name: str, labels: tuple[Label, ...]) -> list[str]:
    plain = [unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".") for label in labels]
    counts = Counter(plain)
    if alike := [label for label, own in zip(labels, plain, strict=True) if counts[own] > 1]:
        ways = "letter case" if len({str(each).casefold() for each in labels}) == len(counts) else "their typing"
        return [f"{name} has labels that differ only in {ways} ({listed(alike)}); if they are one, list just one"]
    return []
