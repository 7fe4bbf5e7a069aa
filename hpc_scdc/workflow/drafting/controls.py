"""The study's `[controls]`: scenarios and fidelities that the table's columns or the files' names show."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_scdc.ensemble.choices import whole_levels
from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.members import repeated_columns
from hpc_scdc.ensemble.survey import Source
from hpc_scdc.io.files import has_id
from hpc_scdc.io.ids import listing, natural_order
from hpc_scdc.io.tables.table import Table
from hpc_scdc.parameters.labels import label_text
from hpc_scdc.study.load import key_parts
from hpc_scdc.workflow.drafting.draft import Draft, Given, Place
from hpc_scdc.workflow.drafting.naming import allowed

_MESHES = ("coarse", "medium", "fine")
# Only these count in a file's name, where any other word may as well tell two quantities apart.
_LABELS = {
    "scenario": re.compile(r"(?<![a-z])((rcp|ssp)[_-]?\d(-?\d[.p]?\d|[.p]?\d)|ctrl|control)(?![a-z\d])", re.IGNORECASE),
    "mesh": re.compile(rf"(?<![a-z\d])({'|'.join(_MESHES)}|\d+km)(?![a-z])", re.IGNORECASE),
}
_NAMED_LIKE_CONTROL = re.compile(r"scenario|rcp|ssp|experiment|mesh|resolution|fidelity", re.IGNORECASE)
_NAMED_LIKE_COST = re.compile(r"cpu|cost|hours|wall|run_?time", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    """What the table shows."""

    controls: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The keys of each, by name."""
    unpaired: list[str] = field(default_factory=list)
    """The columns of numbers that differ between the runs of one parameter set, and so are no parameters."""

    @property
    def labels(self) -> dict[str, list[str]]:
        return {name: keys["choices"] for name, keys in self.controls.items()}

    @property
    def costs(self) -> list[str]:
        return list(filter(_NAMED_LIKE_COST.search, self.unpaired))


def control_columns(design: Design, given: Given) -> Columns:
    """The columns of labels along which rows repeat their parameters, or that hold scenarios by their names.

    `design` has every column that looks like a choice as one. What `--set` calls a parameter or a control stays so.
    """
    table, choices = design.table, design.space.choices
    parameters, stated = ({key_parts(k)[1] for k in given.overrides_in(each)} for each in ("parameters", "controls"))
    labels = {}
    for name, column in zip(table.names, table.values.T, strict=True):
        named = name in stated or _NAMED_LIKE_CONTROL.fullmatch(name)
        if name in choices and (named or all(isinstance(label, str) for label in choices[name])):
            labels[name] = np.array([label_text(choices[name][int(index)]) for index in column])
        elif named and whole_levels(column):
            labels[name] = column.astype(int).astype(str)
    kept = [place for place, name in enumerate(table.names) if name not in labels]
    numbers = replace(table, names=[table.names[place] for place in kept], values=table.values[:, kept])
    controls, unpaired = dict[str, dict[str, Any]](), dict[str, None]()
    for name, own in labels.items():
        repeated, distinct = repeated_columns(numbers, own.tolist()), sorted(set(own.tolist()), key=natural_order)
        paired = bool(repeated) and (bool(_NAMED_LIKE_CONTROL.fullmatch(name)) or _is_sampled(numbers, repeated))
        scenarios = name.casefold() == "scenario" or all(map(_LABELS["scenario"].fullmatch, distinct))
        if (
            name in parameters
            or not (paired or scenarios or name in stated)
            or not allowed([f"q {each}" for each in distinct])
        ):
            continue
        controls[name] = _keys(distinct)
        others = [each for each in numbers.names if each not in repeated] if paired else []
        unpaired |= dict.fromkeys(others)
        if not scenarios and (cost := next(filter(_NAMED_LIKE_COST.search, others), None)):
            usual = [np.median(table.values[own == label, table.names.index(cost)]) for label in distinct]
            if max(usual) > 2 * min(usual) > 0:
                best = distinct[int(np.argmax(usual))]
                controls[name] |= {"best": best, "cost": [float(f"{each:.3g}") for each in usual]}
    return Columns(controls, list(unpaired))


def _is_sampled(table: Table, names: list[str]) -> bool:
    """Whether these columns are no factorial design, along every factor of which the others repeat."""
    values = table.values[:, [table.names.index(name) for name in names]]
    return len(names) > 1 and 2 * max(len(np.unique(each)) for each in values.T) > len(np.unique(values, axis=0))


def _keys(labels: list[str]) -> dict[str, Any]:
    """Meshes have the finest as their `best`."""
    if not all(map(_LABELS["mesh"].fullmatch, labels)):
        return {"choices": labels}

    def coarseness(label: str) -> int:
        return -_MESHES.index(label.lower()) if label.lower() in _MESHES else int(label[:-2])

    return {"choices": labels, "best": min(labels, key=coarseness)}


