"""The folder `emulator/`, which holds all that is needed to load it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, as_arrays, from_arrays, nest, unnest
from hpc_scdc.decisions import Decisions
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.history import HistoryEmulator
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.lowrank.refining import Piece
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.emulators.trained import Emulated, Emulator
from hpc_scdc.errors import InputError
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.kinds import from_json
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.series.kind import UNBOUNDED
from hpc_scdc.released import emulators as released
from hpc_scdc.released.sampling import ReleasedJoint, ReleasedSeries
from hpc_scdc.storage.arrays import checksum, read_arrays, write_arrays
from hpc_scdc.storage.formats import fingerprint, read_json, write_json


def write_emulator(folder: Path, emulator: Emulator, training: dict[str, Any], decisions: Decisions) -> None:
    """`training` is what holds for all quantities. The first of them lies at the top of both files."""
    (arrays, first), *others = map(_saved, emulator.parts.values())
    for place, (own, _) in enumerate(others, 1):
        arrays |= nest(f"quantity{place}", own)
    # Within the digest, so that no posterior outlives the labels or the names that it shows.
    names = fingerprint([emulator.space.attributes(), *(each.quantity.to_json() for each in emulator.parts.values())])
    arrays |= nest("chance", as_arrays(emulator.chance)) | {"names": np.frombuffer(names.encode(), np.uint8)}
    write_arrays(folder / "weights.safetensors", "emulator", arrays, {})
    described = first | {"digest": checksum(arrays)[:32], "prior": emulator.space.to_json(), "decisions": decisions}
    described |= {"training": first["training"] | training} | ({"others": [e for _, e in others]} if others else {})
    described |= {} if emulator.joining is JointEmulator else {"begun_in_version": 2}
    write_json(folder / "emulator.json", "emulator", described)


def read_emulator(folder: Path, device: torch.device) -> Emulator:
    described = read_json(folder / "emulator.json", "emulator")
    arrays, _ = read_arrays(folder / "weights.safetensors", "emulator")
    if checksum(arrays)[:32] != described["digest"]:
        raise InputError(f"{folder}: its two files come from different emulators. Copy the folder whole.")
    earlier, parts = described["format_version"] < 3, {}
    for place, entry in enumerate([described, *described.get("others", ())]):
        own = unnest(f"quantity{place}", arrays) if place else arrays
        parts[entry["variable"]] = restored(own, entry, device, earlier)
    own = released.chance(unnest("chance", arrays)) if earlier else unnest("chance", arrays)
    joining = ReleasedJoint if earlier or "begun_in_version" in described else JointEmulator
    return Emulator(
        ParameterSpace.from_json(described["prior"]), parts, device, from_arrays(Chance, own) if own else None, joining
    )


def restored(arrays: Arrays, entry: dict[str, Any], device: torch.device, earlier: bool) -> Emulated:
    """One quantity, from its arrays and its entry in `emulator.json`; as versions 1 and 2 have them, if `earlier`."""
    quantity, known, notes = from_json(entry), arrays["known"], entry["model"]
    if not isinstance(quantity, Map):
        series = (
            from_arrays(ReleasedSeries, released.series(arrays)) if earlier else from_arrays(SeriesEmulator, arrays)
        )
        bounds = UNBOUNDED if series.bounds is None else tuple(series.bounds.tolist())
        quantity = replace(quantity, transform="log" if series.logarithmic else "none", bounds=bounds)
        return Emulated(quantity, series, known, entry["training"])
    arrays = released.one_map(arrays, notes) if earlier else arrays
    model = (MapEmulator if quantity.time is None else HistoryEmulator).restore(arrays, notes, device)
    thinning = Thinning(quantity.shape, notes.get("stride", 1))
    pieces = from_arrays(tuple[Piece, ...], unnest("pieces", arrays), device)
    quantity = replace(quantity, transform=model.scaling.transform)
    return Emulated(quantity, RefinedEmulator(model, thinning, pieces) if thinning else model, known, entry["training"])


def _saved(part: Emulated) -> tuple[Arrays, dict[str, Any]]:
    notes: dict[str, Any]
    if isinstance(model := part.model, SeriesEmulator):
        arrays, notes = as_arrays(model), {"components": len(model.basis), "runs": len(model.residual_runs)}
    elif isinstance(model, RefinedEmulator):
        arrays, notes = model.thinned.save()
        arrays, notes = arrays | nest("pieces", as_arrays(model.pieces)), notes | {"stride": model.thinning.stride}
    else:
        arrays, notes = model.save()
    return arrays | {"known": part.known}, part.quantity.to_json() | {"model": notes, "training": part.training}
