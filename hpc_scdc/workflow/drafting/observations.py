"""Which quantity an observed map, series or set of points belongs to, and its keys."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hpc_scdc.ensemble.discover import same_field
from hpc_scdc.ensemble.survey import Source
from hpc_scdc.io.equivalents import equivalence
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.headers import split_title
from hpc_scdc.io.uncertainty import error_labels
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.workflow.drafting.draft import Draft, Given, toml_key
from hpc_scdc.workflow.drafting.one_map import OBSERVATION_COMMENTS
from hpc_scdc.workflow.drafting.paths import relative

_ERROR = re.compile(r"uncert|sigma|(^|[\W_])err|err(or)?s?$|(^|[\W_])(sd|std|stdev|unc)($|[\W_])", re.IGNORECASE)
_OBSERVES = {"map": "map", "points": "map", "series": "series"}
_COMMENTS = {
    "cumulative": "both sides count from the first reading, and errors add up; confirm",
    "error": "a share of the value, a number in its units, or the name of a column",
}


def add_observations(
    draft: Draft, quantities: Mapping[str, Source], observed: list[Source], stated: Mapping[str, Path], given: Given
) -> None:
    """`stated` are the files that the user gave to quantities. What is not certain is only offered."""
    values = [each for each in observed if not _is_error(each)]
    free = [each for each in values if Path(each.files) not in stated.values()]
    fitting = {
        name: [each for each in values if Path(each.files) == stated[name] and _same_kind(own, each)]
        if name in stated
        else [each for each in free if _same_kind(own, each) and _convertible(own, each)]
        or [each for each in free if _same_kind(own, each) and equivalence(each.item.units, own.item.units)]
        for name, own in quantities.items()
    }
    matched = _matched(quantities, fitting)
    used = {source.files for source, _ in matched.values()} | set(map(str, stated.values()))
    for name, own in quantities.items():
        left = [each for each in fitting[name] if each.files not in used]
        if name in matched:
            _add(draft, name, *matched[name], observed, given)
        elif name not in stated:
            _offer(draft, name, own, left, observed, given)
    for file in dict.fromkeys(each.files for each in observed if each.files not in used):
        draft.notes.append(
            f"it is not clear which quantity {Path(file).name} observes, so it is not used. Finish an `observation` in "
            f"the study, or start again with --set quantities.NAME.observation.file={relative(file, given.study_file)}"
        )
    if not matched and not stated:
        draft.notes.append("to calibrate, give a quantity its `observation`: the study has the lines as comments")


def _name(source: Source) -> str:
    return split_title(source.item.variable or "")[0]


def _is_error(source: Source) -> bool:
    return bool(_ERROR.search(_name(source)) or _ERROR.search(source.item.description))


def _same_kind(quantity: Source, observed: Source) -> bool:
    return _OBSERVES.get(observed.item.kind) == quantity.item.kind


def _convertible(first: Source, second: Source) -> bool:
    return conversion_factor(second.item.units, first.item.units) is not None


def _fits_as_error(values: Source, errors: Source) -> bool:
    units = error_labels(_name(errors), errors.item.units, "", "", None).units
    return units == "%" or conversion_factor(units, values.item.units) is not None


def _matched(quantities: Mapping[str, Source], fitting: Mapping[str, list[Source]]) -> dict[str, tuple[Source, str]]:
    """By the strongest evidence first. A pair counts only if neither side has another by the same evidence."""

    def by_name(name: str, observed: Source) -> bool:
        return any(same_field(own, _name(observed)) for own in (name, _name(quantities[name])) if own)

    def by_units(name: str, observed: Source) -> bool:
        own = quantities[name]
        return are_stated(own.item.units) and are_stated(observed.item.units) and _convertible(own, observed)

    def by_kind(name: str, _: Source) -> bool:
        return len(fitting[name]) == 1

    tests: dict[str, Callable[[str, Source], bool]] = {"name": by_name, "units": by_units, "kind": by_kind}
    matched: dict[str, tuple[Source, str]] = {}
    for evidence, test in tests.items():
        # Once a file is known to observe some quantity, weaker evidence is not enough for its other columns.
        spent = {source.files for source, _ in matched.values()}
        pairs = [
            (name, each)
            for name in quantities
            for each in fitting[name]
            if name not in matched and each.files not in spent and test(name, each)
        ]
        for name, each in pairs:
            if sum(other == name or source == each for other, source in pairs) == 1:
                matched[name] = each, evidence
    return matched


def _keys(source: Source, observed: list[Source], given: Given) -> dict[str, Any]:
    keys: dict[str, Any] = {"file": relative(source.files, given.study_file), "variable": source.item.variable}
    keys["sheet"] = source.item.sheet
    beside = [each for each in observed if each.files == source.files and each.item.kind == source.item.kind]
    beside = [each for each in beside if each.item.sheet == source.item.sheet]
    errors = [each for each in beside if _is_error(each) and _fits_as_error(source, each)]
    rivals = [each for each in beside if not _is_error(each) and _convertible(source, each)]
    if len(errors) > 1 or len(rivals) > 1:
        errors = [each for each in errors if _name(source).casefold() in _name(each).casefold()]
    keys["error"] = errors[0].item.variable if len(errors) == 1 else "5%"
    if source.item.kind == "series" and "cumul" in _name(source).casefold():
        keys["cumulative"] = True
    return {key: value for key, value in keys.items() if value is not None}


def _add(draft: Draft, name: str, source: Source, evidence: str, observed: list[Source], given: Given) -> None:
    place, keys = ("quantities", name, "observation"), _keys(source, observed, given)
    draft.settings["quantities"][name]["observation"] = keys
    draft.comments[place] = f"matched by its {evidence}; confirm"
    draft.comments |= {(*place, key): comment for key, comment in _COMMENTS.items()}
    if source.item.kind == "series":
        draft.offers[place] = {"cumulative": True}
        draft.comments[*place, "file"] = "all its times that the runs cover count; or add period = [first, last]"
    elif source.item.kind == "map":
        keys["missing"] = "unknown"
        draft.comments |= {(*place, key): comment for key, comment in OBSERVATION_COMMENTS.items()}
    error = "a guessed error of 5%" if keys["error"] == "5%" else f"the error '{keys['error']}'"
    draft.notes.append(
        f"'{source.item.variable}' of {Path(source.files).name} is taken, by its {evidence}, to observe {name}, "
        f"with {error}"
    )


def _offer(draft: Draft, name: str, own: Source, fitting: list[Source], observed: list[Source], given: Given) -> None:
    place = ("quantities", name, "observation")
    if fitting:
        draft.offers[place] = _keys(fitting[0], observed, given)
        others = listing([f"{each.item.variable!r} of {Path(each.files).name!r}" for each in fitting[1:]], 6)
        draft.comments[place] = f"if this observes {toml_key(name)}" + (f"; or {others}" if others else "")
        return
    blank: dict[str, Any] = {"value": 0.0, "error": 1.0, "model_error": 0.0}
    if own.item.kind != "scalar":
        blank = {"file": "observed.nc" if own.item.kind == "map" else "observed.csv", "error": "5%"}
    draft.offers.setdefault(place[:2], {})["observation"] = blank
    bounds = "; or range = [low, high] for value" if own.item.kind == "scalar" else ""
    draft.comments[place] = f"fill in to calibrate on it{bounds}"
