"""Names for the outputs that were found, and which of them the study takes."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpc_scdc.ensemble.survey import Source
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.headers import split_title
from hpc_scdc.study.quantities import check_names

# Unasked. Each map costs minutes of training, and a model's diagnostics run to dozens of series.
_MOST_MAPS, _MOST_QUANTITIES = 3, 12


def named(outputs: Sequence[Source], taken: Sequence[str] = ()) -> dict[str, Source]:
    """By its variable; or by its files, where it has none or shares it."""
    plain = [_legal(_variable(each)) for each in outputs]
    counts, found = Counter(name.casefold() for name in (*plain, *taken)), dict[str, Source]()
    legal = [name for name in taken if allowed([name])]
    for name, source in zip(plain, outputs, strict=True):
        if not name or counts[name.casefold()] > 1:
            stem = _stem(source)
            name = _legal(stem if name.casefold() in stem.casefold() else f"{name}_{stem}") or "output"
        spellings = (name, *(f"{name}_{number}" for number in range(2, len(outputs) + len(taken) + 3)))
        found[next(each for each in spellings if allowed([*legal, *found, each]))] = source
    return found


def chosen(outputs: Mapping[str, Source], asked: Sequence[str]) -> list[str]:
    """The names of those that are `asked` for, by name, variable or file."""
    names = []
    for wanted in asked:
        fitting = [name for name in outputs if name == wanted] or [
            name
            for name, each in outputs.items()
            if wanted.casefold() in map(str.casefold, (name, each.item.variable or "", _variable(each), _stem(each)))
        ]
        if len(fitting) != 1:
            fault = "could be several outputs" if fitting else "is not among the outputs"
            raise InputError(f"'{wanted}' {fault}. Give --quantity one of: {listing(fitting or list(outputs), 60)}.")
        names += fitting
    return list(dict.fromkeys(names))


def unasked(outputs: Mapping[str, Source]) -> list[str]:
    """All that differ between runs, unless that leaves a choice."""
    names = [name for name, each in outputs.items() if each.varies]
    maps = [name for name in names if outputs[name].item.kind == "map"]
    if len(maps) > _MOST_MAPS or len(names) > _MOST_QUANTITIES:
        raise InputError(
            f"the runs give {len(names)} outputs: {listing(names, 60)}. Name each that is wanted with --quantity NAME."
        )
    for name in maps:
        if len(alike := [other for other in maps if _variable(outputs[other]) == _variable(outputs[name])]) > 1:
            raise InputError(
                f"the runs could be any of {listing([outputs[each].files for each in alike], 6)}. Give one of these "
                f"patterns, in quotes; or take several with --quantity, as {listing(alike, 6)}."
            )
    return names


def _variable(source: Source) -> str:
    return split_title(source.item.variable or "")[0].rpartition("/")[2]


def _stem(source: Source) -> str:
    path = Path(source.files)
    stems = (re.sub(r"[_.-]*(\{[^}]*\}|\*)", "", part).strip("_.-") for part in (path.stem, path.parent.name))
    return next(filter(None, stems), "")


def _legal(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text).strip("_")[:50].rstrip("_")


def allowed(names: list[str]) -> bool:
    """Whether quantities may have these names."""
    try:
        check_names(names)
    except ValueError:
        return False
    return True
