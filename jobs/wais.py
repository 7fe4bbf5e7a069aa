"""Section 5.2: score the emulator on 49 West Antarctic runs, and calibrate to one of them.

python jobs/wais.py [STUDY]
"""

import sys
import time
from pathlib import Path

from tables import print_tables

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "wais.toml"


def main(study=STUDY):
    seconds = {}
    for step in ("simulate", "ingest", "train", "evaluate", "calibrate", "report"):
        start = time.perf_counter()
        folder = hpc_scdc.run(study, step)
        seconds[step] = time.perf_counter() - start
    print_tables(folder)
    print("Seconds:", ", ".join(f"{step} {spent:.0f}" for step, spent in seconds.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
