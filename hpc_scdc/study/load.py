"""Read a study file, lay `--set` over it, and turn any fault into one plain message."""

import difflib
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from hpc_scdc.errors import InputError
from hpc_scdc.study.dask import DaskSettings
from hpc_scdc.study.file import read_settings
from hpc_scdc.study.named import NAME, dotted, unshared
from hpc_scdc.study.parameters import ParameterRange
from hpc_scdc.study.quantities import KINDS
from hpc_scdc.study.schema import Study
from hpc_scdc.study.site import dask_assignments, site_file

_SITE_WORDS = ("walltime", "queue", "account")


def load_study(path: Path | str, overrides: Mapping[str, Any] | None = None) -> Study:
    """The study in the TOML file `path`; `overrides` maps `"section.key"` to a value."""
    return make_study(read_settings(Path(path)), Path(path), overrides)


def own_name(path: Path) -> str:
    """That of the calibration which a study file states outside `[calibrations]`."""
    return _name_in(read_settings(path))


def named_calibrations(study: Study) -> list[Study]:
    """The entries of `[calibrations]`, each as a study. There are none beside one that `--set` has chosen."""
    if not study.calibrations or NAME in study.overrides:
        return []
    written = read_settings(study.file)
    return [_named(written, study, name) for name in study.calibrations]


def make_study(settings: dict[str, Any], path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """The study that a file at `path` with these settings would hold. `overrides` are laid into `settings`."""
    written = deepcopy(settings)
    study = _validated(settings, path, dict(overrides or {}))
    if NAME not in study.overrides:
        for name in study.calibrations:
            _check_named(written, study, _named(written, study, name))
    elif study.calibration.name in study.calibrations:
        whole = None
        with suppress(InputError):  # The other `--set` keys may suit only the chosen one.
            whole = _validated(deepcopy(written), path, _without(study.overrides, [NAME]))
        _check_named(written, whole or study, study)
    return study


def _check_named(written: dict[str, Any], whole: Study, named: Study) -> None:
    name = named.calibration.name
    if [each.casefold() for each in (_name_in(written), *whole.calibrations)].count(name.casefold()) > 1:
        raise InputError(f"{whole.file}: the name of [calibrations.{name}] is taken by another calibration. Rename it.")
    if keys := unshared(whole, named):
        raise InputError(
            f"{whole.file}: [calibrations.{name}] changes {', '.join(keys[:3])}, but a study's calibrations share one "
            "ensemble and one emulator. Set it for all of them, or write a second study with another `output`."
        )


def _named(written: dict[str, Any], study: Study, name: str) -> Study:
    """Its own keys lie over the whole study's, be those from the file or from `--set`."""
    overrides = _without(study.overrides, dotted(study.calibrations[name]))
    return _validated(deepcopy(written), study.file, overrides | {NAME: name})


def _without(keys: Mapping[str, Any], others: Iterable[str]) -> dict[str, Any]:
    parts = [key_parts(key) for key in others]
    return {key: value for key, value in keys.items() if key_parts(key) not in parts}


def _name_in(settings: dict[str, Any]) -> str:
    section = settings.get("calibration")
    return str(section.get("name", "main")) if isinstance(section, dict) else "main"


def _lay_over(settings: dict[str, Any], path: Path, overrides: dict[str, Any]) -> str:
    """Assign `overrides`, and the keys of the entry of `[calibrations]` that they choose. Returns its place."""
    for key, value in overrides.items():
        _assign(settings, key, value)
    entries, name = settings.get("calibrations"), _name_in(settings)
    if not (NAME in overrides and isinstance(entries, dict) and isinstance(entries.get(name), dict)):
        return str(path)
    place = f"{path}, in [calibrations.{name}]"
    if NAME in (keys := dotted(entries[name])):
        raise InputError(f"{place}: the heading gives the name. Remove `{NAME}`.")
    try:
        for key, value in _without(keys, overrides).items():
            _assign(settings, key, value)
    except InputError as error:
        raise InputError(f"{place}: {str(error).removeprefix('--set ')}") from None
    return place


def _validated(settings: dict[str, Any], path: Path, overrides: dict[str, Any]) -> Study:
    place = _lay_over(settings, path, overrides)
    if isinstance(settings.get("parameters"), dict):
        settings["parameters"] = _with_dotted_names(settings["parameters"])
    _refuse_tables_as_maps(settings.get("quantities"), path)
    if isinstance(own := settings.get("dask", {}), dict) and (of_site := site_dask()):
        settings = settings | {"dask": of_site | own}
    while True:
        try:
            return Study.from_settings(settings, path, overrides)
        except ValidationError as error:
            if not any(_lower_keyword(settings, fault) for fault in error.errors()):
                faults = dict.fromkeys(_describe(fault) for fault in error.errors())
                raise InputError(f"{place}: " + "; ".join(faults)) from None


def site_dask() -> dict[str, Any]:
    """The site file's `[dask]` keys, checked."""
    if (path := site_file()) is None:
        return {}
    keys = {key.removeprefix("dask."): value for key, value in parse_overrides(dask_assignments(path)).items()}
    # The shell has taken the quotes, so an account 1234 or a time 04:00:00 comes as no text. Empty is unset.
    keys = {key: str(value) if key in _SITE_WORDS else value for key, value in keys.items() if value != ""}
    try:
        DaskSettings.model_validate(keys)
    except ValidationError as error:
        faults = (_describe(fault | {"loc": ("dask", *fault["loc"])}) for fault in error.errors())
        raise InputError(f"{path}, in DASK: " + "; ".join(faults)) from None
    return keys


def _lower_keyword(settings: Any, fault: Any) -> bool:
    """Mends a keyword such as "Zero", and says whether it did."""
    word = fault["input"]
    if fault["type"] != "literal_error" or not isinstance(word, str) or repr(word.lower()) not in fault["msg"]:
        return False
    *sections, key = fault["loc"]
    for section in sections:  # A quantity's kind is among them, though it is no section.
        settings = settings.get(section, settings) if isinstance(settings, dict) else None
    if not isinstance(settings, dict) or settings.get(key) != word or word == word.lower():
        return False
    settings[key] = word.lower()
    return True


def _refuse_tables_as_maps(quantities: Any, path: Path) -> None:
    """A quantity is a map by default, and the reader of maps could only say that it cannot open a table."""
    for name, keys in quantities.items() if isinstance(quantities, dict) else ():
        files = str(keys.get("files")) if isinstance(keys, dict) and "kind" not in keys else ""
        if files.lower().removesuffix(".gz").endswith((".csv", ".tsv", ".xlsx")):
            raise InputError(
                f"{path}: {name} is read from the table {files}, which holds no map. Set quantities.{name}.kind to "
                '"series" or "scalar".'
            )


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """`section.key=value` texts: the value is TOML, and a bare word is a string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write it as section.key=value.")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text
    return overrides


def key_parts(key: str, quantities: Any = None) -> list[str]:
    """A name with dots in it is quoted, as in TOML; or it is one of the `quantities`."""
    for name in sorted(quantities, key=len, reverse=True) if isinstance(quantities, dict) else ():
        if key == f"quantities.{name}" or key.startswith(f"quantities.{name}."):
            return ["quantities", name, *key.removeprefix(f"quantities.{name}").split(".")[1:]]
    parts = re.findall(r"""(?:^|\.)(?:"([^"]*)"(?=\.|$)|'([^']*)'(?=\.|$)|([^.]*))""", key)
    return ["".join(part) for part in parts]


