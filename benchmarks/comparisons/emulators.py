"""The emulator against principal components with Gaussian processes, on a study's test runs.

    python -m benchmarks.comparisons.emulators configs/wais.toml configs/greenland.toml

The peer's kernels are kept in the study's output folder. Our own row needs `scdc evaluate`.
"""

import argparse
import json
import resource
import time

import numpy as np

from benchmarks.peers import pca_gp
from hpc_scdc.ensemble.split import split_runs
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.quantities.map.ice_bit import to_working
from hpc_scdc.quantities.scores import field_sums, pooled_scores
from hpc_scdc.study import load_study


class Runs:
    """A study's runs as the peers take them: the unit cube, and flat fields on the working scale."""

    def __init__(self, study):
        self.study, self.ensemble = study, Ensemble.open(study.ensemble_store)
        run = study.observation and study.observation.run
        observed = None if run is None else self.ensemble.index(run)
        self.split = split_runs(self.ensemble.ids, study.holdout, study.seed, observed)
        self.seen = np.concatenate([self.split.train, self.split.validation])
        self.theta = self.ensemble.space.to_unit(self.ensemble.parameters)

    def flat(self, fields):
        return to_working(np.asarray(fields), self.study.ensemble.transform).reshape(len(fields), -1)

    def read(self, indices):
        return self.flat(self.ensemble.first.read(indices))


def fitted_peer(runs):
    """PCA+GP, and the CPU seconds of its first fit."""
    cache = runs.study.folder / "peers" / f"pca_gp_{runs.ensemble.digest[:12]}_{runs.seen[::2].sum()}.npz"
    data = (runs.theta[runs.seen], np.nan_to_num(runs.read(runs.seen)), len(runs.split.train))
    if cache.exists():
        saved = np.load(cache)
        return pca_gp.fit(*data, (saved["value"], saved["mask"])), float(saved["seconds"])
    start = time.process_time()
    peer = pca_gp.fit(*data)
    seconds = time.process_time() - start
    cache.parent.mkdir(exist_ok=True)
    np.savez(cache, value=peer.value.kernels, mask=peer.mask.kernels, seconds=seconds)
    return peer, seconds


def ratio(ours, theirs, blocks):
    """Of two sums over the test runs, with a 90 % interval from resampling their blocks."""
    totals = np.stack([np.bincount(np.unique(blocks, return_inverse=True)[1], part) for part in (ours, theirs)])
    if not totals[1].any():
        return None
    picks = np.random.default_rng(0).integers(totals.shape[1], size=(2000, totals.shape[1]))
    above, below = totals[:, picks].sum(axis=2)
    low, high = np.quantile(above[below > 0] / below[below > 0], [0.05, 0.95])
    return f"{np.divide(*totals.sum(axis=1)):.2f} ({low:.2f} to {high:.2f})"


def compare(study):
    runs = Runs(study)
    test, (peer, seconds) = runs.split.test, fitted_peer(runs)
    each = [field_sums(*maps) for maps in zip(*peer.predict(runs.theta[test]), runs.read(test), strict=True)]
    sums = {name: np.array([run[name] for run in each]) for name in each[0]}
    scores = pooled_scores(sums)
    result = {
        "pca_gp": {"mae": scores["mae"], "mask_error": 1 - scores["binary_accuracy"], "cpu_seconds": seconds},
        "pca_gp_on_validation": peer.validation,
        "components": [len(part.processes) for part in (peer.value, peer.mask)],
    }
    if not (study.folder / "evaluation.json").exists():
        return result
    ours = json.loads((study.folder / "evaluation.json").read_text())
    if [run["id"] for run in ours["each_run"]] != [runs.ensemble.ids[run] for run in test]:
        raise SystemExit(f"{study.folder}: evaluation.json scores other runs. Train and evaluate again.")
    mae, right = (np.array([run[key] or 0 for run in ours["each_run"]]) for key in ("mae", "binary_accuracy"))
    blocks = runs.split.blocks[test]
    return result | {
        "ours": {"mae": ours["emulator"]["mae"], "mask_error": 1 - ours["emulator"]["binary_accuracy"]},
        "mae_ratio": ratio(mae * sums["positive"], sums["absolute"], blocks),
        "mask_ratio": ratio((1 - right) * sums["known"], sums["known"] - sums["right"], blocks),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="+")
    for path in parser.parse_args().study:
        result = compare(load_study(path)) | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
        print(path, json.dumps(result, indent=1), flush=True)


if __name__ == "__main__":
    main()
