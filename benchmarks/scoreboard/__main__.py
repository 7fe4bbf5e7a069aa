"""Score this checkout on a fixed suite, alone or beside another, or with a part of the method left out.

    python -m benchmarks.scoreboard [--beside CHECKOUT] [--without PART]... [--cases NAME...] [--seeds 4]

Each score is a mean over the seeds, with its standard error. All checkouts get the same runs and observations, so a
difference is paired. It is marked where it exceeds both two standard errors and 3 %. Seconds are of the processor.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scoreboard import crowded, known, unseen
from benchmarks.scoreboard.scores import IDEALS
from benchmarks.scoreboard.studies import FOLDER

ROOT = Path(__file__).parents[2]


def score(checkout, without, seed, cases):
    """Append to the records of a checkout, and keep its output in a log beside them."""
    command = [sys.executable, "-m", "benchmarks.scoreboard.worker", str(checkout), without, str(seed), *cases]
    path = records(checkout, without)
    with path.open("a") as lines, path.with_suffix(".log").open("a") as log:
        subprocess.run(
            command, cwd=ROOT, stdout=lines, stderr=log, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
        )


def records(checkout, without):
    return FOLDER / f"{checkout.name}{f' without {without}' if without else ''}.jsonl"


def recorded(checkout, without):
    """A row for each case and score, and a column for each seed."""
    path = records(checkout, without)
    rows = {(each["case"], each["seed"]): each["scores"] for each in map(json.loads, path.read_text().splitlines())}
    flat = {(case, name, seed): value for (case, seed), scores in rows.items() for name, value in scores.items()}
    return pd.Series(flat).unstack(sort=False) if flat else pd.DataFrame()


def shown(table):
    return [f"{mean:.3g} ± {error:.1g}" for mean, error in zip(table.mean(axis=1), table.sem(axis=1), strict=True)]


def compared(ours, other):
    """Both tables side by side, and a verdict on ours."""
    ours, other = ours.align(other, "inner", axis=1)
    ours, other = (
        each.where(ours.notna() & other.reindex(ours.index).notna()).loc[ours.index] for each in (ours, other)
    )
    ideals = np.array([next((v for k, v in IDEALS.items() if name.endswith(k)), 0) for _, name in ours.index])
    gaps = [(each.mean(axis=1) - ideals).abs() for each in (ours, other)]
    clear = (gaps[0] - gaps[1]).abs() > np.maximum(2 * (ours - other).sem(axis=1), 0.03 * other.mean(axis=1))
    verdicts = np.where(clear, np.where(gaps[0] > gaps[1], "WORSE", "better"), "")
    ratios = (ours.mean(axis=1) / other.mean(axis=1)).round(2)
    return pd.DataFrame({"this": shown(ours), "other": shown(other), "ratio": ratios, "": verdicts}, ours.index)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--checkout", type=Path, default=ROOT, help="The one to score; by default this one.")
    parser.add_argument("--beside", type=Path, help="Another checkout, scored in turn with the first.")
    parser.add_argument("--without", nargs="+", default=[], help="Parts of ablations.py, or `each`.")
    parser.add_argument("--cases", nargs="+", choices=[*known.CASES, *crowded.CASES, *unseen.CASES])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--resume", action="store_true", help="Keep the scores that are recorded already.")
    arguments = parser.parse_args()
    cases, checkout = arguments.cases or [*known.CASES, *crowded.CASES, *unseen.CASES], arguments.checkout.resolve()
    entrants = {(checkout, ""): cases} | ({(arguments.beside.resolve(), ""): cases} if arguments.beside else {})
    if arguments.without:
        from benchmarks.scoreboard.ablations import PARTS

        parts = PARTS if arguments.without == ["each"] else arguments.without
        entrants = {(checkout, part): arguments.cases or PARTS[part].cases for part in parts}
        entrants = {
            (checkout, ""): [each for each in cases if any(each in own for own in entrants.values())]
        } | entrants

    FOLDER.mkdir(parents=True, exist_ok=True)
    unseen.ice_sheet_runs()
    for entrant in entrants:
        records(*entrant).open("a" if arguments.resume else "w").close()
    jobs = []
    for seed in range(1, arguments.seeds + 1):
        for entrant, own in entrants.items():
            done = recorded(*entrant).get(seed, pd.Series()).dropna().index
            if left := [case for case in own if (case, "seconds") not in done]:
                jobs.append((*entrant, seed, left))
    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(lambda job: score(*job), jobs))

    (first, whole), *others = ((entrant, recorded(*entrant).loc[list(own)]) for entrant, own in entrants.items())
    if not others:
        print(pd.Series(shown(whole), whole.index).to_string())
    for (other, without), table in others:
        print(f"\nthis: without {without}; other: with it" if without else f"this: {first[0]}; other: {other}")
        print((compared(table, whole) if without else compared(whole, table)).to_string())


if __name__ == "__main__":
    main()
