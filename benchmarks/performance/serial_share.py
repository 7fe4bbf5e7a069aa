"""The share of a calibration that only one rank can do, and from that a projection to many ranks.

    python -m benchmarks.performance.serial_share configs/wais.toml --set calibration.particles=100000

One process does the real step, and notes the processor time of every piece that ranks would share, and every message.
All else counts as one rank's work, even if each rank repeats it. The projection deals those same pieces out.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.performance.scaling import warm_up
from hpc_scdc.parallel.world import World
from hpc_scdc.study.load import load_study, parse_overrides
from hpc_scdc.workflow.steps import calibrate

RANKS = (2, 16, 64, 512)
# Assumed: 10 Gbit/s, and the mean nap of a waiting rank. A broadcast goes down a binary tree.
BYTES_A_SECOND, SECONDS_A_MESSAGE = 1.25e9, 0.002


class Traced(World):
    def __init__(self):
        self.shared, self.messages, self.gathered, self.broadcast_size = [], 0, 0, 0

    def share(self, count, work, start=0):
        return super().share(count, self._timed(work, "share"), start)

    def joined(self, count, work):
        return super().joined(count, self._timed(work, "joined"))

    def in_rounds(self, count, work, start=0):
        timed = self._timed(work, "in_rounds")
        return (World.share(self, 1, timed, number) for number in range(start, count))

    def gather(self, arrays):
        self.gathered += sum(each.nbytes for each in arrays.values())
        return super().gather(arrays)

    def gather_bytes(self, content):
        self.messages += 1
        return [content]

    def broadcast_bytes(self, content):
        self.fill(content)
        return content

    def fill(self, buffer):
        self.messages, self.broadcast_size = self.messages + 1, self.broadcast_size + len(buffer)

    def _timed(self, work, kind):
        self.shared.append((kind, seconds := []))

        def timed(number):
            start, result = time.process_time(), work(number)
            seconds.append(time.process_time() - start)
            return result

        return timed


def slowest(kind, seconds, ranks):
    """Of the ranks, as `World` deals the pieces."""
    if kind == "joined":
        return np.bincount(np.arange(len(seconds)) * ranks // len(seconds), seconds).max()
    rounds = np.pad(seconds, (0, -len(seconds) % ranks)).reshape(-1, ranks)
    return rounds.sum(axis=0).max() if kind == "share" else rounds.max(axis=1).sum()


def projection(world, total):
    serial, rows = total - sum(sum(seconds) for _, seconds in world.shared), {}
    for ranks in RANKS:
        sent = world.gathered + world.broadcast_size * math.log2(ranks)
        rows[ranks] = {
            "one rank's": serial,
            "shared": sum(slowest(kind, seconds, ranks) for kind, seconds in world.shared if seconds),
            "messages": sent / BYTES_A_SECOND + world.messages * SECONDS_A_MESSAGE,
        }
    table = pd.DataFrame(rows).T
    return table.assign(total=table.sum(axis=1), speed_up=total / table.sum(axis=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", help="One with a trained emulator.")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    keys = parse_overrides(options.set)
    (calibrations := load_study(options.study, keys).calibration_folder.parent).mkdir(exist_ok=True)
    warm_up(World())
    with tempfile.TemporaryDirectory(prefix="timed", dir=calibrations) as folder:
        study, world = load_study(options.study, keys | {"calibration.name": Path(folder).name}), Traced()
        start = time.process_time()
        calibrate.run(study, world)
        total = time.process_time() - start
        calibrate.plan(study).record_file.unlink()
    table = projection(world, total)
    print(f"\nMeasured: {table.iloc[0, 0]:.1f} of {total:.0f} s is one rank's work ({table.iloc[0, 0] / total:.2%})")
    print(f"\nA projection, not a measurement: seconds by ranks\n{table.to_string(float_format='{:.1f}'.format)}")


if __name__ == "__main__":
    main()
