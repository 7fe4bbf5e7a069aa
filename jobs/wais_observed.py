"""Section 5.3: calibrate to West Antarctica's observed thickness, allowing for the model's error.

python jobs/wais_observed.py [STUDY]
"""

import sys
from pathlib import Path

from tables import print_tables, steps

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "wais_observed.toml"


def main(study=STUDY, keys=None):
    for step in steps(study):
        folder = hpc_scdc.run(study, step, keys)
    print_tables(folder, "observed")


if __name__ == "__main__":
    main(*sys.argv[1:])
