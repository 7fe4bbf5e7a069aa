"""A study's quantities by their controls, and its ensemble with the cheap maps lifted to the best level."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_scdc.emulators.controls.channels import ReadMaps
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.lifting import Lifting
from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.study import Study
from hpc_scdc.workflow.steps.observe import paired


def families_of(study: Study, ensemble: Ensemble) -> dict[str, Family]:
    """By each stored quantity's name without its labels."""
    settings: dict[str, dict[str, Mapping[str, str]]] = {}
    for name, each in ensemble.arrays.items():
        settings.setdefault(each.key, {})[name] = each.setting
    counts = {name: int(each.present.sum()) for name, each in ensemble.arrays.items()}
    return {key: Family.of(own, study.controls, counts) for key, own in settings.items()}


def stated_maps(study: Study, ensemble: Ensemble) -> dict[str, Map]:
    """With the study's transforms."""
    return {
        each.name: replace(each.stored.quantity, transform=study.map_keys(each.stated).transform)
        for each in paired(study, ensemble, study.stated_quantities)
        if isinstance(each.stored.quantity, Map)
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class _LiftedRuns(Stored):
    """A map of the best level, of which some runs are lifted ones."""

    real: Stored
    lifted: ReadMaps
    numbers: np.ndarray
    """(run,): by which each is read from that."""

    def read(self, indices: Iterable[int] | np.ndarray, steps: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        values = self.real.read(places := np.fromiter(indices, int), steps)
        for row in np.flatnonzero(self.present[places] & ~self.real.present[places]):
            values[row] = self.lifted(self.numbers[places[[row]]], None if steps is None else np.asarray(steps))[0]
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class _LiftedEnsemble(Ensemble):
    real: Ensemble

    @cached_property
    def complete(self) -> np.ndarray:
        return self.real.complete


def lifted(study: Study, ensemble: Ensemble, liftings: Mapping[str, Lifting]) -> Ensemble:
    """With lifted runs where a map has no real one. No test run is ever lifted."""
    if not (liftings := {key: each for key, each in liftings.items() if each.lifts}):
        return ensemble
    arrays, families, maps = dict(ensemble.arrays), families_of(study, ensemble), stated_maps(study, ensemble)
    for key, lifting in liftings.items():
        family = families[key]
        read = lifting.reader(family, maps, {name: each.read for name, each in ensemble.arrays.items()})
        for scenario, name in enumerate(family.names):
            real, numbers = arrays[name], np.arange(len(ensemble)) * len(family) + scenario
            present = real.present | np.isin(numbers, lifting.lifts[-1].runs)
            given = real.store, real.quantity, present, real.notes, real.digest, real.setting
            arrays[name] = _LiftedRuns(*given, real=real, lifted=read, numbers=numbers)
    given_too = ensemble.absent_parameters, ensemble.digest, ensemble.merged
    return _LiftedEnsemble(
        ensemble.path, ensemble.ids, ensemble.parameters, ensemble.space, arrays, *given_too, real=ensemble
    )
