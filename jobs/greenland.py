"""Calibrate 446 PISM runs of Greenland to the observed speeds.

python jobs/greenland.py [STUDY]
"""

import sys
from pathlib import Path

from tables import print_tables

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "greenland.toml"


def main(study=STUDY):
    print_tables(hpc_scdc.run(study))


if __name__ == "__main__":
    main(*sys.argv[1:])
