"""A study with `[quantities]`: the outputs among a user's files, each tried as `ingest` would read it."""

from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

from hpc_scdc.ensemble import discover
from hpc_scdc.ensemble.design import Design, read_design
from hpc_scdc.ensemble.store import stored_name
from hpc_scdc.ensemble.survey import Source, is_negative, parameter_tables, survey
from hpc_scdc.errors import InputError
from hpc_scdc.io.contents import Item
from hpc_scdc.io.files import has_id
from hpc_scdc.io.ids import listing
from hpc_scdc.io.series.records import RunValues
from hpc_scdc.io.tables.headers import split_title
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.study.load import key_parts, make_study
from hpc_scdc.workflow.drafting import naming
from hpc_scdc.workflow.drafting.controls import Columns, add_controls, control_columns, controls_of, with_placeholders
from hpc_scdc.workflow.drafting.draft import Draft, Given
from hpc_scdc.workflow.drafting.observations import add_observations
from hpc_scdc.workflow.drafting.one_map import RUN_COMMENTS, more_settings, offer_times, transform, usable_runs
from hpc_scdc.workflow.drafting.parameters import add_parameters, ranges
from hpc_scdc.workflow.drafting.paths import (
    absolute,
    files_in,
    is_table_name,
    nearby,
    only_table,
    relative,
    run_names,
    tables_in,
)
from hpc_scdc.workflow.steps.ingest import MapFiles, prepare

_MOST_OFFERS = 12  # More would bury the study in comments.


class NoOutputs(InputError):
    """Nothing was found that the runs give. If there were gridded files, their own reader knows best why."""

    def __init__(self, message: str, saw_maps: bool) -> None:
        super().__init__(message)
        self.saw_maps = saw_maps


def draft_quantities(given: Given) -> Draft:
    draft, files = Draft.of(given.study_file), files_in(given.paths, tables=True)
    known = make_study(dict(draft.settings), given.study_file, given.overrides_in("ensemble")).runs
    runs = (
        run_names(given.paths, tables=True)
        if len(files) >= discover.FEWEST_RUN_FILES or any(map(has_id, map(str, files)))
        else ()
    )
    read = partial(read_design, given.table or _parameter_table(draft, files, given), known, {}, True, runs=runs)
    in_columns = control_columns(whole := read(), given)
    if in_columns.controls:
        whole = (read := partial(read, controls=in_columns.labels))(outputs=in_columns.costs)
    table, stated = whole.table, _stated_observations(given)
    found = survey(files, table, list(dict.fromkeys(filter(None, [given.observation, *stated.values()]))))
    columns = [Source(str(table.path), Item("scalar", name, split_title(name)[1], True)) for name in table.names]
    outputs, in_names = _outputs(
        sorted(found.outputs, key=lambda each: each.item.kind != "map"), columns, in_columns, given
    )
    in_table = {name: str(each.item.variable) for name, each in outputs.items() if each in columns}
    if not (found.outputs or given.quantities or all(map(is_table_name, files))):
        raise _no_outputs(whole, files, found.remarks)
    asked = naming.chosen(outputs, [*filter(None, [given.variable]), *given.quantities])
    likely = _likely_outputs(whole, [in_table[name] for name in asked if name in in_table], in_columns.unpaired)
    left = {name: each for name, each in outputs.items() if name not in in_table or in_table[name] in likely}
    names = list(dict.fromkeys([*(asked or naming.unasked(left)), *(n for n in outputs if _overrides(given, n))]))
    if not names:
        raise _no_outputs(whole, files, found.remarks)

    draft.settings["ensemble"] = {"table": relative(table.path, given.study_file)}
    _add_parameters(draft, whole, read(outputs=[*likely, *in_columns.costs]), {in_table.get(n) for n in names})
    draft.settings["quantities"], faults = {}, []
    for name in names:
        try:
            keys = _keys(outputs[name], table.path, given)
            _add_quantity(draft, name, keys, controls_of(keys, in_columns, in_names), given)
        except InputError as error:
            faults.append(error)
            if asked or len(faults) == len(names):
                raise faults[0] from None
            draft.notes.append(f"left out: {error}")
    taken = {name: outputs[name] for name in draft.settings["quantities"]}
    _offer(draft, {name: each for name, each in left.items() if name not in taken}, table.path, given)
    add_observations(draft, taken, found.observations, stated, given)
    add_controls(draft, in_columns, in_names, given)
    draft.notes += found.remarks
    return draft


