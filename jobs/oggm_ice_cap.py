"""Calibrate an ice cap in OGGM, with waves of runs that stop by themselves. It needs the extra `oggm`.

python jobs/oggm_ice_cap.py [STUDY]
"""

import sys
from pathlib import Path

from tables import print_forecasts, print_waves

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "oggm_ice_cap.toml"


def main(study=STUDY):
    folder = hpc_scdc.run(study)
    print_waves(folder)
    print_forecasts(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
