"""Write the ensemble's store from chunks that are encoded already."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.store import CODEC, Ensemble, Stored
from hpc_scdc.errors import InputError
from hpc_scdc.quantities.kinds import is_plain
from hpc_scdc.storage.atomic import explain_full_disk, remove
from hpc_scdc.storage.formats import stamp


def assemble(draft: Ensemble, chunks: Mapping[str, Iterable[bytes | Path]]) -> Ensemble:
    """Write the store that `draft` describes, from each quantity's encoded chunks or files that hold them.

    The store is built under another name, so that only a whole one ever stands at its path.
    """
    path = draft.path
    if path.exists() and not (path.name.endswith(".zarr") or (path / ".zgroup").exists()):
        raise InputError(f"{path} exists and is not a Zarr store. Choose another path.")
    building, old = (path.with_name(f".{path.name}.{stage}") for stage in ("partial", "old"))
    remove(building)
    remove(old)
    contents = _contents(draft)
    digest, quantities = hashlib.sha256(), [each.quantity for each in draft.arrays.values()]
    digest.update(
        json.dumps([contents.get(key) for key in ("ids", "parameters", "prior", "grid", "variable", "units")]).encode()
    )
    if not is_plain(quantities):
        # The unit follows from the rest, and a store from before there was one keeps its digest when it is made again.
        described = [{key: value for key, value in q.to_json().items() if key != "log_unit"} for q in quantities]
        digest.update(json.dumps(described).encode())
    if draft.has_controls:
        settings = [(each.setting, each.is_lesser) for each in draft.arrays.values()]
        used = [astuple(member) for member in draft.merged if member.row is not None]
        digest.update(json.dumps([settings, used]).encode())
    with explain_full_disk(path):
        for name, stored in draft.arrays.items():
            (folder := building / "chunks" / name).mkdir(parents=True)
            for chunk_name, chunk in zip(stored.chunk_names, chunks[name], strict=True):
                _place(chunk, folder / chunk_name)
                digest.update(stored.chunk(chunk_name, folder).tobytes())
        attrs = stamp("ensemble", version=_version(draft))
        attrs |= {"digest": digest.hexdigest()[:32], "contents": json.dumps(contents)}
        _write_metadata(building / "store", draft, attrs)
        for placed in (building / "chunks").glob("*/*"):
            placed.rename(building / "store" / placed.parent.name / placed.name)
        if path.exists():
            path.rename(old)
        (building / "store").rename(path)
    remove(building)
    remove(old)
    return Ensemble.open(path)


def _version(draft: Ensemble) -> int:
    """The first that can hold it, so that earlier releases open what they can."""
    if draft.has_controls or any(each.in_time for each in draft.arrays.values()):
        return 3
    return 1 if is_plain([each.quantity for each in draft.arrays.values()]) and not draft.space.has_choices else 2


def _contents(draft: Ensemble) -> dict[str, Any]:
    def entry(stored: Stored) -> dict[str, Any]:
        lacking = np.flatnonzero(~stored.present).tolist()
        under = {"setting": stored.setting, "is_lesser": stored.is_lesser} if stored.setting else {}
        return stored.quantity.to_json() | {"notes": stored.notes} | under | ({"lacking": lacking} if lacking else {})

    first, *others = map(entry, draft.arrays.values())
    return {
        "ids": draft.ids,
        "parameters": draft.parameters.tolist(),
        "prior": draft.space.to_json(),
        "absent_parameters": draft.absent_parameters.tolist(),
        **({"members": list(map(astuple, draft.merged))} if draft.merged else {}),
        **first,
        **({"others": others} if others else {}),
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
    """Everything but the chunks. Format 2, because its text arrays are standard."""
    import dask.array
    import xarray as xr

    parts, encoding = [], {}
    for place, (name, stored) in enumerate(draft.arrays.items()):
        quantity = stored.quantity
        template: Any = dask.array.empty((len(draft), *quantity.shape), dtype=quantity.dtype, chunks=-1)
        parts.append(quantity.variable(("run",), template, own_axes=place > 0))
        encoding[name] = {"chunks": stored.chunk_shape, "compressors": [CODEC], "_FillValue": np.nan}
    dataset = xr.merge(parts, compat="override")
    dataset["parameters"] = ("run", "parameter"), draft.parameters, draft.space.attributes()
    numbered = all(re.fullmatch(r"[0-9]{1,18}", run) for run in draft.ids)
    dataset = dataset.assign_coords(
        run=np.array(draft.ids, dtype=np.int64 if numbered else str), parameter=np.array(draft.space.names)
    )
    dataset.assign_attrs(attrs).to_zarr(path, zarr_format=2, compute=False, encoding=encoding, consolidated=True)
