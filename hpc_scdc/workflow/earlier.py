"""What a training takes over from one of the study's earlier emulators.

A quantity is kept if all that its fit follows from is unchanged. A map that has only gained runs starts warm.
"""

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from hpc_scdc import decisions
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.trained import Emulated, Emulator
from hpc_scdc.emulators.warm_start import WarmStart
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.storage.atomic import explain_full_disk, remove
from hpc_scdc.storage.formats import read_json
from hpc_scdc.workflow.fit_inputs import FitInputs
from hpc_scdc.workflow.results.emulator import OF_ALL_QUANTITIES, read_emulator

_CHANCE = "chance coordinates"
# Of the unit cube, as a root mean square over the runs. Ranges that are taken from the table move a little with it.
_MOST_SHIFT = 0.1


@dataclass(frozen=True)
class Earlier:
    """An earlier emulator, beside the inputs of this training. A `key` is a quantity's name in the study file."""

    emulator: Emulator
    described: dict[str, Any]
    then: Mapping[str, FitInputs]
    now: Mapping[str, FitInputs]
    started_from: dict[str, str] = field(default_factory=dict)
    """For all that it has handed over and a new fit would not give: the digest of the emulator behind that."""

    @classmethod
    def find(
        cls, folders: Sequence[Path], now: Mapping[str, FitInputs], scratch: Path, device: torch.device, world: World
    ) -> Self | None:
        """That of the `folders` which saves the most, or the first of equals. A restart finds it in `scratch`."""
        if not world.decide(lambda: _choose(folders, now, scratch / "earlier")):
            return None
        described = read_json(scratch / "earlier" / "emulator.json", "emulator")
        return cls(read_emulator(scratch / "earlier", device), described, FitInputs.recorded(described), now)

    def unchanged(self, key: str) -> bool:
        return self.then.get(key) == self.now[key]

    def settles_chance(self, runs: JointRuns) -> bool:
        """Whether its chance coordinates for these `runs`, or its lack of any, still hold.

        Those of a map hold for further series and scalars too, which would have only a small say in them.
        """
        if any(key not in self.now or each.data != self.now[key].data for key, each in self.then.items()):
            return False
        if list(self.then) == list(self.now):
            return True
        maps = [{key for key, each in inputs.items() if each.runs} for inputs in (self.then, self.now)]
        chance = self.emulator.chance
        return bool(maps[0] and maps[0] == maps[1] and chance and np.array_equal(chance.runs, runs.indices))

    def chance(self, names: Sequence[str]) -> Chance | None:
        """For the quantities of these `names`."""
        self._take_over(_CHANCE)
        if not (chance := self.emulator.chance) or list(names) == list(self.emulator.parts):
            return chance
        self._start(_CHANCE, "they are those of the emulator", "only series or scalars are new")
        own = dict(zip(self.emulator.parts, chance.loadings, strict=True))
        return replace(chance, loadings=tuple(own.get(name, chance.loadings[0].nowhere()) for name in names))

    def parts(self, key: str, family: Family) -> dict[str, Emulated]:
        """Of a quantity that is `unchanged`."""
        for topic in dict.fromkeys([key, *family.names]):
            self._take_over(topic)
        decisions.decided(f"{key}, fit", f"kept from the emulator {self._digest}", "its runs and keys are unchanged")
        parts = {name: self.emulator.parts[name] for name in family.names}
        return {
            name: replace(each, training={k: v for k, v in each.training.items() if k not in OF_ALL_QUANTITIES})
            for name, each in parts.items()
        }

    def warm_start(
        self, key: str, family: Family, runs: JointRuns, parameters: np.ndarray, train: np.ndarray
    ) -> WarmStart | None:
        """For a map, if it has only gained runs, or if only its chance coordinates have moved a little.

        `runs` are all of the ensemble's, with these physical `parameters`, and `train` the places of the training runs.
        """
        if key not in self.then or not (now := self.now[key]).grew_from(then := self.then[key]):
            return None
        before, after = np.array([(place, now.runs[digest]) for digest, place in then.runs.items()]).T
        points, chance = self.emulator.space.to_unit(parameters[after]), self.emulator.chance
        points = chance.of_runs(points, before) if chance else points
        if (
            points.shape != runs.theta[after].shape
            or np.square(points - runs.theta[after]).mean(axis=0).max() > _MOST_SHIFT**2
        ):
            return None
        earlier_places = np.full(len(runs), -1)
        earlier_places[after] = before
        places, scenarios = family.places(family.pooled(runs[train], family.levels[-1]).indices)
        part = self.emulator.parts[family.names[0]]
        model = part.section.pooled if part.section else part.model
        model = model.thinned if isinstance(model, RefinedEmulator) else model
        assert isinstance(model, MapEmulator)
        warm = WarmStart.of(model, earlier_places[places] * len(family) + scenarios, part.training["steps_anew"])
        if warm.share == 1 or (now.runs == then.runs and not chance):
            return None
        evidence = (
            f"{warm.new.sum()} of {len(places)} training runs are new, so it takes {warm.share:.0%} of the updates"
        )
        self._start(key, "it goes on from the emulator", evidence)
        return warm

    @property
    def _digest(self) -> str:
        return str(self.described["digest"])

    def _start(self, topic: str, choice: str, evidence: str) -> None:
        self.started_from[topic] = self._digest
        decisions.decided(f"{topic}, start", f"{choice} {self._digest}", evidence)

    def _take_over(self, topic: str) -> None:
        """Its record goes with it."""
        decisions.repeat(
            each for each in self.described["decisions"] if f"{each['subject']}, ".startswith(f"{topic}, ")
        )
        if digest := self.described["training"]["started_from"].get(topic):
            self.started_from[topic] = digest


def _choose(folders: Sequence[Path], now: Mapping[str, FitInputs], chosen: Path) -> bool:
    """Put the best one's files in `chosen`, and say if there are any. Work that has begun never chooses again."""
    if not chosen.exists():
        remove(partial := chosen.with_suffix(".partial"))
        with explain_full_disk(chosen):
            begun = any(chosen.parent.iterdir())
            partial.mkdir()
            savings = {each: saved for each in folders if not begun and any(saved := _saving(each, now))}
            if best := next(filter(_is_whole, sorted(savings, key=savings.__getitem__, reverse=True)), None):
                for name in ("emulator.json", "weights.safetensors"):
                    _link(best / name, partial / name)
            partial.replace(chosen)
    return (chosen / "emulator.json").exists()


def _saving(folder: Path, now: Mapping[str, FitInputs]) -> tuple[int, int]:
    """The runs of maps that it has learned already, and the quantities that it has unchanged."""
    with suppress(InputError):
        then = FitInputs.recorded(read_json(folder / "emulator.json", "emulator"))
        pairs = [(each, then[key]) for key, each in now.items() if key in then]
        return sum(len(old.runs) for new, old in pairs if new.grew_from(old)), sum(new == old for new, old in pairs)
    return 0, 0


def _is_whole(folder: Path) -> bool:
    try:
        read_emulator(folder, torch.device("cpu"))
    except InputError:
        log(f"train: the earlier emulator in {folder} is damaged, so nothing is taken from it")
        return False
    return True


def _link(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # Not every file system has hard links.
        shutil.copyfile(source, target)
