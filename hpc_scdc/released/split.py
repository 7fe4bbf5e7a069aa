"""The split of the runs that releases 0.1.0 and 0.2.0 made. It dealt all runs anew whenever one was added."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.split import TEST, TRAIN, VALIDATION, Split, run_blocks
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study.method import HoldoutSettings


def released_split(ids: Sequence[str], holdout: HoldoutSettings, seed: int, observed: int | None) -> Split:
    """For a training that one of them began. The block of run index `observed` takes the last test block's place."""
    blocks = run_blocks(ids, holdout.block)
    order = generator(seed, Purpose.SPLIT).permutation(blocks.max() + 1)
    tests, validations = (
        max(1, int(share * len(order) + 1e-9)) if share else 0 for share in (holdout.test, holdout.validation)
    )
    if observed is not None and blocks[observed] not in order[:tests]:
        place = int(np.flatnonzero(order == blocks[observed])[0])
        order[[max(tests - 1, 0), place]] = order[[place, max(tests - 1, 0)]]
    first = max(tests, observed is not None)
    parts = (order[first + validations :], order[first : first + validations], order[:tests])
    train, validation, test = (np.flatnonzero(np.isin(blocks, part)) for part in parts)
    return Split(train, validation, test, blocks)


def is_released(record: dict[str, Any]) -> bool:
    """Whether one of them began the step that has this record."""
    return record["versions"]["hpc_scdc"] in ("0.1.0", "0.2.0")


def stored_sides(
    record: dict[str, Any] | None, settings: dict[str, Any], emulator: Path, ids: Sequence[str]
) -> dict[str, dict[str, str]]:
    """The notes for a new training with these `settings`: the "sides" by id that it takes over from the last one.

    Only a split that one of these releases made is taken over, since any other follows from the ids anyway.
    """
    if not record or any(record["settings"][key] != settings[key] for key in ("seed", "holdout")):
        return {}
    if not (is_released(record) and (file := emulator / "emulator.json").is_file()):
        return {"sides": record["notes"]["sides"]} if "sides" in record["notes"] else {}
    try:
        training = json.loads(file.read_bytes())["training"]
    except ValueError:  # The step that needs the file will say that it is damaged.
        return {}
    sides = {run: side for side in (VALIDATION, TEST) for run in training[f"{side}_ids"]}
    # The other ids were not stored. Unless the new runs all come last, they cannot be told from those, and train too.
    places = training["split"][VALIDATION] + training["split"][TEST]
    appended = [ids[place] for place in places if place < len(ids)] == list(sides)
    return {"sides": dict.fromkeys(ids[: len(training["split"]["blocks"])] if appended else ids, TRAIN) | sides}
