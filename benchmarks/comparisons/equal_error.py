"""The time that one posterior takes against its error: ours, and sbi's and pyabc's on growing budgets.

    python -m benchmarks.comparisons.equal_error configs/wais_coarse.toml configs/wais_fresh.toml

The peers are given our trained emulator and our features, without which they do far worse. The time to fit the features
is printed apart, as all three need it. A method that learns one network for all targets is charged all of it, as a user
has one observation. Times are the processor's.
"""

import argparse
import time

import numpy as np
import pandas as pd

from benchmarks.comparisons.posteriors import Case, by_pyabc, figures, fresh_runs, ours
from benchmarks.peers import npe
from hpc_scdc.arrays import in_pieces
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import silenced
from hpc_scdc.study import load_study
from hpc_scdc.workers import DRAWS_AT_ONCE

SBI_FIELDS, PYABC_FIELDS, PYABC_TARGETS, TARGETS = (0, 1000, 4000), (2500, 10_000), 6, 100


def timed(work, *arguments):
    start, result = time.process_time(), work(*arguments)
    return result, time.process_time() - start


def by_sbi(case, fields):
    """From the real runs, and so many emulated ones."""
    (theta, real, targets), rng = case.features, np.random.default_rng(0)
    more = rng.random((fields, theta.shape[1]))
    emulated = [case.emulated_features(rows, rng) for rows in in_pieces(more, DRAWS_AT_ONCE)]
    return npe.posteriors(np.vstack([theta, more]), np.vstack([real, *emulated]), targets[:TARGETS])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", help="One with a trained emulator.")
    parser.add_argument("fresh", help="One whose runs are the targets.")
    options = parser.parse_args()
    fresh = fresh_runs(options.fresh)
    case = Case(load_study(options.study), fresh, "clean")
    with silenced():
        case.sampler, set_up = timed(case.validation.trained, "clean", case.observed[:1], World())
        heads = timed(case.sampler.similarity.only, [case.quantity])[1]
        own, seconds = timed(ours, case, TARGETS)
        found = {("ours", ""): (own, heads + seconds / TARGETS)}
        found |= {("sbi", fields): timed(by_sbi, case, fields) for fields in SBI_FIELDS}
        for fields in PYABC_FIELDS:
            draws, seconds = timed(by_pyabc, case, PYABC_TARGETS, fields)
            found["pyabc", fields] = draws, seconds / PYABC_TARGETS
    truths = case.problem.prior.space.to_unit(fresh.parameters)
    rows = [figures(draws, own, truths) | {"seconds": seconds} for draws, seconds in found.values()]
    print(pd.DataFrame(rows, found.keys()).to_string(float_format="{:.3f}".format))
    print(f"The features, which all need: {set_up - heads:.1f} s")


if __name__ == "__main__":
    main()
