"""The folder `emulator/`, which holds all that is needed to load it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, as_arrays, from_arrays, nest, unnest
from hpc_scdc.decisions import Decisions
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.controls.lifting import Lifting
from hpc_scdc.emulators.controls.maps import Section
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
from hpc_scdc.quantities.members import Member
from hpc_scdc.quantities.series.kind import UNBOUNDED
from hpc_scdc.released import emulators as released
from hpc_scdc.released.sampling import ReleasedJoint, ReleasedSeries
from hpc_scdc.storage.arrays import checksum, read_arrays, write_arrays
from hpc_scdc.storage.formats import fingerprint, read_json, stamp, write_json

OF_ALL_QUANTITIES = ("validation_ids", "test_ids", "split", "inputs", "started_from")
"""The keys of `training` that are not the first quantity's own."""


def write_emulator(folder: Path, emulator: Emulator, training: dict[str, Any], decisions: Decisions) -> None:
    """`training` is what holds for all quantities. The first of them lies at the top of both files."""
    (arrays, first), *others = map(_saved, emulator.parts.values())
    for place, (own, _) in enumerate(others, 1):
        arrays |= nest(f"quantity{place}", own)
    # Within the digest, so that no posterior outlives the labels or the names that it shows.
    names = fingerprint([emulator.space.attributes(), *(each.quantity.to_json() for each in emulator.parts.values())])
    arrays |= nest("chance", as_arrays(emulator.chance)) | {"names": np.frombuffer(names.encode(), np.uint8)}
    arrays |= nest("liftings", as_arrays(tuple(emulator.liftings.values())))
    write_arrays(folder / "weights.safetensors", "emulator", arrays, {})
    described = first | {"digest": checksum(arrays)[:32], "prior": emulator.space.to_json(), "decisions": decisions}
    described |= {"training": first["training"] | training} | ({"others": [e for _, e in others]} if others else {})
    described |= {} if emulator.joining is JointEmulator else {"begun_in_version": 2}
    if any(each.member or len(each.quantity.shape) > 2 for each in emulator.parts.values()):
        described |= stamp("emulator", plain=False)
    if emulator.fidelities:
        described |= {"fidelities": emulator.fidelities, "lifted": list(emulator.liftings)}
    write_json(folder / "emulator.json", "emulator", described)


def read_emulator(folder: Path, device: torch.device) -> Emulator:
    described = read_json(folder / "emulator.json", "emulator")
    arrays, _ = read_arrays(folder / "weights.safetensors", "emulator")
    if checksum(arrays)[:32] != described["digest"]:
        raise InputError(f"{folder}: its two files come from different emulators. Copy the folder whole.")
    earlier, parts = described["format_version"] < 3, dict[str, Emulated]()
    for place, entry in enumerate([described, *described.get("others", ())]):
        own = unnest(f"quantity{place}", arrays) if place else arrays
        if scenario := entry.get("scenario"):  # The first scenario has the arrays of all.
            first = list(parts.values())[-scenario]
            assert first.section
            part = replace(first, quantity=replace(first.quantity, name=entry["variable"]))
            section: Section | None = replace(first.section, scenario=scenario)
        else:
            part, section = restored(own, entry, device, earlier), None
            if scenario is not None and not isinstance(part.model, SeriesEmulator):
                section = Section(part.model, own["scenarios"], scenario)
        member = Member(**entry["member"]) if "member" in entry else None
        model = section.emulator() if section else part.model
        parts[entry["variable"]] = replace(part, model=model, member=member, section=section)
    own = released.chance(unnest("chance", arrays)) if earlier else unnest("chance", arrays)
    joining = ReleasedJoint if earlier or "begun_in_version" in described else JointEmulator
    space, chance = ParameterSpace.from_json(described["prior"]), from_arrays(Chance, own) if own else None
    liftings = from_arrays(tuple[Lifting, ...], unnest("liftings", arrays))
    levels = dict(zip(described.get("lifted", ()), liftings, strict=True)), described.get("fidelities", {})
    return Emulator(space, parts, device, chance, joining, *levels)


def restored(arrays: Arrays, entry: dict[str, Any], device: torch.device, earlier: bool) -> Emulated:
    """One quantity, from its arrays and its entry in `emulator.json`; as versions 1 and 2 have them, if `earlier`."""
    quantity, known, notes = from_json(entry), arrays["known"], entry["model"]
    if not isinstance(quantity, Map):
        series = (
            from_arrays(ReleasedSeries, released.series(arrays))
            if earlier
            else from_arrays(SeriesEmulator, arrays, device)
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
    entry = part.quantity.to_json() | ({"member": vars(part.member)} if part.member else {})
    if section := part.section:
        entry["scenario"] = section.scenario
        if section.scenario:
            return {}, entry
    if isinstance(model := section.pooled if section else part.model, SeriesEmulator):
        arrays, notes = as_arrays(model), {"components": len(model.basis), "runs": len(model.residual_runs)}
    elif isinstance(model, RefinedEmulator):
        arrays, notes = model.thinned.save()
        arrays, notes = arrays | nest("pieces", as_arrays(model.pieces)), notes | {"stride": model.thinning.stride}
    else:
        arrays, notes = model.save()
    arrays |= {"known": part.known} | ({"scenarios": section.inputs} if section else {})
    return arrays, entry | {"model": notes, "training": part.training}
