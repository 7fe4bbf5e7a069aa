"""Calibrate Pine Island Glacier from five real waves of runs, and predict each wave from those before it.

python jobs/pine_island_waves.py [STUDY]
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import pandas as pd
from tables import print_forecasts

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "pine_island_waves.toml"


def covers(study, runs, wave):
    """The share of a wave's values that lie in the 90 % intervals of an emulator of the earlier waves."""
    with tempfile.TemporaryDirectory() as folder:
        runs[runs.wave < wave].to_csv(table := Path(folder) / "runs.csv", index=False)
        for step in ("ingest", "train"):
            hpc_scdc.run(study, step, {"output": folder, "ensemble.table": str(table)})
        drawn = hpc_scdc.load_emulator(folder).draw(later := runs[runs.wave == wave], draws=400)
    ends = drawn.drop_vars("parameters").quantile([0.05, 0.95], "draw")
    return {name: later[name].between(*each.values).mean() for name, each in ends.items()}


def main(study=STUDY):
    runs = pd.read_csv(Path(study).parent / tomllib.loads(Path(study).read_text())["ensemble"]["table"])
    table = pd.DataFrame({wave: covers(study, runs, wave) for wave in sorted(set(runs.wave))[1:]}).T
    folder = hpc_scdc.run(study)
    hpc_scdc.suggest(study, runs=20)
    print(f"\nEach wave's values within the 90 % intervals from the waves before it\n{table}")
    print(f"In all: {table.mean(axis=None):.0%}")
    print_forecasts(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
