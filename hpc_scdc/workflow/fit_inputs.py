"""Digests of what each quantity's fit follows from. They tell which of an earlier training's work still holds."""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.study.method import UNSEEN_IN_RESULT
from hpc_scdc.version import __version__
from hpc_scdc.workers import RUNS_AT_ONCE, Workers, at_once


@dataclass(frozen=True)
class FitInputs:
    """Of one quantity under all its settings. The chance coordinates are an input too, but come from all quantities."""

    settings: str
    """Of all that must stay the same for a warm start."""
    data: str
    """Of its runs, their places and blocks, the parameters' ranges, and the keys that chance is found by."""
    runs: dict[str, int]
    """Only for a map. The place of each run that is no test run, by a digest of its id, side, parameters and values."""

    @classmethod
    def of(
        cls, study: Study, ensemble: Ensemble, split: Split, family: Family, quantity: AnyQuantity, workers: Workers
    ) -> Self:
        runs: dict[str, int] = {}
        for name in (name for level in family.levels for name in level.names):
            runs |= _digests(ensemble, split, name, workers)
        keys, space, is_map = study.emulator, ensemble.space, isinstance(quantity, Map)
        own = [quantity.to_json(), quantity.transform, getattr(quantity, "bounds", None), repr(family), study.seed]
        chance = [keys.chance_steps, keys.process_runs, bool(keys.components), ensemble.has_controls]
        data = [__version__, own, chance, runs, split.blocks[list(runs.values())].tolist(), space.to_json()]
        networks = [keys.model_dump(mode="json"), study.training.model_dump(mode="json", exclude=UNSEEN_IN_RESULT)]
        settings = [own, [(p.name, p.choices) for p in space.parameters], study.holdout.block, is_map and networks]
        return cls(fingerprint(settings), fingerprint(data), runs if is_map else {})

    @classmethod
    def recorded(cls, described: dict[str, Any]) -> dict[str, Self]:
        """By quantity, from `emulator.json`. Earlier releases recorded none."""
        return {key: cls(**each) for key, each in described["training"].get("inputs", {}).items()}

    def grew_from(self, earlier: Self) -> bool:
        """Whether it is a map that still has every earlier run, unchanged and on its side.

        Then nothing that the earlier networks learned from is now held out, or has been withdrawn.
        """
        return self.settings == earlier.settings and bool(earlier.runs) and earlier.runs.keys() <= self.runs.keys()


def _digests(ensemble: Ensemble, split: Split, name: str, workers: Workers) -> dict[str, int]:
    stored = ensemble.arrays[name]
    places = split.seen[stored.present[split.seen]]
    shares, trains = in_pieces(places, 4 * RUNS_AT_ONCE), set(split.train.tolist())

    def digest(place: int, values: np.ndarray) -> np.ndarray:
        found = hashlib.sha256(repr((name, ensemble.ids[place], place in trains)).encode())
        found.update(ensemble.parameters[place].tobytes())
        found.update(np.ascontiguousarray(values).data)
        return np.frombuffer(found.digest()[:8], np.uint8)

    def some(number: int) -> Arrays:
        pieces = in_pieces(shares[number], at_once(RUNS_AT_ONCE, stored.quantity.shape))
        return {"digests": np.stack([d for own in pieces for d in map(digest, own.tolist(), stored.read(own))])}

    digests = workers.rows(some, len(shares)).get("digests", ())
    return {each.tobytes().hex(): place for each, place in zip(digests, places.tolist(), strict=True)}
