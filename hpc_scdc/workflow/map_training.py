"""Training one map under all its scenarios: start or resume, step, save."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.maps import Section
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.history import HistoryEmulator
from hpc_scdc.emulators.history_fitting import fit_history, single_maps
from hpc_scdc.emulators.map_fitting import MapRuns, fit_map
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.emulators.trained import Emulated
from hpc_scdc.emulators.warm_start import WarmStart
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import JointRuns, RealRuns
from hpc_scdc.released.training import released_start, scale_residuals
from hpc_scdc.storage.arrays import Checkpoints, read_arrays
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import KeptWork, Pauses, State, shared_state
from hpc_scdc.workflow.results.emulator import restored

_KIND = "training-checkpoint"


@dataclass(frozen=True)
class MapTraining:
    study: Study
    ensemble: Ensemble
    split: Split
    runs: JointRuns
    """All of the ensemble's, read on the thinned grids. Their `theta` have any chance coordinates, like `space`."""
    space: ParameterSpace
    device: torch.device
    warm: WarmStart | None

    def parts(self, family: Family, quantity: Map, thinning: Thinning, scratch: Path, world: World) -> list[Emulated]:
        """One for each scenario."""
        if finished := released_file(scratch / "finished.safetensors", world):
            return [restored(*finished, self.device, earlier=True)]
        scratch.mkdir(exist_ok=True)
        pooled = self._pooled(family, quantity, thinning, scratch, world)
        if len(family) == 1:
            return [pooled]
        assert not isinstance(pooled.model, SeriesEmulator)
        sections = [Section(pooled.model, family.inputs, k) for k in range(len(family))]
        return [
            replace(pooled, quantity=replace(quantity, name=name), model=each.emulator(), section=each)
            for name, each in zip(family.names, sections, strict=True)
        ]

    def _pooled(self, family: Family, quantity: Map, thinning: Thinning, scratch: Path, world: World) -> Emulated:
        study, workers = self.study, KeptWork("train", scratch, world, "fit")
        read = family.reader([self.ensemble.arrays[name].read for name in family.names])
        train, validation = (self._runs(family, each) for each in (self.split.train, self.split.validation))
        if begun := released_file(scratch / "start.safetensors", world):
            start = released_start(*begun, self.device)
            validation = validation if start.refinement else replace(validation, read=read)
        else:
            given = MapRuns(quantity, train, validation, thinning, read, self.warm)
            how = study.emulator, study.seed, self.device, workers
            with study.stated_quantities[list(self.ensemble.arrays).index(quantity.name)].named():
                start = fit_map(given, *how) if quantity.time is None else fit_history(given, read, *how)
        model: MapEmulator | RefinedEmulator = (emulator := start.emulator)
        inputs = self.space.inputs(self.runs.theta).repeat(len(family), axis=0)
        inputs = np.hstack([inputs, np.tile(family.inputs, (len(self.runs), 1))])
        maps, sides = validation.read, (train.indices, validation.indices)
        if isinstance(emulator, HistoryEmulator):
            keys = emulator.timeline.keys
            numbers = np.arange(len(inputs) * len(keys)).reshape(len(inputs), -1)
            inputs, maps = emulator.training_inputs(inputs), single_maps(read, keys)
            sides = numbers[sides[0]].ravel(), numbers[sides[1]].ravel()
        trainer = Trainer(emulator, inputs, study.training, study.seed, world, self.warm)
        timing = _take_steps(trainer, RunStream(maps, study.training.cache_mb << 20), *sides, scratch)
        if begun:
            scale_residuals(emulator, validation, study.seed, world)
        if start.refinement and emulator.low_rank:
            log("train: fitting the patterns of every cell")
            cells = read, emulator.scaling.heights, math.prod(quantity.shape)
            model = RefinedEmulator(emulator, thinning, start.refinement.pieces(emulator.low_rank, *cells, workers))
        steps = self.warm.denoiser_steps if self.warm else trainer.step
        return Emulated(quantity, model, start.known, {"history": trainer.history, "steps_anew": steps, **timing})

    def _runs(self, family: Family, places: np.ndarray) -> RealRuns:
        """Pooled, with the emulator's inputs for their `theta`."""
        runs = family.pooled(self.runs[places], best := family.levels[-1]).of(best.label)
        return replace(runs, theta=family.beside(self.space).inputs(runs.theta))


def released_file(path: Path, world: World) -> State | None:
    """Only a training that an earlier release began has it."""
    return shared_state(world, lambda: read_arrays(path, _KIND) if path.exists() else None)


def _take_steps(
    trainer: Trainer, stream: RunStream, train: np.ndarray, validation: np.ndarray, scratch: Path
) -> dict[str, float]:
    checkpoints, steps = Checkpoints(scratch, _KIND), trainer.steps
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
