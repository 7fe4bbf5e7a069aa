"""The work of `scdc train`: start or resume, step, save. Apart from its plan, because it needs torch."""

import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch

from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.model import Model
from hpc_scdc.emulators.series import MOST_RUNS, SeriesModel
from hpc_scdc.emulators.spread import fit_spread
from hpc_scdc.emulators.start import start_model
from hpc_scdc.emulators.trained import Emulated, Emulator
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, Checkpoints, read_arrays, write_arrays
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Parts, Pauses, shared_state
from hpc_scdc.workflow.steps.observe import StudyQuantity, paired

_KIND = "training-checkpoint"


def train_emulator(study: Study, ensemble: Ensemble, split: Split, scratch: Path, world: World) -> None:
    device = devices.claim(world, own_gpu=study.has_map)
    sizes = f"{len(split.train)} runs to train on, {len(split.validation)} for validation, {len(split.test)} for tests"
    log(f"train: {sizes}; {devices.describe(world, device)}")
    quantities = paired(study, ensemble, study.stated_quantities)
    splits = [split.among(each.stored.present, each.stored.quantity.name) for each in quantities]
    maps = [each for each in quantities if isinstance(each.stored.quantity, Map)]
    parts = []
    with process_group(world) if maps else nullcontext(world) as group:
        for place, each in enumerate(maps):
            if len(quantities) > 1:
                log(f"train: {each.stated.name}")
            parts.append(
                _trained_map(each, splits[place], scratch / str(place or ""), device, group, len(maps) > place + 1)
            )
    parts += _fitted_series(
        ensemble, split, [each.stored for each in quantities[len(maps) :]], scratch, study.seed, world
    )
    if world.leads:
        held_out = {f"{part}_ids": [ensemble.ids[i] for i in getattr(split, part)] for part in ("validation", "test")}
        emulator = Emulator(ensemble.space, {part.quantity.name: part for part in parts}, device)
        emulator.save(study.emulator_folder, {**held_out, "split": split.to_json()})


def _fitted_series(
    ensemble: Ensemble, split: Split, wanted: list[Stored], scratch: Path, seed: int, world: World
) -> list[Emulated]:
    """On the leader. They tune nothing on the validation runs, and so learn from those too."""

    def fit(number: int) -> Arrays:
        name = wanted[number].quantity.name
        runs = ensemble.runs(split.seen, split).only({name: wanted[number].read})
        return SeriesModel.fit(ensemble.space, runs.at_most(MOST_RUNS, generator(seed, Purpose.BASIS)).of(name)).save()[
            0
        ]

    fitted = Parts("train", scratch, world).tracked("series", len(wanted), fit) if wanted else []
    return [
        Emulated(stored.quantity, SeriesModel(ensemble.space, **arrays), np.ones(stored.quantity.shape, bool))
        for stored, arrays in zip(wanted, fitted, strict=False)
    ]


def _trained_map(
    own: StudyQuantity, split: Split, scratch: Path, device: torch.device, world: World, keep: bool
) -> Emulated:
    """With `keep`, the result is saved, for a restart while a later map trains."""
    study, space, read, finished = own.study, own.ensemble.space, own.stored.read, scratch / "finished.safetensors"
    if saved := shared_state(world, lambda: read_arrays(finished, _KIND) if finished.exists() else None):
        return Emulated.restore(*saved, space, device)
    scratch.mkdir(exist_ok=True)
    theta = space.to_unit(own.ensemble.parameters)
    model, known = _first_model(own, split, scratch / "start.safetensors", device, world)
    trainer = Trainer(model, theta, study.training, study.seed, world)
    timing = _take_steps(study, trainer, RunStream(read, study.training.cache_mb << 20), split, scratch)
    trainer.finish()
    if model.spread and len(split.validation):
        model.spread = fit_spread(model, theta, split.validation, split.blocks, read, study.seed, world)
    trained = Emulated(own.stored.quantity, model, known, {"history": trainer.history, **timing})
    if keep and world.leads:
        write_arrays(finished, _KIND, *trained.save())
    return trained


def _first_model(
    own: StudyQuantity, split: Split, path: Path, device: torch.device, world: World
) -> tuple[Model, np.ndarray]:
    """The untrained model with its scaling and low-rank path, made once, and the cells that are known."""
    saved = shared_state(world, lambda: read_arrays(path, _KIND) if path.exists() else None)
    if saved:
        return Model.restore(*saved, device), saved[0]["known"]
    study, space, keys = own.study, own.ensemble.space, own.study.map_keys(own.stated)
    given = (own.stored.read, space.to_unit(own.ensemble.parameters), split, keys.transform, study.emulator, study.seed)
    with own.stated.named():
        model, known = start_model(*given, device, world, Parts("train", path.parent, world), space, keys.signed)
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
