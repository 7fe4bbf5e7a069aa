"""A few training steps and one denoising pass of the `paper` preset at its published size, on a 176x112 grid.

    python -m benchmarks.paper.full_size

The batch is one run, so that this fits a small machine. It needs no data and about 7 GB.
"""

import resource
import time

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.problems.toys import Toy
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.parallel.devices import claim
from hpc_scdc.parallel.world import World
from hpc_scdc.quantities.map.ice_bit import Scaling
from hpc_scdc.study.method import EmulatorSettings, TrainingSettings
from hpc_scdc.study.presets import PRESETS

SHAPE, PARAMETERS, STEPS = (176, 112), 10, 3


def main():
    rng = np.random.default_rng(0)
    theta = rng.random((STEPS, PARAMETERS))
    fields = Toy(shape=(22, 14)).run(theta, rng).repeat(8, axis=1).repeat(8, axis=2)
    settings = EmulatorSettings(**PRESETS["paper"]["emulator"])
    one_pass = settings.model_copy(update={"sampling_steps": 1})
    tiling = Tiling.covering(fields[0] > 0, settings.patches)
    model = MapEmulator(tiling, PARAMETERS, one_pass, Scaling("none", float(fields.max()), 1.0), None, claim(World()))
    print(f"{sum(p.numel() for p in model.denoiser.parameters()) / 1e6:.0f} million weights")

    training = TrainingSettings(**PRESETS["paper"]["training"] | {"steps": STEPS, "batch": 1})
    trainer = Trainer(model, theta, training, 0, World())
    for runs in trainer.remaining_batches(np.arange(STEPS)):
        start = time.process_time()
        trainer.update(runs, fields[runs])
        print(f"step {trainer.step}: {time.process_time() - start:.0f} CPU s", flush=True)

    start = time.process_time()
    with FlopCounterMode(display=False) as counter:
        field = model.predict(theta[:1], rng)
    flops = counter.get_total_flops() * settings.sampling_steps
    print(f"one of a field's {settings.sampling_steps} passes: {time.process_time() - start:.1f} CPU s")
    print(f"{flops / 1e12:.1f} TFLOP a field; finite: {bool(torch.isfinite(field).all())}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
