"""The work of `scdc train`: start or resume, step, save. Apart from its plan, because it needs torch."""

import math
import time
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch

from hpc_scdc import decisions
from hpc_scdc.arrays import from_arrays
from hpc_scdc.emulators import series
from hpc_scdc.emulators.chance import fitting as chance_fitting
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.history import HistoryEmulator
from hpc_scdc.emulators.history_fitting import fit_history, single_maps
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.map_fitting import MapRuns, fit_map
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.trained import Emulated, Emulator
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.ensemble.stream import RunStream, thinned
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning, thinning_for
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.released import emulators as released
from hpc_scdc.released.sampling import ReleasedJoint
from hpc_scdc.released.training import released_start, scale_residuals
from hpc_scdc.storage.arrays import Checkpoints, read_arrays
from hpc_scdc.study import Study
from hpc_scdc.study.method import EmulatorSettings, TrainingSettings
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.pausing import KeptWork, Pauses, State, shared_state
from hpc_scdc.workflow.results.emulator import restored, write_emulator
from hpc_scdc.workflow.steps.observe import paired

_KIND = "training-checkpoint"


def train_emulator(study: Study, ensemble: Ensemble, split: Split, scratch: Path, world: World) -> None:
    device = devices.claim(world, own_gpu=study.has_map)
    sizes = f"{len(split.train)} runs to train on, {len(split.validation)} for validation, {len(split.test)} for tests"
    log(f"train: {sizes}; {devices.describe(world, device)}")
    emulator = _Training.of(study, ensemble, split, scratch, device).run(world)
    if world.leads:
        held_out = {f"{part}_ids": [ensemble.ids[i] for i in getattr(split, part)] for part in ("validation", "test")}
        about = held_out | {"split": split.to_json()}
        write_emulator(study.emulator_folder, emulator, about, decisions.so_far())


@dataclass(frozen=True)
class _Map:
    stated: Stated
    split: Split
    """Of the runs that have it."""
    thinning: Thinning
    stored: Stored


