"""How many runs waves need, beside one Latin hypercube, plain posterior draws, ES-MDA and PyVBMC.

    python -m benchmarks.waves.compare [--problems NAME...] [--seeds 3]

The distance is Kolmogorov's from the simulator's own posterior, averaged over the parameters. Waves go on to their own
stop. The hypercube gets five times the runs that they took to come within 0.15, and the peers as many as they used in
all. A peer counts with the best of its settings, chosen by that distance. Records are kept, and not made again.
"""

import argparse
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from multiprocessing import get_context

import numpy as np
import pandas as pd

from benchmarks.scoreboard.scores import against_exact
from benchmarks.waves import ours, peers
from benchmarks.waves.exact import FOLDER, exact
from benchmarks.waves.problems import PROBLEMS

NEAR = 0.15


def records(name, seed, method):
    """A row for each size of the ensemble."""
    if not (path := FOLDER / f"{name}, {method}, {seed}.json").exists():
        with path.with_suffix(".log").open("w") as log, redirect_stdout(log):
            path.write_text(json.dumps(list(METHODS[method](name, seed))))
    return json.loads(path.read_text())


def scored(name, runs, draws):
    """`lost` is the largest share of the exact posterior that lies in a fifth of a range where the draws have none."""
    shares = [np.histogram(each[:, 0], 5, (0, 1))[0] / len(each) for each in (exact(name), draws)]
    return {"runs": runs, "lost": shares[0][shares[1] == 0].max(initial=0)} | against_exact(draws, exact(name))


def needed(rows):
    return next((row["runs"] for row in rows if row["distance"] <= NEAR), None)


def waves(name, seed):
    for runs, draws, notes in ours.waves(PROBLEMS[name], seed):
        yield scored(name, runs, draws) | notes


def plain(name, seed):
    for runs, draws in ours.plain(PROBLEMS[name], seed):
        yield (row := scored(name, runs, draws))
        if needed([row]):
            return


def hypercube(name, seed):
    runs = 5 * (needed(own := records(name, seed, "waves")) or own[-1]["runs"])
    yield scored(name, runs, ours.Runs(PROBLEMS[name], seed, runs).posterior())


def peer(method):
    def best(name, seed):
        runs = records(name, seed, "waves")[-1]["runs"]
        rows = [scored(name, runs, draws) for draws in method(PROBLEMS[name], seed, runs)]
        return sorted(rows, key=lambda row: row["distance"])[:1]

    return best


METHODS = {
    "waves": waves,
    "hypercube": hypercube,
    "plain": plain,
    "ES-MDA": peer(peers.es_mda),
    "PyVBMC": peer(peers.vbmc),
}


def line(name, seed, methods):
    found = {method: records(name, seed, method) for method in methods}
    last = found["waves"][-1]
    row = {"runs to 0.15": needed(found["waves"]), "plain": needed(found.get("plain", ())), "stop": last["runs"]}
    row |= {key: last[key] for key in ("verdict", "distance", "sd over exact", "lost")}
    row |= {"cover": np.mean([each["cover"] for each in found["waves"][1:]])}
    return row | {
        each: found[each][0]["distance"] for each in methods if found[each] and each not in ("waves", "plain")
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--beside", nargs="*", choices=list(METHODS)[1:], default=list(METHODS)[1:])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    cases = [(name, seed) for name in arguments.problems for seed in range(1, arguments.seeds + 1)]
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        list(pool.map(exact, arguments.problems))
        methods = [["waves", *arguments.beside]] * len(cases)
        rows = list(pool.map(line, *zip(*cases, strict=True), methods))
    pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases)).round(2).to_string(sys.stdout)


if __name__ == "__main__":
    main()
