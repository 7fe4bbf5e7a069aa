"""The study's `[parameters]` and `[holdout]`, from the table."""

import math
from decimal import Decimal
from typing import Any

import numpy as np

from hpc_scdc.diagnostics.design import factorial_levels, is_even
from hpc_scdc.ensemble import discover
from hpc_scdc.ensemble.choices import as_toml, whole_levels
from hpc_scdc.ensemble.design import Design
from hpc_scdc.parameters.labels import listed
from hpc_scdc.workflow.drafting.draft import Draft


def add_parameters(draft: Draft, design: Design) -> None:
    draft.settings["parameters"] = ranges(design)
    draft.comments["parameters",] = "the prior: the table's ranges, rounded outwards"
    draft.comments |= {("parameters", name): doubt for name, doubt in _doubts(design).items()}
    draft.notes += [f"{name} is taken as a choice of {listed(labels)}" for name, labels in design.space.choices.items()]
    if uneven := _uneven(design):
        advice = "uniform, unlike the runs; if they were drawn from your prior, state it as `prior`"
        for name in uneven:
            draft.comments.setdefault(("parameters", name), advice)
        draft.notes.append(
            f"the runs are not spread evenly over {', '.join(uneven)}, but the draft's prior is uniform. That can "
            "move the forecast, so state the `prior` that you believe"
        )
    draft.notes += design.remarks
    if (block := discover.infer_block(design.table, design.space.choices)) > 1:
        draft.settings["holdout"] = {"block": block}
        draft.comments["holdout", "block"] = "runs in blocks of this many share values, so they stay together"


def ranges(design: Design) -> dict[str, dict[str, Any]]:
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


def _uneven(design: Design) -> list[str]:
    """The ranges that the runs fill less evenly than chance explains, and not just at a few levels."""
    columns = zip(design.space.parameters, design.space.to_unit(design.table.values).T, strict=True)
    return [p.name for p, own in columns if not (p.choices or len(factorial_levels(own)) or is_even(np.unique(own)))]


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
