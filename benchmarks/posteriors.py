"""`validate`'s posteriors against each peer's, for the same test runs, clean and disturbed.

    python -m benchmarks.posteriors configs/wais_coarse.toml ridge gp_mcmc sbi

For disturbed targets a peer learns from the runs with the stated noise added. It is tuned on held-out runs
disturbed like the targets, the bias included. Its draws are kept in the study's output folder.
"""

import argparse
import resource
import time
from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
import torch

from benchmarks.emulators import Runs, fitted_peer
from benchmarks.peers import gp_mcmc, ridge
from hpc_scdc.diagnostics.coverage import assess
from hpc_scdc.inference.validation import CASES
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.workflow.problem import Trained

NOISY_COPIES = 3


@dataclass(frozen=True)
class Case:
    """What a peer is given. Maps are flat, and hold the `known` cells alone."""

    runs: Runs
    known: np.ndarray
    copies: np.ndarray
    observed: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, runs, validation, case):
        fields, generator = runs.ensemble.read(runs.seen), torch.Generator().manual_seed(0)
        known = (
            (np.nanstd(fields, axis=0) > 0)
            & (validation.disturbance.stated.weights > 0 if case == "disturbed" else True)
        ).ravel()

        def flat(maps):
            return np.nan_to_num(runs.flat(maps)[:, known])

        copies = [flat(fields)]
        if case == "disturbed":
            error = validation.disturbance.stated.error
            copies = [flat(error.added_to(torch.from_numpy(fields), generator)) for _ in range(NOISY_COPIES)]
        seen, targets = (flat([validation.target(case, i) for i in ids]) for ids in (runs.seen, runs.split.test))
        return cls(runs, known, np.stack(copies), seen, targets)


def by_ridge(case):
    runs = case.runs
    return ridge.posteriors(
        case.copies, runs.theta[runs.seen], runs.split.blocks[runs.seen], case.observed, case.targets
    )


def by_gp_mcmc(case):
    runs = case.runs
    given = (len(runs.split.train), runs.split.blocks[runs.seen], case.known, case.observed, case.targets)
    return gp_mcmc.posteriors(fitted_peer(runs)[0], *given, np.random.default_rng(0))


def by_sbi(case):
    from benchmarks.peers import npe

    # One noisy copy: with more, sbi's own split would stop its training on runs that it has seen.
    runs = case.runs
    return npe.posteriors(case.copies[0], runs.theta[runs.seen], len(runs.split.train), case.observed, case.targets)


PEERS = {"ridge": by_ridge, "gp_mcmc": by_gp_mcmc, "sbi": by_sbi}


def peer_result(runs, validation, peer, case):
    cache = runs.study.folder / "peers" / f"{peer}_{case}_{runs.ensemble.digest[:12]}.npz"
    if not cache.exists():
        given = Case.of(runs, validation, case)
        start = time.process_time()
        draws = PEERS[peer](given)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        cache.parent.mkdir(exist_ok=True)
        np.savez(cache, draws=draws, cpu_seconds=time.process_time() - start, peak_gb=peak)
    return dict(np.load(cache))


def figures(draws, ours, truths, blocks):
    """The pooled figures, and our error over theirs with a 90 % interval from resampling the blocks."""
    rng = np.random.default_rng(0)
    pooled, labels = assess(draws, truths, blocks, rng)["pooled"], np.unique(blocks, return_inverse=True)[1]
    weights = rng.multinomial(labels.max() + 1, np.full(labels.max() + 1, 1 / (labels.max() + 1)), 2000)[:, labels]
    weights[0] = 1
    mine, theirs = (np.sqrt(weights @ np.square(d.mean(axis=1) - truths)).mean(axis=1) for d in (ours, draws))
    low, high = np.quantile(mine / theirs, [0.05, 0.95])
    return {
        "error": pooled["error"],
        "contraction": pooled["contraction"],
        "coverage_90": pooled["coverage"]["90"]["value"],
        "ours_over_this": f"{mine[0] / theirs[0]:.2f} ({low:.2f} to {high:.2f})",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="One that `scdc validate` has finished.")
    parser.add_argument("peer", nargs="+", choices=PEERS)
    arguments = parser.parse_args()
    study = load_study(arguments.study)
    runs, validation, rows = Runs(study), Trained(study, World()).validation(None)[0], {}
    truths, blocks = runs.theta[runs.split.test], runs.split.blocks[runs.split.test]
    results = {(case, peer): peer_result(runs, validation, peer, case) for peer in arguments.peer for case in CASES}
    with h5py.File(study.folder / "validation.h5") as file:
        ours = {case: runs.ensemble.space.to_unit(file[case][:]) for case in CASES}
    for (case, peer), result in sorted(results.items()):
        rows[case, "ours"] = figures(ours[case], ours[case], truths, blocks)
        rows[case, peer] = figures(result.pop("draws"), ours[case], truths, blocks)
        rows[case, peer] |= {name: float(value) for name, value in result.items()}
    print(pd.DataFrame(rows.values(), rows.keys()).to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
