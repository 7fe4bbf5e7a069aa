"""The work of `scdc train`: lift, find chance, and fit each quantity. Apart from its plan, because it needs torch."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch

from hpc_scdc import decisions
from hpc_scdc.arrays import from_arrays
from hpc_scdc.emulators.chance import fitting as chance_fitting
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.lifting import Lifting
from hpc_scdc.emulators.controls.series import SeriesPart, fit_series
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import MOST_RUNS
from hpc_scdc.emulators.trained import Emulated, Emulator
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import thinned
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning, thinning_for
from hpc_scdc.quantities.members import Member
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.released import emulators as released
from hpc_scdc.released.sampling import ReleasedJoint
from hpc_scdc.study import Study
from hpc_scdc.study.method import PROCESS_RUNS
from hpc_scdc.workflow.levels import families_of, lifted, stated_maps
from hpc_scdc.workflow.map_training import MapTraining, released_file
from hpc_scdc.workflow.pausing import KeptWork
from hpc_scdc.workflow.results.emulator import write_emulator
from hpc_scdc.workflow.steps.observe import paired


def train_emulator(study: Study, ensemble: Ensemble, split: Split, scratch: Path, world: World) -> None:
    device = devices.claim(world, own_gpu=study.has_map)
    sizes = f"{len(split.train)} runs to train on, {len(split.validation)} for validation, {len(split.test)} for tests"
    log(f"train: {sizes}; {devices.describe(world, device)}")
    emulator = _Training.of(study, ensemble, split, scratch, device, world).run(world)
    if world.leads:
        held_out = {f"{part}_ids": [ensemble.ids[i] for i in getattr(split, part)] for part in ("validation", "test")}
        about = held_out | {"split": split.to_json()}
        write_emulator(study.emulator_folder, emulator, about, decisions.so_far())


@dataclass(frozen=True)
class _Training:
    study: Study
    ensemble: Ensemble
    """With any lifted runs."""
    split: Split
    families: dict[str, Family]
    liftings: dict[str, Lifting]
    maps: dict[str, Map]
    series: dict[str, Series]
    """With the scalars. Like the maps, they are under every setting."""
    thinnings: dict[str, Thinning]
    runs: JointRuns
    """All of the ensemble's, read on the thinned grids. Their `theta` gain any chance coordinates, like `space`."""
    space: ParameterSpace
    scratch: Path
    device: torch.device

    @classmethod
    def of(
        cls, study: Study, ensemble: Ensemble, split: Split, scratch: Path, device: torch.device, world: World
    ) -> Self:
        families, maps, series = families_of(study, ensemble), stated_maps(study, ensemble), {}
        for each in paired(study, ensemble, study.stated_quantities):
            if not each.stated.is_lesser:
                split.among(each.stored.present, each.name)  # It refuses too few runs.
            if each.name not in maps:
                series[each.name] = each.series()
        keys = [key for key, each in families.items() if len(each.levels) > 1 and each.names[0] in maps]
        seen, most = ensemble.runs(split.seen, split), study.emulator.process_runs or PROCESS_RUNS
        stored = {name: each.read for name, each in ensemble.arrays.items()}

        def lift(number: int) -> Lifting:
            rng = generator(study.seed, Purpose.BASIS)
            with decisions.about(keys[number]):
                return Lifting.fit(families[keys[number]], maps, seen, stored, ensemble.space, most, rng)

        fitted = KeptWork("train", scratch, world, "levels").map(lift, len(keys), Lifting) if keys else []
        whole = lifted(study, ensemble, liftings := dict(zip(keys, fitted, strict=True)))
        cells = {
            name: thinning_for(each.shape, study.emulator) if each.time is None else Thinning(each.shape)
            for name, each in maps.items()
        }
        runs = whole.runs(np.arange(len(whole)), split)
        runs = replace(runs, readers={**runs.readers, **{n: thinned(runs.readers[n], c) for n, c in cells.items()}})
        return cls(study, whole, split, families, liftings, maps, series, cells, runs, whole.space, scratch, device)

    def run(self, world: World) -> Emulator:
        earlier = world.decide((self.scratch / "start.safetensors").exists)
        chance, whole = self._released_chance(world) if earlier else self._chance(world), self
        if chance:
            runs = replace(self.runs, theta=chance.of_runs(self.runs.theta, self.runs.indices))
            whole = replace(self, runs=runs, space=chance.beside(self.space))
        parts, series, fidelities = whole._maps(world), whole._series(world), {}
        for key, family in self.families.items():
            for k, name in enumerate(family.names):
                bought = self.liftings[key].bought[k] if key in self.liftings else None
                if key in series:
                    quantity, bought = self.series[name], series[key][k].bought
                    parts[name] = Emulated(quantity, series[key][k].emulator, np.ones(quantity.shape, bool))
                if name != key:
                    parts[name] = replace(parts[name], member=Member(key, dict(family.scenarios[k])))
                if bought:
                    fidelities[name] = {"quantity": key} | bought.told(family, name)
        joining = ReleasedJoint if earlier else JointEmulator
        return Emulator(self.space, parts, self.device, chance, joining, self.liftings, fidelities)

    def _chance(self, world: World) -> Chance | None:
        settings, rng = self.study.emulator, generator(self.study.seed, Purpose.CHANCE)
        if settings.chance_steps == 0 or not settings.components:
            return None
        every: dict[str, Quantity] = {**self.maps, **self.series}
        best = {n: q for n, q in every.items() if not self.ensemble.arrays[n].is_lesser}
        runs = self.runs[self.split.seen].only({name: self.runs.readers[name] for name in best})
        most = settings.process_runs or chance_fitting.MOST_RUNS
        given = runs, self.space, best, rng, settings.chance_steps, most, self.ensemble.has_controls
        workers = KeptWork("train", self.scratch, world, "chance")
        return workers.once(lambda: chance_fitting.fit_chance(*given), Chance | None)

    def _maps(self, world: World) -> dict[str, Emulated]:
        training = MapTraining(self.study, self.ensemble, self.split, self.runs, self.space, self.device)
        families = {key: each for key, each in self.families.items() if each.names[0] in self.maps}
        parts: dict[str, Emulated] = {}
        with process_group(world) if families else nullcontext(world) as group:
            group.idle_cores = world.idle_cores
            for place, (key, family) in enumerate(families.items()):
                log(f"train: {key}")
                given = self.maps[family.names[0]], self.thinnings[family.names[0]], self.scratch / str(place or "")
                with decisions.about(key):
                    parts |= dict(zip(family.names, training.parts(family, *given, group), strict=True))
        return parts

    def _series(self, world: World) -> dict[str, tuple[SeriesPart, ...]]:
        """Series and scalars tune nothing on the validation runs, and so learn from those too."""
        keys = [key for key, each in self.families.items() if each.names[0] in self.series]
        runs, most = self.runs[self.split.seen], self.study.emulator.process_runs or MOST_RUNS

        def fit(number: int) -> tuple[SeriesPart, ...]:
            rng = generator(self.study.seed, Purpose.BASIS)
            with decisions.about(keys[number]):
                return fit_series(self.families[keys[number]], self.series, runs, self.space, most, rng)

        # A training that an earlier release stopped has kept pieces of another form, under the name "numbers".
        fitted = KeptWork("train", self.scratch, world, "series").map(fit, len(keys), tuple[SeriesPart, ...])
        return dict(zip(keys, fitted, strict=True))

    def _released_chance(self, world: World) -> Chance | None:
        saved = released_file(self.scratch / "chance.safetensors", world)
        return from_arrays(Chance, arrays) if saved and (arrays := released.chance(saved[0])) else None
