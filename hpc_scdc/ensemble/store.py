"""The ingested ensemble: a Zarr store with one chunk a run, which xarray opens too."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numcodecs import Zstd

from hpc_scdc.ensemble.split import Split
from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.ids import id_key, listing
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.storage.atomic import explain_full_disk, remove
from hpc_scdc.storage.formats import check_stamp, stamp

if TYPE_CHECKING:
    import dask.array

# The checksum makes a damaged chunk an error, and not a wrong map.
_CODEC = Zstd(level=3, checksum=True)
_DTYPE = np.dtype("<f4")
_TAKEN_NAMES = ("run", "draw", "parameter", "parameters", "y", "x", "mapping", "error")


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Runs in natural id order. Parameters and fields are in physical units."""

    path: Path
    ids: list[str]
    parameters: np.ndarray
    """(run, parameter), float64. A label is its index."""
    space: ParameterSpace
    quantity: Map
    absent_parameters: np.ndarray
    """(row, parameter): the rows of the table that have no usable run."""
    notes: dict[str, Any] = field(default_factory=dict)
    """How the runs were read, and which were left out."""
    digest: str = ""
    """A hash of the fields, ids, parameters, their ranges and the grid."""

    @classmethod
    def open(cls, path: Path | str) -> Ensemble:
        path = Path(path).absolute()
        if not path.exists():
            raise InputError(f"{path} does not exist. Run `scdc ingest` first.")
        try:
            attrs = json.loads((path / ".zattrs").read_bytes())
            check_stamp(path, "ensemble", attrs)
            contents = json.loads(attrs["contents"])
            space = ParameterSpace.from_json(contents["prior"])
            ensemble = cls(
                path,
                contents["ids"],
                np.array(contents["parameters"], dtype=np.float64),
                space,
                Map(contents["variable"], contents["units"], Grid.from_json(contents["grid"])),
                np.array(contents["absent_parameters"], dtype=np.float64).reshape(-1, len(space)),
                contents["notes"],
                attrs["digest"],
            )
            present = {chunk.name for chunk in (path / ensemble.quantity.name).iterdir()}
        except (OSError, ValueError, KeyError) as error:
            raise _not_whole(path) from error
        if not all(_chunk_name(run) in present for run in range(len(ensemble))):
            raise _not_whole(path)
        return ensemble

    def __len__(self) -> int:
        return len(self.ids)

    def index(self, run_id: int | str) -> int:
        """The place of a run, whatever the zero padding of its id."""
        if (place := self._places.get(id_key(run_id))) is None:
            raise InputError(f"{self.path} has no run '{run_id}'. Choose one of its ids: {listing(self.ids)}.")
        return place

    @cached_property
    def fields(self) -> dask.array.Array:
        """Lazy (run, y, x) in float32, one run a chunk: 0 is no ice, and NaN is unknown."""
        import dask.array

        name = f"ensemble-{self.digest}"
        graph = {(name, run, 0, 0): (self._loader(run),) for run in range(len(self))}
        chunks = ((1,) * len(self), *((size,) for size in self.quantity.grid.shape))
        return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), _DTYPE))

    def read(self, indices: Iterable[int] | np.ndarray) -> np.ndarray:
        """The fields (len(indices), y, x) of the runs at these places."""
        from dask.local import get_sync

        # Slicing `fields` would cost time in proportion to all runs; this graph has just the wanted.
        keys = [("run", range(len(self))[run]) for run in indices]
        if not keys:
            return np.empty((0, *self.quantity.grid.shape), _DTYPE)
        return np.concatenate(get_sync({key: (self._loader(key[1]),) for key in keys}, keys))

    def runs(self, places: np.ndarray, split: Split) -> RealRuns:
        return RealRuns(places, self.space.to_unit(self.parameters[places]), split.blocks[places], self.read)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {id_key(run_id): place for place, run_id in enumerate(self.ids)}

    def _loader(self, run: int) -> partial[np.ndarray]:
        return partial(_load_chunk, self.path / self.quantity.name / _chunk_name(run), self.quantity.grid.shape)


def stored_name(variable: str) -> str:
    """A name for the field that Zarr and netCDF both take, and that no other variable has."""
    name = re.sub(r"[^\w .+-]", "_", variable.strip("/").rpartition("/")[2]).strip(" .+-") or "field"
    return f"{name}_field" if name in _TAKEN_NAMES else name


