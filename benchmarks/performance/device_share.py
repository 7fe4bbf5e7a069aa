"""The share of a calibration's processor time that a GPU would take over. No GPU runs it.

    python -m benchmarks.performance.device_share configs/greenland.toml    # after `scdc train`

The real step runs on the tests' stand-in for a GPU: tensors on the processor that are marked as being elsewhere. The
share is the time inside torch's calls on such tensors, less a launch's cost for each call, over the whole time. The
stand-in's own bookkeeping, and Python's start, are left out.
"""

import argparse
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.performance.scaling import warm_up
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.study.load import load_study, parse_overrides
from hpc_scdc.workflow.steps import calibrate
from tests.parallel.second_device import ELSEWHERE, Generator, SecondDevice

LAUNCH_SECONDS = 10e-6  # Assumed: what the host still spends on each call.


class Timed(SecondDevice):
    inside = 0.0

    def __torch_function__(self, *arguments, **options):
        start = time.process_time()
        try:
            return super().__torch_function__(*arguments, **options)
        finally:
            self.inside += time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", help="One with a trained emulator.")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    keys = parse_overrides(options.set)
    (calibrations := load_study(options.study, keys).calibration_folder.parent).mkdir(exist_ok=True)
    warm_up(World())
    torch.Generator, devices.choose_device = Generator, lambda *_: ELSEWHERE
    with tempfile.TemporaryDirectory(prefix="timed", dir=calibrations) as folder, Timed() as device:
        study, start = load_study(options.study, keys | {"calibration.name": Path(folder).name}), time.process_time()
        calibrate.run(study, World())
        total = time.process_time() - start - device.inside + sum(device.seconds)
        calibrate.plan(study).record_file.unlink()
    taken = device.seconds[True] - LAUNCH_SECONDS * device.calls_elsewhere
    print(f"\nThe device would take over {taken:.1f} of {total:.1f} s ({taken / total:.0%})")
    print(f"It gets {device.calls_elsewhere} calls, and the host waits for it {device.waits} times")


if __name__ == "__main__":
    main()