def _outputs(
    in_files: list[Source], columns: list[Source], in_columns: Columns, given: Given
) -> tuple[dict[str, Source], dict[str, Any]]:
    """By name; and the controls in their files' names, unless the user names the files of one label."""
    apart, (together, controls) = naming.named([*in_files, *columns]), with_placeholders(in_files, in_columns)
    outputs = naming.named([*together, *columns])
    try:
        naming.chosen(outputs, given.quantities)
    except InputError:
        return apart, {}
    return (apart, {}) if any(_overrides(given, name) for name in apart if name not in outputs) else (outputs, controls)


def offer_others(draft: Draft, design: Design, given: Given) -> None:
    """Beside one map in the shorthand, what else the runs give."""
    own = draft.settings["ensemble"]
    with suppress(InputError):  # The study stands without them.
        found = survey(files_in(given.paths, tables=True), design.table)
        others = [each for each in found.outputs if not _is_the_map(each, own, given)]
        in_use = [stored_name(own["variable"])]
        _offer(draft, naming.named(others, in_use), design.table.path, given)


def _is_the_map(source: Source, keys: dict[str, Any], given: Given) -> bool:
    """A file of one array has no name for it that counts."""
    same_files = relative(source.files, given.study_file) == keys["files"]
    anonymous = source.files.lower().endswith((".npy", ".tif", ".tiff", ".asc"))
    return stored_name(source.item.variable or "").casefold() == stored_name(keys["variable"]).casefold() or (
        same_files and anonymous
    )


def _parameter_table(draft: Draft, files: list[Path], given: Given) -> Path:
    """Among the files; else beside them, or in the folder above."""
    tables = [path for path in files if is_table_name(path) and not has_id(str(path)) and path != given.observation]
    near, above = nearby(given.paths)
    found = parameter_tables(tables) or parameter_tables(tables_in(near)) or parameter_tables(tables_in(above))
    if not found and len(tables) > 1:
        found = tables
    table = only_table(found or tables, near)
    if tables != [table]:
        draft.notes.append(f"{table.name} is taken as the parameter table; --table changes that")
    return table


def _overrides(given: Given, name: str) -> dict[str, Any]:
    stated = given.overrides_in("quantities")
    return {key: value for key, value in stated.items() if key_parts(key)[1] == name}


def _stated_observations(given: Given) -> dict[str, Path]:
    parts = ((key_parts(key), value) for key, value in given.overrides_in("quantities").items())
    folder = given.study_file.parent
    return {
        key[1]: absolute(folder / Path(str(file)).expanduser())
        for key, file in parts
        if key[2:] == ["observation", "file"]
    }


def _no_outputs(design: Design, files: list[Path], remarks: list[str]) -> NoOutputs:
    return NoOutputs(
        f"{design.table.path}: no outputs of its runs were found, and outputs among its columns cannot be told from "
        f"parameters. Name each with --quantity NAME ({listing(design.table.names, 40)}); or give the files that hold "
        "them." + "".join(f"\n  {remark}" for remark in remarks[:5]),
        saw_maps=not all(map(is_table_name, files)),
    )


def _likely_outputs(design: Design, asked: list[str], unpaired: list[str]) -> list[str]:
    """Of the parameter table: those asked for or `unpaired`, those beyond a full factorial, and those after one."""
    names = design.table.names
    first = min(map(names.index, asked), default=0)
    likely = {*asked, *unpaired, *discover.beyond_a_factorial(design.table), *(names[first:] if first else ())}
    return [name for name in names if name in likely]


