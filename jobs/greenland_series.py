"""Calibrate 500 PISM runs of Greenland to IMBIE, and forecast sea level: on one change, and on the whole series.

python jobs/greenland_series.py [STUDY]
"""

import sys
from pathlib import Path

from tables import print_forecasts

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "greenland_series.toml"


def main(study=STUDY):
    folder = hpc_scdc.run(study)
    hpc_scdc.run(study, "calibrate", {"calibration.name": "change", "calibration.quantities": ["change"]})
    for calibration in ("change", "main"):
        print_forecasts(folder, calibration)


if __name__ == "__main__":
    main(*sys.argv[1:])
