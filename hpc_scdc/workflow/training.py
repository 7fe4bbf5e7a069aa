"""The work of `scdc train`: start or resume, step, save. Apart from its plan, because it needs torch."""

import time
from pathlib import Path

import numpy as np
import torch

from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.model import Model
from hpc_scdc.emulators.spread import fit_spread
from hpc_scdc.emulators.start import start_model
from hpc_scdc.emulators.trained import Emulator
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log, track
from hpc_scdc.storage.arrays import Checkpoints, read_arrays, write_arrays
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Parts, Pauses, shared_state


def train_emulator(study: Study, ensemble: Ensemble, split: Split, scratch: Path, world: World) -> None:
    device = devices.claim(world)
    sizes = f"{len(split.train)} runs to train on, {len(split.validation)} for validation, {len(split.test)} for tests"
    log(f"train: {sizes}; {devices.describe(world, device)}")
    theta = ensemble.space.to_unit(ensemble.parameters)
    with process_group(world) as group:
        model, known = _first_model(study, ensemble, split, scratch / "start.safetensors", device, group)
        trainer = Trainer(model, theta, study.training, study.seed, group)
        timing = _take_steps(study, trainer, RunStream(ensemble.read, study.training.cache_mb << 20), split, scratch)
        trainer.finish()
        if model.spread and len(split.validation):
            model.spread = fit_spread(model, theta, split.validation, split.blocks, ensemble.read, study.seed, group)
    if world.leads:
        emulator = Emulator(model, ensemble.space, ensemble.quantity, known)
        held_out = {f"{part}_ids": [ensemble.ids[i] for i in getattr(split, part)] for part in ("validation", "test")}
        emulator.save(
            study.emulator_folder, {"history": trainer.history, **timing, **held_out, "split": split.to_json()}
        )


def _first_model(
    study: Study, ensemble: Ensemble, split: Split, path: Path, device: torch.device, world: World
) -> tuple[Model, np.ndarray]:
    """The untrained model with its scaling and low-rank path, made once, and the cells that are known."""
    saved = shared_state(world, lambda: read_arrays(path, "training-checkpoint") if path.exists() else None)
    if saved:
        return Model.restore(*saved, device), saved[0]["known"]
    theta = ensemble.space.to_unit(ensemble.parameters)
    parts, transform = Parts("train", path.parent, world), study.ensemble.transform
    model, known = start_model(
        ensemble.read, theta, split, transform, study.emulator, study.seed, device, world, parts, ensemble.space
    )
    if world.leads:
        arrays, notes = model.save()
        write_arrays(path, "training-checkpoint", arrays | {"known": known}, notes)
    return model, known


def _take_steps(study: Study, trainer: Trainer, stream: RunStream, split: Split, scratch: Path) -> dict[str, float]:
    checkpoints = Checkpoints(scratch, "training-checkpoint")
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