def _add_parameters(draft: Draft, whole: Design, design: Design, taken: set[str | None]) -> None:
    """`whole` has every column as a parameter, and `design` those that are not likely to be outputs."""
    add_parameters(draft, design)
    draft.comments["parameters",] += "; remove any that is an output"
    if not (outputs := [name for name in whole.table.names if name not in design.table.names]):
        draft.notes.append(
            f"{listing(design.table.names, 40)} are all taken as parameters; --quantity names any that is an output"
        )
        return
    draft.notes.append(
        f"the parameters are taken to be {listing(design.table.names, 40)}, and the outputs {listing(outputs, 40)}; "
        "confirm that in the study"
    )
    draft.offers["parameters",] = {n: keys for n, keys in ranges(whole).items() if n in outputs and n not in taken}
    for name in draft.offers["parameters",]:
        draft.comments["parameters", name] = "it looks like an output; if it is a parameter, it must be listed"


def _keys(source: Source, table: Path, given: Given) -> dict[str, Any]:
    files = None if source.files == str(table) else relative(source.files, given.study_file)
    keys = {"kind": source.item.kind, "files": files, "variable": source.item.variable, "sheet": source.item.sheet}
    return {key: value for key, value in keys.items() if value is not None}


def _add_quantity(draft: Draft, name: str, keys: dict[str, Any], controls: dict[str, Any], given: Given) -> None:
    place = ("quantities", name)
    # A map is tried as signed, which refuses none for being negative.
    trial = draft.settings | {"quantities": {name: keys | ({"signed": True} if keys["kind"] == "map" else {})}}
    trial["controls"] = controls
    own = {key: value for key, value in _overrides(given, name).items() if key_parts(key)[2:3] != ["observation"]}
    study = make_study(deepcopy(trial), given.study_file, given.overrides_in("ensemble") | own)
    stated, (found, *others) = study.stated_quantities[0], prepare(study)[1]
    with stated.named():
        summary, units, remarks = _map(keys, found) if isinstance(found, MapFiles) else _series(name, found)
    draft.settings["quantities"][name] = keys
    draft.comments |= {(*place, key): text for key, text in RUN_COMMENTS.items() if key != "files"}
    if not units:
        draft.offers[place] = {"units": ""}
        draft.comments[*place, "units"] = "the files state none"
    if isinstance(found, MapFiles):
        offer_times(draft, place, found)
    draft.found.append(f"{stated.name}, {summary}{more_settings(others)}")
    draft.notes += map(stated.worded, remarks)


def _map(keys: dict[str, Any], found: MapFiles) -> tuple[str, str, list[str]]:
    """Also completes its `keys`."""
    seen, layout = usable_runs(found), found.layout
    signed = is_negative(seen.fields.values())
    keys |= ({"signed": True} if signed else {"missing": "zero"}) | {"transform": transform(seen, layout.units)}
    summary = f"a {'signed ' * signed}map of {len(found.join.runs)} runs, on {layout.grid.describe()}"
    return summary, layout.units, [*found.join.remarks, *layout.remarks, *seen.verdict.remarks]


def _series(name: str, found: RunValues) -> tuple[str, str, list[str]]:
    series = Series(name, found.units, found.time)
    return f"a {series.kind} of {len(found.rows)} runs: {series.in_words()}", found.units, found.remarks


def _offer(draft: Draft, others: dict[str, Source], table: Path, given: Given) -> None:
    names = [name for name, each in others.items() if each.varies]
    for name in names[:_MOST_OFFERS]:
        signed = {"signed": True} if others[name].negative else {}
        draft.offers["quantities", name] = _keys(others[name], table, given) | signed
    if names:
        draft.notes.append(
            f"the runs also give {listing(names, 60)}. To take one too, remove the # before its lines in the study, "
            "or start again and name all that are wanted with --quantity"
        )
