"""Processor seconds of the real commands on one thread, beside those of an earlier release.

    git worktree add ../release 08ee703
    python -m benchmarks.performance.against_release ../release [CASE]... [--folder DIR]

The runs are those of configs/wais.toml and configs/greenland.toml. Both versions read the same study file, with their
own defaults. `benchmarks.comparisons.posteriors` compares their accuracy.
"""

import argparse
import os
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.performance.growth import measure

ROOT = Path(__file__).parents[2]
STEPS = ("ingest", "train", "calibrate")
CASES = {
    "88x56": ("wais_coarse.toml",),
    "176x112": ("wais_coarse.toml", "--set", "ensemble.coarsen=1"),
    "greenland": ("greenland.toml",),
}


def seconds(case, checkout, folder):
    name, *keys = CASES[case]
    given = (ROOT / "configs" / name, *keys, "--set", f'output="{folder}"')
    found = {step: measure(step, *given, checkout=checkout)[1] for step in STEPS}
    return pd.Series(found | {"together": sum(found.values())})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("release", type=Path, help="A checkout.")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--folder", type=Path, help="Where the temporary files go.")
    options = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": ""}
    for case in options.cases:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            theirs, ours = (
                seconds(case, checkout, Path(folder, name).absolute())
                for name, checkout in (("release", options.release), ("ours", ROOT))
            )
        table = pd.DataFrame({"release": theirs, "ours": ours, "times faster": theirs / ours}).T
        print(f"\n{case}\n{table.to_string(float_format='{:.2f}'.format)}", flush=True)


if __name__ == "__main__":
    main()