def _assign(settings: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key_parts(key, settings.get("quantities"))
    for section in sections:
        settings = settings.setdefault(section, {})
        if not isinstance(settings, dict):
            raise InputError(f"--set {key}: `{section}` is a value, not a section. Check the key.")
    settings[last] = deepcopy(value)  # A later key may write into it, and it is the caller's.


def _with_dotted_names(parameters: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads an unquoted `ydyn.beta_q` as a table within a table; it is one parameter's name."""
    flat: dict[str, Any] = {}
    for name, entry in parameters.items():
        nested = isinstance(entry, dict) and entry and all(isinstance(part, dict) for part in entry.values())
        nested = nested and not _is_only_a_prior(entry)
        found = _with_dotted_names(entry, f"{prefix}{name}.") if nested else {prefix + name: entry}
        for whole, keys in found.items():
            flat[whole] = _merged(flat.get(whole), keys)
    return flat


def _is_only_a_prior(entry: dict[str, Any]) -> bool:
    """As `--set parameters.NAME.prior.loc=1` gives; but a parameter may be called `melt.prior`."""
    return entry.keys() == {"prior"} and not entry["prior"].keys() & {"min", "max", "choices"}


def _merged(first: Any, second: Any) -> Any:
    if not (isinstance(first, dict) and isinstance(second, dict)) or "distribution" in second:
        return second
    return first | {key: _merged(first.get(key), value) for key, value in second.items()}


def _nearest_key(place: tuple[Any, ...], kind: str | None) -> str:
    """A close key of the same section; else the same key in another section; else the closest of all."""
    section, name = "".join(f"{part}." for part in place[:-1]), str(place[-1]).lower()
    keys = valid_keys(ParameterRange, section) if place[0] == "parameters" else valid_keys()
    if kind:
        keys = valid_keys(KINDS[kind], f"quantities.{place[1]}.")
    siblings = [key.removeprefix(section) for key in keys if key.rpartition(".")[0] == section[:-1]]
    guesses = [
        *(section + key for key in difflib.get_close_matches(name, siblings, n=1, cutoff=0.75)),
        *(key for key in keys if key.rpartition(".")[2] == name),
        *(section + key for key in difflib.get_close_matches(name, siblings, n=1, cutoff=0.5)),
        *difflib.get_close_matches(section + name, keys, n=1, cutoff=0),
    ]
    return guesses[0]


def _describe(fault: Any) -> str:
    place, kind = fault["loc"], None
    if place[:1] == ("quantities",) and len(place) > 2:
        place, kind = (*place[:2], *place[3:]), place[2]
    key = ".".join(str(part) for part in place)
    if not key:
        return str(fault["msg"]).removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        of_kind = f" for a {kind.replace('derived', 'derived quantity')}" if kind else ""
        others = [
            f'"{each}"'
            for each in KINDS
            if kind and "derived" not in (kind, each) and key in valid_keys(KINDS[each], f"quantities.{place[1]}.")
        ]
        if others:
            return f"unknown key `{key}`{of_kind}; remove it, or set its `kind` to {' or '.join(others)}"
        return f"unknown key `{key}`{of_kind}; did you mean `{_nearest_key(place, kind)}`?"
    if fault["type"] == "dict_type" and place[0] == "calibrations":
        return f"`{key}` must be written as a section, [calibrations.NAME], with that calibration's keys under it"
    if fault["type"] == "model_type":
        example = "{ min = 1.0, max = 4.0 }" if fault["loc"][0] == "parameters" else f"a section, [{key}]"
        return f"`{key}` must be written as {example}"
    if fault["type"] == "missing":
        return f"`{key}` is required; add it"
    return f"`{key}`: {fault['msg'].removeprefix('Value error, ')}"


def valid_keys(model: type[BaseModel] = Study, prefix: str = "") -> list[str]:
    """Every section and `section.key` that a study may hold."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + (field.alias or name))
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += valid_keys(kind, f"{prefix}{name}.")
    return keys
