"""A trained study's quantities: those that are emulated, those derived from them, and the modes of maps in time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from hpc_scdc import decisions
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import RunStream, thinned
from hpc_scdc.observations.modes import Modes
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation, read_observation
from hpc_scdc.quantities.map.picking import Picking
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.quantities.members import Member
from hpc_scdc.quantities.runs import JointRuns, Read, Values
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workers import RUNS_AT_ONCE
from hpc_scdc.workflow.levels import lifted
from hpc_scdc.workflow.naming import members_of, modes_of
from hpc_scdc.workflow.results.emulator import read_emulator
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import StudyQuantity, observed_quantities, paired

_SPARSE = 0.1  # The kept cells would miss too much of an observation with a smaller share of the grid.
_MODES_BYTES = 256 << 20  # Of the runs' modes, which are read many times, and each time from many steps.


class TrainedQuantities:
    """A study whose emulator is up to date, loaded on this rank's device. Its observed maps' files are written."""

    def __init__(self, study: Study, world: World) -> None:
        self.study, self.split = study, train.trained_split(study)
        self.emulator = read_emulator(study.emulator_folder, devices.claim(world))
        self.ensemble = lifted(study, Ensemble.open(study.ensemble_store), self.emulator.liftings)
        self.decisions: decisions.Decisions = []
        """Those that were made in setting up the `problem`."""

    @cached_property
    def quantities(self) -> dict[str, StudyQuantity]:
        """By name: all that is emulated or derived."""
        stated = [each for each in self.study.stated_quantities if not each.is_lesser] + self.study.derived_quantities
        return {each.name: each for each in paired(self.study, self.ensemble, stated)}

    @cached_property
    def observed(self) -> dict[str, StudyQuantity]:
        with decisions.recording() as made:
            found = observed_quantities(self.study, self.ensemble)
        self.decisions += made
        return {each.name: each for each in found}

    @cached_property
    def timed(self) -> dict[str, TimedObservation]:
        """Of the observed maps in time. A study without observations is validated on whole histories of its first."""
        if self.study.observed or not (first := next(iter(self.quantities.values()))).stated.in_time:
            return {name: each.timed() for name, each in self.observed.items() if each.stated.in_time}
        history = first.stored.quantity
        assert isinstance(history, Map) and history.time is not None
        return {
            first.name: TimedObservation.of_maps(history, history.time, first.stored.read(self._having(first)[:1])[0])
        }

    @cached_property
    def modes(self) -> dict[str, Modes]:
        found, parts = {}, self.emulator.parts
        with decisions.recording() as made:
            for name, seen in self.timed.items():
                found[name] = modes_of(self.study, self.stated(name), parts[name].quantity, parts[name].known, seen)
        self.decisions += made
        return found

    @cached_property
    def derivations(self) -> list[Derivation]:
        """The study's, and then those of the modes."""
        own = dict.fromkeys(each.derivation for each in self.quantities.values() if each.derivation)
        masked = [_where_known(each, self.emulator.parts[each.source].known) for each in own]
        return [*masked, *(each.derivation for each in self.modes.values())]

    @cached_property
    def members(self) -> dict[str, Member]:
        return members_of({name: (each.stated, each.region) for name, each in self.quantities.items()}, self.modes)

    @cached_property
    def whole_maps(self) -> dict[str, Map]:
        """All that have a file of fields, on the grid of that."""
        every = {name: part.quantity for name, part in self.emulator.parts.items()}
        every |= {name: own for each in self.derivations for name, own in each.quantities.items()}
        return {name: each for name, each in every.items() if isinstance(each, Map)}

    @cached_property
    def whole_source(self) -> JointEmulator:
        """It draws no map on a thinned grid."""
        return replace(
            self.emulator.joint, derived={name: each for each in self.derivations for name in each.quantities}
        )

    @cached_property
    def thinnings(self) -> dict[str, Thinning]:
        """Of the large maps, as calibrations see them."""
        found = {name: part.thinning for name, part in self.emulator.parts.items() if part.thinning}
        for name, each in self.observed.items():
            if name not in found:
                continue
            seen = read_observation(each.file) if getattr(each.stated.observation, "file", None) else None
            if seen and (seen.points is not None or np.isfinite(seen.values).mean() < _SPARSE):
                found[name] = Picking.of(found[name], seen)
            log(f"{name} is compared at {found[name].describe()}, as emulator.cells allows")
        # Scenarios share their model error, and so their cells.
        return found | {
            n: found[o] for o in found.keys() & self.observed for n in found if self.stated(n).key == self.stated(o).key
        }

    def stated(self, name: str) -> Stated:
        """The study's entry for a quantity, or for the map in time that it is a mode of."""
        return self.quantities[self._history_of(name) or name].stated

    def known(self, name: str) -> np.ndarray:
        """Where some training run knows a map."""
        if name in self.emulator.parts:
            return self.emulator.parts[name].known
        if history := self._history_of(name):
            return np.asarray(np.isfinite(self.modes[history].observations[name].values))
        own = self.quantities[name]
        return np.asarray(np.isfinite(own.stored.read(self._having(own)[:RUNS_AT_ONCE])).any(axis=0))

    def whole_observation(self, name: str) -> Observation | None:
        """Of a single map."""
        if history := self._history_of(name):
            return self.modes[history].observations[name]
        return read_observation(self.observed[name].file) if name in self.observed else None

    def runs(self, places: np.ndarray, thinnings: Mapping[str, Thinning], derived: bool = False) -> JointRuns:
        """With the emulated quantities, and if asked with all that is `derived` from them."""
        own = {name: each.stored for name, each in self.quantities.items() if derived or name in self.emulator.parts}
        readers: dict[str, Read] = {name: each.read for name, each in own.items()}
        readers |= {name: thinned(readers[name], each) for name, each in thinnings.items()}
        present = {name: each.present[places] for name, each in own.items()}
        for history, modes in self.modes.items() if derived else ():
            every = RunStream(partial(self._read_modes, history), _MODES_BYTES).fetch
            for place, name in enumerate(modes.observations):
                readers[name], present[name] = partial(_one_of, every, place), present[history]
        return replace(self.ensemble.runs(places, self.split), readers=readers, present=present)

    def _history_of(self, name: str) -> str | None:
        """The map in time that this is a mode of."""
        if name in self.quantities:
            return None
        return next(history for history, modes in self.modes.items() if name in modes.observations)

    def _having(self, own: StudyQuantity) -> np.ndarray:
        return self.split.train[own.stored.present[self.split.train]]

    def _read_modes(self, history: str, places: np.ndarray) -> np.ndarray:
        """(run, mode, y, x). One run is held at a time."""
        modes, stored = self.modes[history], self.ensemble.arrays[history]
        runs = (modes.measure(torch.from_numpy(stored.read([run], modes.steps))) for run in places)
        return np.stack([torch.cat(list(each.values())).numpy() for each in runs])


def _one_of(read: Read, place: int, runs: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(read(runs)[:, place])


def _where_known(derivation: Derivation, known: np.ndarray) -> Derivation:
    """For an emulator's draws, which have numbers where the runs have none. Its maps stay finite."""
    if known.all():
        return derivation

    def apply(values: torch.Tensor) -> Values:
        own = known if values.shape[1:] == known.shape else known[derivation.steps]
        found = derivation.apply(values.masked_fill(torch.from_numpy(~own).to(values.device), torch.nan))
        return {
            name: each if derivation.quantities[name].is_forecast else each.nan_to_num() for name, each in found.items()
        }

    return replace(derivation, apply=apply)
