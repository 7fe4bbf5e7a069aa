"""Calibrate 128 runs of Antarctica to the sea level of two warm periods, and forecast that of 2100.

python jobs/antarctica_scalars.py [STUDY]
"""

import sys
from pathlib import Path

from tables import print_forecasts

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "antarctica_scalars.toml"


def main(study=STUDY):
    print_forecasts(hpc_scdc.run(study))


if __name__ == "__main__":
    main(*sys.argv[1:])
