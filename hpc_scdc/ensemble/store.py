"""The ingested ensemble: a Zarr store which xarray opens too. A map has a chunk a run and step, and a series one."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Zstd

from hpc_scdc.ensemble.members import Member, complete_rows
from hpc_scdc.ensemble.split import Split, split_runs
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing, natural_order
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.kinds import AnyQuantity, from_json
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.storage.formats import check_stamp
from hpc_scdc.study.controls import Setting, name_under
from hpc_scdc.study.method import HoldoutSettings
from hpc_scdc.study.quantities import TAKEN_NAMES

# The checksum makes a damaged chunk an error, and not a wrong map.
CODEC = Zstd(level=3, checksum=True)


@dataclass(frozen=True, eq=False)
class Stored:
    """One quantity of all runs, in physical units. NaN is unknown, and so is all of a run that lacks it."""

    store: Path
    quantity: AnyQuantity
    present: np.ndarray
    """(run,): which runs have it."""
    notes: dict[str, Any] = field(default_factory=dict)
    """How the runs were read, and which were left out."""
    digest: str = ""
    """The store's when it was opened."""
    setting: Setting = field(default_factory=dict)
    """Of the controls that it depends on. Each setting of a study's quantity is stored by itself."""
    is_lesser: bool = False
    """Whether it is of a fidelity's lesser level."""

    @property
    def key(self) -> str:
        """Its name without the setting's labels."""
        return self.quantity.name.removesuffix(name_under("", self.setting))

    @property
    def by_run(self) -> bool:
        return isinstance(self.quantity, Map)

    @property
    def in_time(self) -> bool:
        """Whether it is a map in time."""
        return self.by_run and self.quantity.time is not None

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        shape = self.quantity.shape
        return (*[1] * (len(shape) - 1), *shape[-2:]) if self.by_run else (len(self.present), *shape)

    @property
    def chunk_names(self) -> list[str]:
        if not self.by_run:
            return ["0" + ".0" * len(self.quantity.shape)]
        return [name for run in range(len(self.present)) for name in self._chunks_of(run)]

    def _chunks_of(self, run: int, steps: Iterable[int] | None = None) -> list[str]:
        if not self.in_time:
            return [f"{run}.0.0"]
        every = range(self.quantity.shape[0])
        return [f"{run}.{every[step]}.0.0" for step in (every if steps is None else steps)]

    def read(self, indices: Iterable[int] | np.ndarray, steps: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        """The values (len(indices), ...) of the runs at these places; with `steps`, at only those of its times."""
        assert steps is None or self.quantity.time is not None
        if not self.by_run:
            chosen = self._whole[np.fromiter(indices, int)]
            return chosen if steps is None else chosen[:, steps]
        from dask.local import get_sync

        runs, shape = [range(len(self.present))[run] for run in indices], self.quantity.shape
        values = np.empty((len(runs), *(shape if steps is None else (len(steps), *shape[1:]))), self.quantity.dtype)

        def fill(row: int) -> None:
            maps = values[row].reshape(-1, *shape[-2:])
            for step, name in enumerate(self._chunks_of(runs[row], steps)):
                maps[step] = self.chunk(name)

        # Slicing a Dask array would cost time in proportion to all runs; this graph has just the wanted.
        graph = {("run", row): (partial(fill, row),) for row in range(len(runs))}
        get_sync(graph, list(graph))
        return values

    def chunk(self, name: str, folder: Path | None = None) -> np.ndarray:
        """Zarr itself would give fill values for a lost chunk, and takes a millisecond more."""
        try:
            content = ((folder or self.store / self.quantity.name) / name).read_bytes()
            return decode_chunk(content, self.chunk_shape, self.quantity.dtype)
        except (OSError, RuntimeError, ValueError) as error:
            if self.digest and Ensemble.open(self.store).digest != self.digest:
                raise InputError(
                    f"{self.store} was replaced by another `ingest` while it was being read. Repeat this command."
                ) from error
            raise _not_whole(self.store) from error

    @cached_property
    def _whole(self) -> np.ndarray:
        return self.chunk(self.chunk_names[0])


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Runs in natural id order: all that have any quantity.

    Under controls a row is a parameter set, with the id of the first of its `members`.
    """

    path: Path
    ids: list[str]
    parameters: np.ndarray
    """(run, parameter), in physical units and float64. A label is its index."""
    space: ParameterSpace
    arrays: dict[str, Stored]
    """By name, maps first."""
    absent_parameters: np.ndarray
    """(row, parameter): the rows of the table that have no usable run."""
    digest: str = ""
    """A hash of the values, ids, parameters, their ranges, the grids and the times."""
    merged: Sequence[Member] = ()
    """The `members`, where a control is a column of the table."""

    @classmethod
    def open(cls, path: Path | str) -> Ensemble:
        path = Path(path).absolute()
        if not path.exists():
            raise InputError(f"{path} does not exist. Run `scdc ingest` first.")
        try:
            attrs = json.loads((path / ".zattrs").read_bytes())
            check_stamp(path, "ensemble", attrs)
            contents = json.loads(attrs["contents"])
            space, runs = ParameterSpace.from_json(contents["prior"]), np.arange(len(contents["ids"]))
            arrays = {
                entry["variable"]: Stored(
                    path,
                    from_json(entry),
                    ~np.isin(runs, entry.get("lacking", ())),
                    entry["notes"],
                    attrs["digest"],
                    entry.get("setting", {}),
                    entry.get("is_lesser", False),
                )
                for entry in (contents, *contents.get("others", ()))
            }
            whole = all({each.name for each in (path / n).iterdir()} >= set(a.chunk_names) for n, a in arrays.items())
            parameters, absent = (
                np.array(contents[key], dtype=np.float64).reshape(-1, len(space))
                for key in ("parameters", "absent_parameters")
            )
            merged = [Member(*each) for each in contents.get("members", ())]
            ensemble = cls(path, contents["ids"], parameters, space, arrays, absent, attrs["digest"], merged)
        except (OSError, ValueError, KeyError) as error:
            raise _not_whole(path) from error
        if not whole:
            raise _not_whole(path)
        return ensemble

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def first(self) -> Stored:
        """The quantity whose files have the plain names. Its notes hold those of the table too."""
        return next(iter(self.arrays.values()))

    @property
    def has_controls(self) -> bool:
        return any(each.setting for each in self.arrays.values())

    @cached_property
    def members(self) -> list[Member]:
        """Every row of the table, in natural id order."""
        absent = [Member(run, None) for run in self.first.notes.get("absent_ids", ())]
        every = self.merged or [*(Member(run, row) for row, run in enumerate(self.ids)), *absent]
        return sorted(every, key=lambda member: natural_order(member.id))

    @cached_property
    def block_ids(self) -> list[str]:
        """The id by which each row is split. Under controls, repeats of a parameter set have the first one's."""
        if not self.has_controls:
            return self.ids
        first: dict[tuple[float, ...], str] = {}
        return [first.setdefault(tuple(row), run) for run, row in zip(self.ids, self.parameters.tolist(), strict=True)]

    def split(
        self, holdout: HoldoutSettings, seed: int, observed: int | None = None, earlier: Mapping[str, str] | None = None
    ) -> Split:
        """As `split_runs` makes it, sparing the few runs of a fidelity's best level."""
        informed = {each.key for each in self.arrays.values() if each.is_lesser}
        dear = {name: each.present for name, each in self.arrays.items() if each.key in informed and not each.is_lesser}
        return split_runs(self.block_ids, holdout, seed, observed, earlier, dear)

    @cached_property
    def complete(self) -> np.ndarray:
        """(run,): which runs have every quantity, under each setting that they ran under."""
        return complete_rows(list(self.arrays.values()), self.members)

    @property
    def failed(self) -> np.ndarray:
        """(row, parameter) in the unit cube: the rows of the table that have no run, or one that lacks a quantity."""
        return self.space.to_unit(np.vstack([self.absent_parameters, self.parameters[~self.complete]]))

    def index(self, run_id: int | str) -> int:
        """The place of a run, whatever the zero padding of its id; or of the parameter set that it belongs to."""
        if (place := self._places.get(id_key(run_id))) is None:
            raise InputError(f"{self.path} has no run '{run_id}'. Choose one of its ids: {listing(self.ids)}.")
        return place

    def runs(self, places: np.ndarray, split: Split) -> JointRuns:
        readers = {name: each.read for name, each in self.arrays.items()}
        present = {name: each.present[places] for name, each in self.arrays.items()}
        theta = self.space.to_unit(self.parameters[places])
        return JointRuns(places, theta, split.blocks[places], readers, present)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {id_key(member.id): member.row for member in self.members if member.row is not None}


def stored_name(variable: str) -> str:
    """A name for the field that Zarr and netCDF both take, and that no other variable has."""
    name = re.sub(r"[^\w .+-]", "_", variable.strip("/").rpartition("/")[2]).strip(" .+-") or "field"
    return f"{name}_field" if name in TAKEN_NAMES else name


def encode_chunk(values: np.ndarray, dtype: np.dtype = Map.dtype) -> bytes:
    """One map (y, x) of a run, or all runs' series."""
    # NaN has many bit patterns, and the digest must see one.
    values = np.where(np.isnan(values), np.nan, values)
    return bytes(CODEC.encode(np.ascontiguousarray(values, dtype=dtype)))


def decode_chunk(content: bytes, shape: tuple[int, ...], dtype: np.dtype = Map.dtype) -> np.ndarray:
    return np.frombuffer(CODEC.decode(content), dtype).reshape(shape)


def _not_whole(path: Path) -> InputError:
    return InputError(
        f"{path} is half-written or damaged. If the run files are still there, delete it and run `scdc ingest` "
        "again; otherwise restore it from a copy."
    )
