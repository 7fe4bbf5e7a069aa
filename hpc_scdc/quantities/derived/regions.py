"""The maps that an operation needs beside the runs, on the model grid: regions, and the bed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.ids import listing
from hpc_scdc.io.units import conversion_factor
from hpc_scdc.quantities.map.laying import Destination, by_position, lay, refuse_conflict, resampled
from hpc_scdc.study.derived import MapFile, RegionsFile
from hpc_scdc.study.maps import MapSettings

_MOST_REGIONS = 500  # Each is a quantity with figures of its own; more are surely a map of something else.
_LEAST_COVER = 1e-6  # Of a cell. Less is rounding.


@dataclass(frozen=True, eq=False)
class Regions:
    labels: tuple[str | int, ...]
    """Their names, or else their numbers."""
    numbers: tuple[int, ...]
    cover: np.ndarray
    """(region, y, x): the share of each cell that lies in each."""


def read_regions(path: Path, stated: RegionsFile, key: str, target: Destination, remarks: list[str]) -> Regions:
    """Each positive whole number is a region, and so is any other that CF's `flag_meanings` names.

    A map of shares from 0 to 1 is one region.
    """
    with _opened(path, stated, key, target, remarks) as field:
        values, names = _whole(field), _flag_names(field)
        present = np.unique(values[np.isfinite(values)])
        if is_shares := bool((present % 1).any()):
            if present[0] < 0 or present[-1] > 1:
                raise InputError(
                    f"{field.source} has values such as {present[present % 1 != 0][0]:g}, and regions are whole "
                    "numbers, or shares from 0 to 1. Choose another observation.variable."
                )
            present, names = np.ones(1), {}
        numbers = sorted({*names, *(int(each) for each in present if each > 0)})
        if not numbers:
            raise InputError(f"{field.source} marks no region: it has no value above 0. Number the regions from 1.")
        numbers = _wanted(field, numbers, names, stated.only, key)
        if len(numbers) > 1 and 0 in present and 0 not in names:
            remarks.append("the cells that are numbered 0 are in no region")

        def cover(number: int) -> np.ndarray:
            def read(rows: slice, columns: slice) -> np.ndarray:
                return (values[rows, columns] if is_shares else values[rows, columns] == number).astype(float)

            return resampled(read, field, target, None, remarks)

        covers = np.stack([cover(number) for number in numbers])
    covers[covers < _LEAST_COVER] = 0
    labels = tuple(names.get(number, number) for number in numbers)
    if empty := [str(label) for label, each in zip(labels, covers, strict=True) if not each.any()]:
        raise InputError(
            f"{path}: the region {listing(empty)} is empty on the runs' grid, {target.grid.describe()}. Mend the "
            f"file, or list the regions that are wanted in {key}.only."
        )
    return Regions(labels, tuple(numbers), covers)


def read_bed(path: Path, stated: MapFile, key: str, target: Destination, remarks: list[str]) -> np.ndarray:
    """(y, x) in metres above sea level, NaN where unknown."""
    with _opened(path, stated, key, target, remarks) as field:
        if (factor := conversion_factor(field.units, "m")) is None:
            raise InputError(
                f"{field.source} is in '{field.units}', which is no height. Mend observation.variable or "
                "observation.units."
            )
        return lay(field, target, 0.0, None, factor)


@contextmanager
def _opened(path: Path, stated: MapFile, key: str, target: Destination, remarks: list[str]) -> Iterator[StoredMap]:
    """Maps are laid as observations are, and so what is said inside is reworded."""

    def worded(text: str) -> str:
        text = re.sub(r"(?<![\w/.-])observation\.variable\b", lambda _: f"{key}.variable", text)
        keys = "|".join(MapSettings.model_fields)
        text = re.sub(rf"(?<![\w/.-])observation(?=\.({keys})\b)", lambda _: f"{key}.reading", text)
        return text.replace("the observation", path.name)

    start = len(remarks)
    try:
        with open_container(path) as container:
            field = StoredMap(container, stated.map_settings, "observation", signed=True)
            field.settle_projection(container)
            refuse_conflict(field, target, remarks)
            if by_position(field, target):
                remarks.append(f"{path.name} or the runs have no coordinates, so both are taken to cover one domain")
            yield field
    except InputError as error:
        raise InputError(worded(str(error))) from error.__cause__
    remarks[start:] = dict.fromkeys(map(worded, remarks[start:]))


def _whole(field: StoredMap) -> np.ndarray:
    if field.mesh:
        raise InputError(f"{field.source} lies on a mesh, where numbers would be averaged. Give regions on a grid.")
    reader, (height, width) = field.reader(), field.grid.shape
    values, band = np.empty((height, width), np.float32), max(limits.PIECE_CELLS // width, 1)
    for top in range(0, height, band):
        values[top : top + band] = reader(slice(top, top + band))
    return values


def _flag_names(field: StoredMap) -> dict[int, str]:
    """By number, as parts of quantities' names."""
    stated, meanings = field.variable.attrs.get("flag_values"), field.variable.text("flag_meanings").split()
    if stated is None or not meanings:
        return {}
    numbers = re.findall(r"-?\d+", stated) if isinstance(stated, str) else np.ravel(stated).tolist()
    names = [re.sub(r"[^\w.+-]", "_", each).rstrip(".") for each in meanings]
    if not len(numbers) == len(names) == len({name.casefold() for name in names}):
        raise InputError(
            f"{field.source} has {len(numbers)} flag_values, but not as many different flag_meanings. Give each one "
            "word of its own, or remove both attributes."
        )
    return dict(zip(map(int, numbers), names, strict=True))


def _wanted(
    field: StoredMap, numbers: list[int], names: dict[int, str], only: tuple[int | str, ...] | None, key: str
) -> list[int]:
    if only is not None:
        known = {str(each): each for each in (0, *numbers)} | {name: number for number, name in names.items()}
        if lacking := [str(each) for each in only if str(each) not in known]:
            offered = listing([str(names.get(each, each)) for each in numbers])
            raise InputError(f"{field.source} has no region {lacking[0]}. Set {key}.only to some of {offered}.")
        numbers = list(dict.fromkeys(known[str(each)] for each in only))
    if len(numbers) > _MOST_REGIONS:
        raise InputError(
            f"{field.source} has {len(numbers):,} different numbers, and up to {_MOST_REGIONS} can be regions. Choose "
            f"another observation.variable, or list those that are wanted in {key}.only."
        )
    return numbers
