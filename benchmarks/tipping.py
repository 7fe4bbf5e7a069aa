"""Ensembles whose basins collapse by chance: are the draws whole states, as often as the simulator's?

    python -m benchmarks.tipping [--seeds 3] [--set KEY=VALUE]...

`--set emulator.chance_steps=0` leaves the diffusion of the chance coordinates out.
"""

import argparse
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc

import hpc_scdc
from benchmarks.problems.toys import write_study
from hpc_scdc.progress import silenced

NAMES = ["warming", "sliding", "width", "height", "inert0", "inert1"]
Y, X = np.meshgrid(np.linspace(-1, 1, 24), np.linspace(-1, 1, 18), indexing="ij")
BASINS = np.stack([np.hypot(X - x, Y - y) < 0.38 for x, y in ((0.4, 0.25), (-0.4, -0.25))])
VOLUME = '[quantities.volume]\nkind = "scalar"\nfiles = "volume.csv"\n'


@dataclass(frozen=True)
class Tipping:
    """A dome. The first parameter raises one basin's chance of collapse from 8 to 92 %, and the second the other's."""

    basins: int

    def chances(self, theta):
        return expit(4.885 * (theta[..., : self.basins] - 0.5))

    def fields(self, theta, collapsed):
        """For `theta` (..., parameter) and `collapsed` (..., basin)."""
        width, height = theta[..., 2, None, None], theta[..., 3, None, None]
        dome = (2000 + 600 * height) * np.sqrt((1 - (X**2 + Y**2) / (0.75 + 0.25 * width)).clip(min=0))
        return np.float32(dome * (np.tensordot(collapsed, BASINS[: self.basins].astype(int), 1) == 0))

    def write(self, folder, runs, seed, settings=""):
        rng = np.random.default_rng(seed)
        theta = qmc.LatinHypercube(len(NAMES), rng=rng).random(runs)
        fields = self.fields(theta, rng.random((runs, self.basins)) < self.chances(theta))
        study = write_study(folder, NAMES, theta, fields, settings + VOLUME)
        pd.DataFrame({"volume": fields.sum(axis=(1, 2))}).to_csv(folder / "volume.csv", index_label="id")
        return study

    def judge(self, emulator, points=100, draws=400):
        """A basin is collapsed or intact if it is within a fifth of its thickness of that state, on average."""
        theta = qmc.LatinHypercube(len(NAMES), rng=np.random.default_rng(0)).random(points)
        drawn = emulator.draw(theta, draws)
        maps, volumes = drawn["thickness"].values, drawn["volume"].values
        intact = self.fields(theta, np.zeros((points, self.basins), bool))[:, None]
        from_gone, from_intact = (
            np.stack([np.abs(maps - state)[..., b].sum(-1) / intact[..., b].sum(-1) for b in BASINS[: self.basins]], -1)
            for state in (0, intact)
        )
        collapsed = from_gone < from_intact
        own = self.fields(theta[:, None].repeat(draws, 1), collapsed).sum(axis=(2, 3))
        return {
            "chance error": np.abs(collapsed.mean(axis=1) - self.chances(theta)).mean(),
            "neither": (np.minimum(from_gone, from_intact) > 0.2).any(axis=-1).mean(),
            "volume of another state": (np.abs(volumes - own) > intact[..., BASINS[0]].sum(-1) / 2).mean(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", action="append", default=[])
    arguments, rows = parser.parse_args(), {}
    keys = {key: json.loads(value) for key, value in (each.split("=") for each in arguments.set)}
    for basins in (1, 2):
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder, silenced():
                study = Tipping(basins).write(Path(folder), 400, seed)
                for step in ("ingest", "train"):
                    out = hpc_scdc.run(study, step, keys)
                rows[basins, seed] = Tipping(basins).judge(hpc_scdc.load_emulator(out))
    print(pd.DataFrame(rows).T.rename_axis(["basins", "seed"]).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
