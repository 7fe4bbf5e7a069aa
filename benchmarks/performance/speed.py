"""Fields a second against the `paper` preset and the best plain convolution, and training's wait for data.

    python -m benchmarks.performance.speed configs/wais.toml

The study needs a trained emulator, for its low-rank path. Both U-Nets are untrained: speed needs no
weights. Times are CPU seconds on one thread. `paper` is timed for one denoising pass, and multiplied
by its 25, which all cost the same.
"""

import argparse
import json
import time
from functools import partial

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from hpc_scdc import load_emulator
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.parallel.devices import claim
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.study.method import EmulatorSettings, TrainingSettings
from hpc_scdc.study.presets import PRESETS
from hpc_scdc.workflow.steps.train import trained_split

TRAINING_STEPS = 30
CACHED_SHARE = 0.1
WIDER = (64, 96)


def seconds(work, repeats):
    """The least of `repeats` timings."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def drawing(model, batch):
    """Every field has its own parameters, as in a calibration."""
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((batch, 1, len(model.residual_runs)), np.float32) / 20
    return partial(model.sample, rng.random((batch, model.width)), weights, rng)


def flops(work):
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()


@torch.no_grad()
def convolution_rate():
    rates = []
    for channels, side in ((64, 64), (128, 48), (256, 32)):
        layer = torch.nn.Conv2d(channels, channels, 3, padding=1).to(memory_format=torch.channels_last)
        work = partial(layer, torch.randn(4, channels, side, side).to(memory_format=torch.channels_last))
        rates.append(flops(work) / seconds(work, 4))
    return max(rates)


def rates(saved, settings, ceiling):
    """Print a U-Net's speed beside the saved low-rank path. Returns the model."""
    model = MapEmulator(saved.tiling, saved.width, settings, saved.scaling, saved.low_rank, saved.device)
    each = {batch: seconds(drawing(model, batch), 3) / batch for batch in (32, 64, 128)}
    best, cost = min(each.values()), flops(drawing(model, 32)) / 32
    row = {"channels": settings.channels, "seconds_a_field": each, "mflop_a_field": cost / 1e6}
    print(json.dumps(row | {"share_of_convolution_rate": cost / best / ceiling}), flush=True)
    return model


def paper_seconds(model, batches):
    """For a field, at each batch size."""
    settings = EmulatorSettings(**PRESETS["paper"]["emulator"])
    one_pass = settings.model_copy(update={"sampling_steps": 1})
    tiling = Tiling.covering(np.ones(model.tiling.shape, bool), settings.patches)
    paper = MapEmulator(tiling, model.width, one_pass, model.scaling, None, model.device)
    return {batch: settings.sampling_steps * seconds(drawing(paper, batch), 1) / batch for batch in batches}


def share_waiting(study, model):
    """Of some training steps' time by the clock, from an empty cache that holds a tenth of the runs."""
    ensemble = Ensemble.open(study.ensemble_store)
    stream = RunStream(ensemble.first.read, int(CACHED_SHARE * len(ensemble) * ensemble.first.read([0]).nbytes))
    theta = ensemble.space.to_unit(ensemble.parameters)
    trainer = Trainer(model, theta, TrainingSettings(steps=TRAINING_STEPS), 0, World())
    start = time.perf_counter()
    for runs, fields in stream.batches(trainer.remaining_batches(trained_split(study).train)):
        trainer.update(runs, fields)
    return stream.seconds_waiting / (time.perf_counter() - start)


def tunings(study, model):
    """The seconds of an update: as it is, in bfloat16, and compiled; and those that compiling takes."""
    ensemble, runs = Ensemble.open(study.ensemble_store), trained_split(study).train[: TrainingSettings().batch]
    theta, fields, found = ensemble.space.to_unit(ensemble.parameters), ensemble.first.read(runs), {}
    for name in ("float32", "bfloat16", "compiled"):
        settings = TrainingSettings(precision="bfloat16" if name == "bfloat16" else "float32")
        trainer, start = Trainer(model, theta, settings, 0, World()), time.perf_counter()
        if name == "compiled":
            trainer.network.compile()
        trainer.update(runs, fields)
        found[name] = {"first": time.perf_counter() - start, "later": seconds(partial(trainer.update, runs, fields), 5)}
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--paper-batches", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--tunings", action="store_true", help="Try only lower precision and torch.compile.")
    arguments = parser.parse_args()
    claim(World())
    torch.set_num_threads(1)
    study = load_study(arguments.study)
    saved = load_emulator(study.folder).first.model
    if arguments.tunings:
        print(json.dumps(tunings(study, saved)))
        return
    ceiling = convolution_rate()
    print(json.dumps({"grid": saved.tiling.shape, "convolution_gflops": ceiling / 1e9}))
    model = rates(saved, EmulatorSettings(), ceiling)
    for channels in WIDER:
        rates(saved, EmulatorSettings(channels=channels), ceiling)
    print(json.dumps({"share_waiting_for_data": share_waiting(study, model)}), flush=True)
    paper = paper_seconds(model, arguments.paper_batches)
    print(json.dumps({"paper_seconds_a_field": paper}))


if __name__ == "__main__":
    main()
