"""Section 5.2: score the emulator on West Antarctic test runs, and calibrate to one of them.

python jobs/wais.py [STUDY]
"""

import sys
import time
from pathlib import Path

from tables import print_tables, steps

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "wais.toml"


def main(study=STUDY, keys=None):
    seconds = {}
    for step in steps(study):
        start = time.perf_counter()
        folder = hpc_scdc.run(study, step, keys)
        seconds[step] = time.perf_counter() - start
    print_tables(folder)
    print("Seconds:", ", ".join(f"{step} {spent:.0f}" for step, spent in seconds.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
