"""Default threads beside a process that takes one core, against one thread on the idle machine.

    python -m benchmarks.performance.crowded configs/wais_coarse.toml

Leave the machine idle. Times are by the clock, for the real commands.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from unittest.mock import patch

import pandas as pd

from benchmarks.performance.growth import measure

STEPS = ("train", "calibrate")
THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_WAIT_POLICY")


@contextmanager
def one_core_taken():
    hog = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        hog.kill()
        hog.wait()


def seconds(study, environment):
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, environment):
        given = (study, "--set", f'output="{folder}"')
        measure("ingest", *given)
        return pd.Series({step: measure(step, *given)[0] for step in STEPS})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    study = parser.parse_args().study
    for name in THREAD_SETTINGS:
        os.environ.pop(name, None)
    idle = seconds(study, {"OMP_NUM_THREADS": "1"})
    with one_core_taken():
        crowded = seconds(study, {})
    table = pd.DataFrame({"one thread, idle": idle, "default, crowded": crowded, "times slower": crowded / idle})
    print(table.T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