def _families(paths: Iterable[str], name: str) -> dict[str, dict[str, str]]:
    """Paths that differ in just a label of the control `name`: by their pattern, and then by that label."""
    found: dict[str, dict[str, str]] = {}
    for path in paths:
        for label in {match[0] for match in _LABELS[name].finditer(path)}:
            found.setdefault(_LABELS[name].sub(_placing(label, name), path), {})[label] = path
    return {pattern: own for pattern, own in found.items() if len(own) > 1}


def _placing(label: str, name: str) -> Callable[[re.Match[str]], str]:
    return lambda match: f"{{{name}}}" if match[0] == label else match[0]


def differ_in_labels(paths: Sequence[str]) -> list[str]:
    """The labels, if some of the `paths` differ in only a scenario or a mesh."""
    families = (own for name in _LABELS for own in _families(paths, name).values())
    return sorted(next(families, ()), key=natural_order)


def with_placeholders(outputs: list[Source], columns: Columns) -> tuple[list[Source], dict[str, dict[str, Any]]]:
    """The `outputs`, as one where their files differ in just a label; and the keys of the controls that stand there."""
    controls: dict[str, dict[str, Any]] = {}
    for name in _LABELS:
        families = [
            (item, pattern, own)
            for item in dict.fromkeys(each.item for each in outputs)
            for pattern, own in _families((each.files for each in outputs if each.item == item), name).items()
        ]
        labels = sorted(max((own.keys() for *_, own in families), key=len, default=()), key=natural_order)
        column = next((other for other, own in columns.labels.items() if own == labels), None)
        if not labels or (name in columns.controls and column is None):
            continue
        patterns: dict[object, str] = {}
        for item, pattern, own in (family for family in families if sorted(family[2]) == sorted(labels)):
            if column and has_id(pattern):  # The table says which run is of which label.
                pattern = pattern.replace(f"{{{name}}}", "*")
            elif column:
                pattern = pattern.replace(f"{{{name}}}", f"{{{column}}}")
            patterns |= {(item, path): pattern for path in own.values()}
        merged: dict[object, Source] = {}
        for each in outputs:
            files = patterns.get((each.item, each.files), each.files)
            first = merged.get((each.item, files), each)
            negative, varies = first.negative or each.negative, first.varies or each.varies
            merged[each.item, files] = replace(each, files=files, negative=negative, varies=varies)
        outputs = list(merged.values())
        controls |= {} if column else {name: _keys(labels)}
    return outputs, controls


def controls_of(keys: Mapping[str, Any], columns: Columns, in_names: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a quantity with these `keys` depends on."""
    return columns.controls | {name: own for name, own in in_names.items() if f"{{{name}}}" in keys.get("files", "")}


def add_controls(draft: Draft, columns: Columns, in_names: Mapping[str, Any], given: Given) -> None:
    """Write those that the draft's quantities depend on, and tell each observation which scenario it is of."""
    quantities = draft.settings.get("quantities", {})
    used = dict(columns.controls)
    for keys in quantities.values():
        used |= controls_of(keys, columns, in_names)
    if offered := {name: keys for name, keys in in_names.items() if name not in used}:
        draft.offers["controls",] = offered
    if not used:
        return
    # Before the quantities, and their offers.
    after = {key: draft.settings.pop(key) for key in ("quantities", "observation") if key in draft.settings}
    draft.settings |= {"controls": used} | after
    draft.comments["controls",] = "inputs of a run that are set, and not calibrated"
    for name, keys in used.items():
        kind = f"a fidelity whose best level is {keys['best']}" if "best" in keys else "a scenario"
        where = "a column of the table" if name in columns.controls else "in the files' names"
        draft.notes.append(f"{name}, {where}, is taken as {kind}: {listing(keys['choices'])}")
        draft.comments["controls", name] = (
            "forecasts are of the `best` level, and the others inform it; confirm"
            if "best" in keys
            else "each label gets a forecast; for cheap and dear models, add the `best`"
        ) + "; to calibrate it, move it to [parameters]" * (name in columns.controls)
    if columns.unpaired:
        draft.notes.append(f"{listing(columns.unpaired)}: no parameter, as it differs between runs that share the rest")
    places: dict[Place, dict[str, Any]] = {("quantities", name): keys for name, keys in quantities.items()}
    for place, keys in (places or {(): draft.settings}).items():
        own = controls_of(keys, columns, in_names)
        if not (under := {name: each["choices"][0] for name, each in own.items() if "best" not in each}):
            continue
        inner = (*place, "observation")
        if any(key_parts(key)[: len(inner)] == list(inner) for key in given.overrides):
            keys.setdefault("observation", {})
        for observation in (
            keys.get("observation"),
            draft.offers.get(inner),
            draft.offers.get(place, {}).get("observation"),
        ):
            if observation is not None:
                observation["under"] = dict(under)
        draft.comments[*inner, "under"] = "what reality had; confirm, unless all are alike where it is observed"
