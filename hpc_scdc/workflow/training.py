"""The work of `scdc train`: start or resume, step, save. Apart from its plan, because it needs torch."""

import time
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch

from hpc_scdc.emulators.chance.fitting import fit_chance, fit_process
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.model import Model
from hpc_scdc.emulators.series import MOST_RUNS, SeriesModel
from hpc_scdc.emulators.spread import fit_spread
from hpc_scdc.emulators.start import refined_model, start_model
from hpc_scdc.emulators.trained import Emulated, Emulator
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.ensemble.stream import RunStream, thinned
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.world import Each, World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning, thinning_for
from hpc_scdc.quantities.runs import JointRuns, Read
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, Checkpoints, read_arrays, write_arrays
from hpc_scdc.study import Study
from hpc_scdc.study.method import EmulatorSettings
from hpc_scdc.workflow.pausing import Parts, Pauses, shared_state
from hpc_scdc.workflow.steps.observe import StudyQuantity, paired

_KIND = "training-checkpoint"


@dataclass(frozen=True)
class _Design:
    """What every quantity is emulated from: the parameters, and any chance coordinates."""

    space: ParameterSpace
    theta: np.ndarray
    """(run, parameter) for all runs."""


@dataclass(frozen=True)
class _Thinned:
    """The grid that a map is fitted on, and its runs there."""

    thinning: Thinning
    read: Read

    @classmethod
    def of(cls, stored: Stored, settings: EmulatorSettings) -> Self:
        thinning = thinning_for(stored.quantity.shape, settings)
        return cls(thinning, thinned(stored.read, thinning))


def train_emulator(study: Study, ensemble: Ensemble, split: Split, scratch: Path, world: World) -> None:
    device = devices.claim(world, own_gpu=study.has_map)
    sizes = f"{len(split.train)} runs to train on, {len(split.validation)} for validation, {len(split.test)} for tests"
    log(f"train: {sizes}; {devices.describe(world, device)}")
    quantities = paired(study, ensemble, study.stated_quantities)
    splits = [split.among(each.stored.present, each.stored.quantity.name) for each in quantities]
    maps = [each for each in quantities if isinstance(each.stored.quantity, Map)]
    seen = {each.name: _Thinned.of(each.stored, study.emulator) for each in maps}
    runs = ensemble.runs(split.seen, split)
    runs = replace(runs, readers={**runs.readers, **{name: each.read for name, each in seen.items()}})
    chance, parts = _chance(study, ensemble.space, runs, quantities, scratch, world), []
    design = _Design(ensemble.space, ensemble.space.to_unit(ensemble.parameters))
    if chance:
        design = _Design(chance.whole_space, chance.of_runs(design.theta, np.arange(len(ensemble))))
    with process_group(world) if maps else nullcontext(world) as group:
        for place, each in enumerate(maps):
            if len(quantities) > 1:
                log(f"train: {each.stated.name}")
            folder, keep = scratch / str(place or ""), len(maps) > place + 1
            parts.append(_trained_map(each, seen.pop(each.name), design, splits[place], folder, device, group, keep))
    series = [each.stored for each in quantities[len(maps) :]]
    parts += _fitted_series(ensemble, design, split, series, scratch, study, world)
    if world.leads:
        held_out = {f"{part}_ids": [ensemble.ids[i] for i in getattr(split, part)] for part in ("validation", "test")}
        emulator = Emulator(ensemble.space, {part.quantity.name: part for part in parts}, device, chance)
        emulator.save(study.emulator_folder, {**held_out, "split": split.to_json()})


def _chance(
    study: Study, space: ParameterSpace, runs: JointRuns, quantities: list[StudyQuantity], scratch: Path, world: World
) -> Chance | None:
    path, steps = scratch / "chance.safetensors", study.emulator.chance_steps

    def fitted(deal: Each) -> Arrays:
        if path.exists():
            return read_arrays(path, _KIND)[0]
        if any(scratch.rglob("*.safetensors")):  # An earlier release began this training, without any.
            return {}
        kinds = {each.name: each.stored.quantity for each in quantities}
        for each in quantities:
            if isinstance(quantity := each.stored.quantity, Map):
                kinds[each.name] = replace(quantity, transform=study.map_keys(each.stated).transform)
        given = (space, runs, kinds, steps, generator(study.seed, Purpose.CHANCE), study.emulator.process_runs)
        chance = fit_chance(*given, deal)
        write_arrays(path, _KIND, arrays := chance.save() if chance else {}, {})
        return arrays

    if steps == 0 or not study.emulator.components:
        return None
    return Chance.restore(space, world.broadcast(world.directed(fitted, fit_process)))


