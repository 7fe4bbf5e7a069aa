"""The work of `scdc train`: lift, find chance, and keep or fit each quantity. Unlike its plan, it needs torch."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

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
from hpc_scdc.emulators.warm_start import WarmStart
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import thinned
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.kinds import AnyQuantity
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
from hpc_scdc.workflow.earlier import Earlier
from hpc_scdc.workflow.fit_inputs import FitInputs
from hpc_scdc.workflow.levels import families_of, lifted, stated_maps
from hpc_scdc.workflow.map_training import MapTraining, released_file
from hpc_scdc.workflow.pausing import KeptWork
from hpc_scdc.workflow.results.emulator import write_emulator
from hpc_scdc.workflow.steps.observe import paired


def train_emulator(
    study: Study, ensemble: Ensemble, split: Split, scratch: Path, others: Sequence[Path], world: World
) -> None:
    """It may take work over from one of the emulators in the folders `others`, the latest first."""
    device = devices.claim(world, own_gpu=study.has_map)
    sizes = f"{len(split.train)} runs to train on, {len(split.validation)} for validation, {len(split.test)} for tests"
    log(f"train: {sizes}; {devices.describe(world, device)}")
    training = _Training.of(study, ensemble, split, scratch, others, device, world)
    emulator = training.run(world)
    if world.leads:
        about: dict[str, Any] = {
            f"{part}_ids": [ensemble.ids[i] for i in getattr(split, part)] for part in ("validation", "test")
        }
        about |= {"started_from": training.started_from, "split": split.to_json()}
        if emulator.joining is JointEmulator:
            about["inputs"] = {key: vars(each) for key, each in training.inputs.items()}
        write_emulator(study.emulator_folder, emulator, about, decisions.so_far())


@dataclass
class _Training:
    study: Study
    ensemble: Ensemble
    """With any lifted runs."""
    split: Split
    families: dict[str, Family]
    inputs: dict[str, FitInputs]
    earlier: Earlier | None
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
    started_from: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        study: Study,
        ensemble: Ensemble,
        split: Split,
        scratch: Path,
        others: Sequence[Path],
        device: torch.device,
        world: World,
    ) -> Self:
        families, maps, series = families_of(study, ensemble), stated_maps(study, ensemble), {}
        for each in paired(study, ensemble, study.stated_quantities):
            if not each.stated.is_lesser:
                split.among(each.stored.present, each.name)  # It refuses too few runs.
            if each.name not in maps:
                series[each.name] = each.series()
        every: dict[str, AnyQuantity] = {**maps, **series}
        inputs = {key: FitInputs.of(study, ensemble, split, f, every[f.names[0]], world) for key, f in families.items()}
        earlier = Earlier.find(others, inputs, scratch, device, world)
        keys = [key for key, each in families.items() if len(each.levels) > 1 and each.names[0] in maps]
        seen, most = ensemble.runs(split.seen, split), study.emulator.process_runs or PROCESS_RUNS
        stored = {name: each.read for name, each in ensemble.arrays.items()}

        def lift(number: int) -> Lifting:
            if earlier and earlier.unchanged(keys[number]):
                return earlier.emulator.liftings[keys[number]]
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
        given = families, inputs, earlier, liftings, maps, series, cells, runs, whole.space
        return cls(study, whole, split, *given, scratch, device)

    def run(self, world: World) -> Emulator:
        begun = world.decide((self.scratch / "start.safetensors").exists)
        chance, as_before = (self._released_chance(world), False) if begun else self._chance(world)
        if chance:
            self.runs = replace(self.runs, theta=chance.of_runs(self.runs.theta, self.runs.indices))
            self.space = chance.beside(self.space)
        kept, fidelities, warm = self._take_over(as_before)
        left = {key: each for key, each in self.families.items() if each.names[0] not in kept}
        parts, series = kept | self._maps(left, warm, world), self._series(left, world)
        for key, family in left.items():
            for k, name in enumerate(family.names):
                bought = self.liftings[key].bought[k] if key in self.liftings else None
                if key in series:
                    quantity, bought = self.series[name], series[key][k].bought
                    parts[name] = Emulated(quantity, series[key][k].emulator, np.ones(quantity.shape, bool))
                if name != key:
                    parts[name] = replace(parts[name], member=Member(key, dict(family.scenarios[k])))
                if bought:
                    fidelities[name] = {"quantity": key} | bought.told(family, name)
        names = [name for each in self.families.values() for name in each.names]
        parts, fidelities = {n: parts[n] for n in names}, {n: fidelities[n] for n in names if n in fidelities}
        joining = ReleasedJoint if begun else JointEmulator
        return Emulator(self.ensemble.space, parts, self.device, chance, joining, self.liftings, fidelities)

    def _chance(self, world: World) -> tuple[Chance | None, bool]:
        """With whether it is the earlier emulator's, or both have none."""
        settings, rng, earlier = self.study.emulator, generator(self.study.seed, Purpose.CHANCE), self.earlier
        every: dict[str, Quantity] = {**self.maps, **self.series}
        best = {n: q for n, q in every.items() if not self.ensemble.arrays[n].is_lesser}
        runs, chance = self.runs[self.split.seen].only({name: self.runs.readers[name] for name in best}), None
        if earlier and earlier.settles_chance(runs):
            return earlier.chance(list(best)), True
        if settings.chance_steps != 0 and settings.components:
            most = settings.process_runs or chance_fitting.MOST_RUNS
            given = runs, self.space, best, rng, settings.chance_steps, most, self.ensemble.has_controls
            workers = KeptWork("train", self.scratch, world, "chance")
            chance = workers.once(lambda: chance_fitting.fit_chance(*given), Chance | None)
        return chance, bool(earlier and not (chance or earlier.emulator.chance))

    def _take_over(self, same_chance: bool) -> tuple[dict[str, Emulated], dict[str, Any], dict[str, WarmStart | None]]:
        """The parts that are kept, their `fidelities`, and each other quantity's warm start. It lets go of the rest."""
        earlier, self.earlier, kept, warm = self.earlier, None, dict[str, Emulated](), {}
        if not earlier:
            return {}, {}, {}
        for key, family in self.families.items():
            if same_chance and earlier.unchanged(key):
                kept |= earlier.parts(key, family)
            else:
                warm[key] = earlier.warm_start(key, family, self.runs, self.ensemble.parameters, self.split.train)
        self.started_from = earlier.started_from
        return kept, {name: each for name, each in earlier.emulator.fidelities.items() if name in kept}, warm

    def _maps(
        self, left: Mapping[str, Family], warm: Mapping[str, WarmStart | None], world: World
    ) -> dict[str, Emulated]:
        families = {key: each for key, each in left.items() if each.names[0] in self.maps}
        parts: dict[str, Emulated] = {}
        with process_group(world) if families else nullcontext(world) as group:
            group.idle_cores = world.idle_cores
            for place, (key, family) in enumerate(families.items()):
                log(f"train: {key}")
                given = self.maps[family.names[0]], self.thinnings[family.names[0]], self.scratch / str(place or "")
                how = self.runs, self.space, self.device, warm.get(key)
                training = MapTraining(self.study, self.ensemble, self.split, *how)
                with decisions.about(key):
                    parts |= dict(zip(family.names, training.parts(family, *given, group), strict=True))
        return parts

    def _series(self, left: Mapping[str, Family], world: World) -> dict[str, tuple[SeriesPart, ...]]:
        """Series and scalars tune nothing on the validation runs, and so learn from those too."""
        keys = [key for key, each in left.items() if each.names[0] in self.series]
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