def encode_field(values: np.ndarray) -> bytes:
    """One run's field (y, x) as a chunk of the store."""
    # NaN has many bit patterns, and the digest must see one.
    values = np.where(np.isnan(values), np.nan, values)
    return bytes(_CODEC.encode(np.ascontiguousarray(values, dtype=_DTYPE)))


def assemble(draft: Ensemble, chunks: Iterable[bytes | Path]) -> Ensemble:
    """Write the store that `draft` describes, from each run's encoded field or a file that holds it.

    The store is built under another name, so that only a whole one ever stands at its path.
    """
    path = draft.path
    if path.exists() and not (path.name.endswith(".zarr") or (path / ".zgroup").exists()):
        raise InputError(f"{path} exists and is not a Zarr store. Choose another path.")
    building, old = (path.with_name(f".{path.name}.{stage}") for stage in ("partial", "old"))
    remove(building)
    remove(old)
    contents = _contents(draft)
    digest = hashlib.sha256()
    digest.update(
        json.dumps([contents[key] for key in ("ids", "parameters", "prior", "grid", "variable", "units")]).encode()
    )
    with explain_full_disk(path):
        (building / "chunks").mkdir(parents=True)
        for run, chunk in enumerate(chunks):
            placed = building / "chunks" / _chunk_name(run)
            _place(chunk, placed)
            digest.update(_load_chunk(placed, draft.quantity.grid.shape).tobytes())
        attrs = stamp("ensemble", plain=not draft.space.has_choices)
        attrs |= {"digest": digest.hexdigest()[:32], "contents": json.dumps(contents)}
        _write_metadata(building / "store", draft, attrs)
        for placed in (building / "chunks").iterdir():
            placed.rename(building / "store" / draft.quantity.name / placed.name)
        if path.exists():
            path.rename(old)
        (building / "store").rename(path)
    remove(building)
    remove(old)
    return Ensemble.open(path)


def _contents(draft: Ensemble) -> dict[str, Any]:
    return {
        "ids": draft.ids,
        "parameters": draft.parameters.tolist(),
        "prior": draft.space.to_json(),
        "grid": draft.quantity.grid.to_json(),
        "variable": draft.quantity.name,
        "units": draft.quantity.units,
        "absent_parameters": draft.absent_parameters.tolist(),
        "notes": draft.notes,
    }


def _place(chunk: bytes | Path, destination: Path) -> None:
    if isinstance(chunk, bytes):
        destination.write_bytes(chunk)
        return
    try:
        os.link(chunk, destination)
    except OSError:  # Not every file system has hard links.
        shutil.copyfile(chunk, destination)


def _write_metadata(path: Path, draft: Ensemble, attrs: dict[str, Any]) -> None:
    """Everything but the fields' chunks. Format 2, because its text arrays are standard."""
    import dask.array

    shape = draft.quantity.grid.shape
    template: Any = dask.array.empty((len(draft), *shape), dtype=_DTYPE, chunks=-1)
    dataset = draft.quantity.dataset({draft.quantity.name: (("run",), template, None, "")})
    dataset["parameters"] = ("run", "parameter"), draft.parameters, draft.space.attributes()
    numbered = all(re.fullmatch(r"[0-9]{1,18}", run) for run in draft.ids)
    dataset = dataset.assign_coords(
        run=np.array(draft.ids, dtype=np.int64 if numbered else str), parameter=np.array(draft.space.names)
    )
    encoding = {draft.quantity.name: {"chunks": (1, *shape), "compressors": [_CODEC], "_FillValue": np.nan}}
    dataset.assign_attrs(attrs).to_zarr(path, zarr_format=2, compute=False, encoding=encoding, consolidated=True)


def _chunk_name(run: int) -> str:
    return f"{run}.0.0"


def _load_chunk(path: Path, shape: tuple[int, int]) -> np.ndarray:
    """(1, y, x). Zarr itself would give fill values for a lost chunk, and takes a millisecond more."""
    try:
        return np.frombuffer(bytearray(_CODEC.decode(path.read_bytes())), _DTYPE).reshape(1, *shape)
    except (OSError, RuntimeError, ValueError) as error:
        raise _not_whole(path.parents[1]) from error


def _not_whole(path: Path) -> InputError:
    return InputError(f"{path} is half-written or damaged. Delete it and run `scdc ingest` again.")
