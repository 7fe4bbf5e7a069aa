"""Section 5.2: score the emulator on 49 West Antarctic runs, and calibrate to one of them.

python jobs/wais.py [STUDY]
"""

import sys
from pathlib import Path

from tables import print_tables

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "wais.toml"


def main(study=STUDY):
    print_tables(hpc_scdc.run(study))


if __name__ == "__main__":
    main(*sys.argv[1:])
