"""Draws against repeated runs of the ice sheet under a random ocean.

    python -m benchmarks.comparisons.random_ocean configs/wais_random.toml

The energy score is in metres, as a root mean square over the cells that ever have ice. No emulator can beat the
simulator's own, so the excess over that is given too.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from benchmarks.comparisons.emulators import Runs, fitted_peer, ratio
from hpc_scdc import load_emulator, run
from hpc_scdc.simulators.builtin import BuiltIn, load_geometry
from hpc_scdc.study import load_study

POINTS, REPEATS, DRAWS = 48, 8, 48


def repeated(study, table):
    """(point, repeat, cell), under oceans that no run of the ensemble had."""
    if not (path := study.folder / "repeats.npy").exists():
        settings = study.simulator
        model = BuiltIn.set_up(
            settings, *load_geometry(settings, study.resolve(settings.geometry)), seed=study.seed + 1
        )
        rows = enumerate(table.loc[table.index.repeat(REPEATS)].to_dict("records"))
        np.save(path, np.reshape([model.result(*each).thickness for each in rows], (len(table), REPEATS, -1)))
    return np.load(path)


def by_pca_gp(runs, theta, rng):
    """The processes' own uncertainty, for the value and for the mask."""
    peer, drawn = fitted_peer(runs)[0], []
    for part in (peer.value, peer.mask):
        mean, sd = np.stack([each.predict(theta, return_std=True) for each in part.processes], axis=-1)[:, :, None]
        scores = mean + sd * rng.standard_normal((len(theta), DRAWS, mean.shape[-1]))
        drawn.append(part.maps(scores.reshape(-1, mean.shape[-1])))
    return (drawn[0].clip(min=0) * (drawn[1] > peer.threshold)).reshape(len(theta), DRAWS, -1)


def energy(draws, truths):
    """(point,)"""
    return np.array([cdist(a, b).mean() - pdist(a).mean() / 2 for a, b in zip(draws, truths, strict=True)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    arguments = parser.parse_args()
    for step in ("simulate", "ingest", "train"):
        run(arguments.study, step)
    runs, rng = Runs(study := load_study(arguments.study)), np.random.default_rng(0)
    space = runs.ensemble.space
    table = space.table(theta := qmc.LatinHypercube(len(space), rng=rng).random(POINTS))
    truths = repeated(study, table)
    draws = {"ours": load_emulator(study.folder).draw(table, DRAWS)["thickness"].values}
    draws["PCA+GP"] = by_pca_gp(runs, theta, rng)
    icy = truths.any(axis=(0, 1))
    truths, scale = truths[..., icy], np.sqrt(icy.sum())
    draws = {name: each.reshape(POINTS, DRAWS, -1)[..., icy] for name, each in draws.items()}
    floor = np.array([pdist(each).mean() / 2 for each in truths]) / scale
    scores, rows = {name: energy(each, truths) / scale for name, each in draws.items()}, {}
    for name, each in draws.items():
        rows[name] = {
            "energy score": scores[name].mean(),
            "ours over this": ratio(scores["ours"], scores[name], np.arange(POINTS)),
            "in excess": ratio(scores["ours"] - floor, scores[name] - floor, np.arange(POINTS)),
            "Brier score": np.square((each > 0).mean(axis=1, keepdims=True) - (truths > 0)).mean(),
        }
    print(f"The simulator's own energy score: {floor.mean():.1f}")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