@dataclass(frozen=True)
class _Training:
    """A study as the plain values that training needs."""

    quantities: dict[str, AnyQuantity]
    maps: dict[str, _Map]
    runs: JointRuns
    """All of the ensemble's, read on the thinned grids. Their `theta` gain any chance coordinates, like `space`."""
    space: ParameterSpace
    seen: np.ndarray
    settings: EmulatorSettings
    stepping: TrainingSettings
    seed: int
    scratch: Path
    device: torch.device

    @classmethod
    def of(cls, study: Study, ensemble: Ensemble, split: Split, scratch: Path, device: torch.device) -> Self:
        runs, quantities, maps = ensemble.runs(np.arange(len(ensemble)), split), {}, {}
        for each in paired(study, ensemble, study.stated_quantities):
            quantity, own = each.stored.quantity, split.among(each.stored.present, each.name)
            if isinstance(quantity, Map):
                quantity = replace(quantity, transform=study.map_keys(each.stated).transform)
                cells = (
                    thinning_for(quantity.shape, study.emulator) if quantity.time is None else Thinning(quantity.shape)
                )
                maps[each.name] = _Map(each.stated, own, cells, ensemble.arrays[each.name])
            else:
                quantity = each.series()
            quantities[each.name] = quantity
        readers = {**runs.readers, **{name: thinned(each.stored.read, each.thinning) for name, each in maps.items()}}
        given = split.seen, study.emulator, study.training, study.seed, scratch, device
        return cls(quantities, maps, replace(runs, readers=readers), ensemble.space, *given)

    def run(self, world: World) -> Emulator:
        earlier = world.decide((self.scratch / "start.safetensors").exists)
        chance, whole = self._released_chance(world) if earlier else self._chance(world), self
        if chance:
            runs = replace(self.runs, theta=chance.of_runs(self.runs.theta, self.runs.indices))
            whole = replace(self, runs=runs, space=chance.beside(self.space))
        parts = {}
        with process_group(world) if self.maps else nullcontext(world) as group:
            group.idle_cores = world.idle_cores
            for place, name in enumerate(self.maps):
                log(f"train: {name}")
                with decisions.about(name):
                    parts[name] = whole._map(name, self.scratch / str(place or ""), group)
        parts |= whole._series(world)
        return Emulator(self.space, parts, self.device, chance, ReleasedJoint if earlier else JointEmulator)

    def _chance(self, world: World) -> Chance | None:
        settings, rng = self.settings, generator(self.seed, Purpose.CHANCE)
        if settings.chance_steps == 0 or not settings.components:
            return None
        given = self.runs[self.seen], self.space, self.quantities, rng, settings.chance_steps
        most, workers = (
            settings.process_runs or chance_fitting.MOST_RUNS,
            KeptWork("train", self.scratch, world, "chance"),
        )
        return workers.once(lambda: chance_fitting.fit_chance(*given, most), Chance | None)

    def _series(self, world: World) -> dict[str, Emulated]:
        """Series and scalars tune nothing on the validation runs, and so learn from those too."""
        names, most = [name for name in self.quantities if name not in self.maps], self.settings.process_runs

        def fit(number: int) -> series.SeriesEmulator:
            name, rng = names[number], generator(self.seed, Purpose.BASIS)
            with decisions.about(name):
                runs = self.runs[self.seen].only({name: self.runs.readers[name]})
                runs = runs.at_most(most or series.MOST_RUNS, self.space, rng, "runs", "emulator.process_runs")
                quantity = self.quantities[name]
                assert isinstance(quantity, Series)
                return series.SeriesEmulator.fit(runs.of(name), self.space, rng, quantity)

        fitted = KeptWork("train", self.scratch, world, "numbers").map(fit, len(names), series.SeriesEmulator)
        return {
            name: Emulated(self.quantities[name], each, np.ones(self.quantities[name].shape, bool))
            for name, each in zip(names, fitted, strict=True)
        }

    def _map(self, name: str, scratch: Path, world: World) -> Emulated:
        if finished := _released_file(scratch / "finished.safetensors", world):
            return restored(*finished, self.device, earlier=True)
        scratch.mkdir(exist_ok=True)
        own, quantity, workers = self.maps[name], self.quantities[name], KeptWork("train", scratch, world, "fit")
        assert isinstance(quantity, Map)
        runs = replace(self.runs, theta=self.space.inputs(self.runs.theta))
        train, validation = (runs[each].of(name) for each in (own.split.train, own.split.validation))
        if begun := _released_file(scratch / "start.safetensors", world):
            start = released_start(*begun, self.device)
            validation = validation if start.refinement else replace(validation, read=own.stored.read)
        else:
            with own.stated.named():
                given = MapRuns(quantity, train, validation, own.thinning, own.stored.read)
                how = self.settings, self.seed, self.device, workers
                start = fit_map(given, *how) if quantity.time is None else fit_history(given, own.stored.read, *how)
        model: MapEmulator | RefinedEmulator = (emulator := start.emulator)
        inputs, maps, sides = runs.theta, validation.read, (own.split.train, own.split.validation)
        if isinstance(emulator, HistoryEmulator):
            keys = emulator.timeline.keys
            numbers = np.arange(len(inputs) * len(keys)).reshape(len(inputs), -1)
            inputs, maps = emulator.training_inputs(inputs), single_maps(own.stored.read, keys)
            sides = numbers[sides[0]].ravel(), numbers[sides[1]].ravel()
        trainer = Trainer(emulator, inputs, self.stepping, self.seed, world)
        timing = _take_steps(trainer, RunStream(maps, self.stepping.cache_mb << 20), *sides, scratch)
        if begun:
            scale_residuals(emulator, validation, self.seed, world)
        if start.refinement and emulator.low_rank:
            log("train: fitting the patterns of every cell")
            read = own.stored.read, emulator.scaling.heights, math.prod(quantity.shape)
            model = RefinedEmulator(emulator, own.thinning, start.refinement.pieces(emulator.low_rank, *read, workers))
        return Emulated(quantity, model, start.known, {"history": trainer.history, **timing})

    def _released_chance(self, world: World) -> Chance | None:
        saved = _released_file(self.scratch / "chance.safetensors", world)
        return from_arrays(Chance, arrays) if saved and (arrays := released.chance(saved[0])) else None


def _released_file(path: Path, world: World) -> State | None:
    """Only a training that an earlier release began has it."""
    return shared_state(world, lambda: read_arrays(path, _KIND) if path.exists() else None)


def _take_steps(
    trainer: Trainer, stream: RunStream, train: np.ndarray, validation: np.ndarray, scratch: Path
) -> dict[str, float]:
    checkpoints, steps = Checkpoints(scratch, _KIND), trainer.settings.steps
    if saved := shared_state(trainer.world, checkpoints.load):
        trainer.restore(*saved)
        log(f"train: going on from step {trainer.step}")
    pause, held_out = Pauses("train", trainer.settings.checkpoint_seconds, trainer.world), RunStream(stream.read)

    def review_and_pause() -> None:
        if trainer.review_due():
            trainer.review(validation, held_out)
            losses = ", ".join(f"{k} loss {v:.4f}" for k, v in trainer.history[-1].items() if isinstance(v, float))
            log(f"train: step {trainer.step} of {steps}: {losses}")
        pause(lambda: checkpoints.save(*trainer.save()), now=trainer.step == steps or trainer.stalled())

    start = time.perf_counter()
    review_and_pause()
    with track("train", steps, trainer.step) as show:
        for runs, fields in stream.batches(trainer.remaining_batches(train)):
            if trainer.stalled():
                log("train: the validation loss has stopped falling, so training ends here")
                break
            trainer.update(runs, fields)
            show(trainer.step)
            review_and_pause()
    trainer.finish()
    return {"seconds_stepping": time.perf_counter() - start, "seconds_waiting_for_data": stream.seconds_waiting}