def _fitted_series(
    ensemble: Ensemble, design: _Design, split: Split, wanted: list[Stored], scratch: Path, study: Study, world: World
) -> list[Emulated]:
    """On the leader. They tune nothing on the validation runs, and so learn from those too."""
    most = study.emulator.process_runs or MOST_RUNS
    if wanted and most < len(split.seen):
        log(f"train: series and scalars are fitted to {most} of {len(split.seen)} runs (emulator.process_runs)")

    def fit(number: int) -> Arrays:
        name = wanted[number].quantity.name
        runs = replace(ensemble.runs(split.seen, split), theta=design.theta[split.seen])
        runs = runs.only({name: wanted[number].read}).at_most(most, generator(study.seed, Purpose.BASIS))
        return SeriesModel.fit(design.space, runs.of(name)).save()[0]

    fitted = Parts("train", scratch, world).tracked("series", len(wanted), fit) if wanted else []
    return [
        Emulated(stored.quantity, SeriesModel(design.space, **arrays), np.ones(stored.quantity.shape, bool))
        for stored, arrays in zip(wanted, fitted, strict=False)
    ]


def _trained_map(
    own: StudyQuantity,
    seen: _Thinned,
    design: _Design,
    split: Split,
    scratch: Path,
    device: torch.device,
    world: World,
    keep: bool,
) -> Emulated:
    """With `keep`, the result is saved, for a restart while a later map trains."""
    study, theta, finished = own.study, design.theta, scratch / "finished.safetensors"
    if saved := shared_state(world, lambda: read_arrays(finished, _KIND) if finished.exists() else None):
        return Emulated.restore(*saved, design.space, device)
    scratch.mkdir(exist_ok=True)
    model, known = _first_model(own, seen, design, split, scratch / "start.safetensors", device, world)
    read = seen.read if model.recipe else own.stored.read  # An earlier release may have begun on the whole grid.
    trainer = Trainer(model, theta, study.training, study.seed, world)
    timing = _take_steps(study, trainer, RunStream(read, study.training.cache_mb << 20), split, scratch)
    trainer.finish()
    if model.spread and len(split.validation):
        model.spread = fit_spread(model, theta, split.validation, split.blocks, read, study.seed, world)
    deal = Parts("train", scratch, world).tracked
    whole = refined_model(model, own.stored.read, seen.thinning, deal) if model.recipe else model
    trained = Emulated(own.stored.quantity, whole, known, {"history": trainer.history, **timing})
    if keep and world.leads:
        write_arrays(finished, _KIND, *trained.save())
    return trained


def _first_model(
    own: StudyQuantity, seen: _Thinned, design: _Design, split: Split, path: Path, device: torch.device, world: World
) -> tuple[Model, np.ndarray]:
    """The untrained model with its scaling and low-rank path, made once, and the cells that are known."""
    saved = shared_state(world, lambda: read_arrays(path, _KIND) if path.exists() else None)
    if saved:
        return Model.restore(*saved, device), saved[0]["known"]
    study, space, keys = own.study, design.space, own.study.map_keys(own.stated)
    given = (own.stored.read, design.theta, split, keys.transform, study.emulator, study.seed)
    deal, thinner = Parts("train", path.parent, world), (seen.thinning, seen.read) if seen.thinning else None
    if thinner:
        log(f"train: the networks learn from {seen.thinning.describe()}, as emulator.cells allows")
    unit = getattr(own.stored.quantity, "log_unit", 1.0)
    with own.stated.named():
        model, known = start_model(*given, device, world, deal, space, keys.signed, thinner, unit)
    if world.leads:
        arrays, notes = model.save()
        write_arrays(path, _KIND, arrays | {"known": known}, notes)
    return model, known


def _take_steps(study: Study, trainer: Trainer, stream: RunStream, split: Split, scratch: Path) -> dict[str, float]:
    checkpoints = Checkpoints(scratch, _KIND)
    if saved := shared_state(trainer.world, checkpoints.load):
        trainer.restore(*saved)
        log(f"train: going on from step {trainer.step}")
    pause = Pauses("train", study.training.checkpoint_seconds, trainer.world)
    held_out = RunStream(stream.read)

    def review_and_pause() -> None:
        if trainer.review_due():
            trainer.review(split.validation, held_out)
            losses = ", ".join(f"{k} loss {v:.4f}" for k, v in trainer.history[-1].items() if isinstance(v, float))
            log(f"train: step {trainer.step} of {study.training.steps}: {losses}")
        pause(lambda: checkpoints.save(*trainer.save()), now=trainer.step == study.training.steps)

    start = time.perf_counter()
    review_and_pause()
    with track("train", study.training.steps, trainer.step) as show:
        for runs, fields in stream.batches(trainer.remaining_batches(split.train)):
            if trainer.stalled():
                log("train: the validation loss has stopped falling, so training ends here")
                break
            trainer.update(runs, fields)
            show(trainer.step)
            review_and_pause()
    return {"seconds_stepping": time.perf_counter() - start, "seconds_waiting_for_data": stream.seconds_waiting}
