"""Kill ingest, training and calibration at seeded random moments, and compare with an unbroken run.

    python -m benchmarks.kills [--kills 21] [--ranks 8 16]

Each step is the real command in a process group of its own. It is killed a random time after it has saved
something new, and started again, until it ends. `--ranks` also calibrates on that many oversubscribed ranks.
"""

import argparse
import json
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from scipy.stats import qmc

from benchmarks.toys import Toy, write_study
from hpc_scdc.storage.arrays import read_arrays
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step

RUNS = 600
SETTINGS = """
emulator = {components = 4, members = 4, member_steps = 100, patches = 12, channels = 8, embedding = 8}
training = {steps = 60, batch = 6, keep = "last", checkpoint_seconds = 0}
holdout = {validation = 0.02, test = 0.7}
observation = {run = 0}
calibration = {particles = 400, max_stages = 3, checkpoint_seconds = 0}
siamese = {points = 32, retraining_points = 16, steps = 4, retraining_steps = 2}
dask = {workers = 1}
"""
RESULTS = {
    "ingest": ["ensemble.zarr/.zattrs"],  # holds the digest of every field
    "train": ["emulator/weights.safetensors"],
    "calibrate": ["calibrations/main/posterior.csv", "calibrations/main/stages.h5"],
}
# Counted in saves and not in seconds, so that the kills spread over a step on any machine.
MOST_SAVES = {"ingest": 100, "train": 14, "calibrate": 5}
LONGEST_DELAY = 0.1


def command(step, study, ranks):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "hpc_scdc", step, str(study)]


def scratch_of(study, step):
    return study.parent / "out/steps" / f"{step.replace('calibrate', 'calibrate-main')}.work"


def saved_files(scratch):
    """Each whole file of saved work, and when it was written."""
    files = {}
    for path in (*scratch.glob("[!.]*.json"), *scratch.glob("[!.]*.safetensors")):
        with suppress(FileNotFoundError):
            status = path.stat()
            files |= {path.name: status.st_mtime_ns} if status.st_size else {}
    return files


def checkpoint(scratch):
    """How far the newest checkpoint had come, in the words that a resumed step logs."""
    for path in (scratch / "latest.safetensors", scratch / "previous.safetensors"):
        if path.exists():
            training = scratch.name.startswith("train")
            notes = read_arrays(path, "training-checkpoint" if training else "calibration-checkpoint")[1]
            if training:
                return f"step {notes['step']}"
            return f"stage {len(notes['stages'])}"
    return None


def attempt(step, study, ranks, saves=math.inf, delay=0):
    """Kill the step `delay` seconds after it has saved `saves` more times. Returns whether it died."""
    scratch = scratch_of(study, step)
    before, reached = saved_files(scratch), checkpoint(scratch)
    process = subprocess.Popen(
        command(step, study, ranks), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True
    )
    seen, written = before, set()
    while process.poll() is None and len(written) < saves:
        seen = saved_files(scratch) or seen
        written |= set(seen.values()) - set(before.values())
        time.sleep(0.02)
    if process.poll() is None:
        # MPI ranks have process groups of their own.
        family = psutil.Process(process.pid).children(recursive=True)
        time.sleep(delay)
        os.killpg(process.pid, signal.SIGKILL)
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    log = process.communicate()[0].decode()
    assert process.returncode in (0, -signal.SIGKILL), log
    assert reached is None or re.search(f"going on from {reached}$", log, re.MULTILINE), (reached, log)
    kept = {name for name in before.keys() & seen.keys() if not name.startswith(("latest", "previous"))}
    assert all(before[name] == seen[name] for name in kept), f"{step} made finished work again"
    return process.returncode != 0


def same(step, one, other):
    return all(
        (one.parent / "out" / name).read_bytes() == (other.parent / "out" / name).read_bytes() for name in RESULTS[step]
    )


def harass(step, study, kills, rng):
    """Kill the step up to `kills` times, let it finish, and return the count."""
    scratch, done = scratch_of(study, step), 0
    while done < kills:
        ranks = 2 if step == "calibrate" and done % 3 == 1 else 1
        saves, delay = 1 + rng.integers(MOST_SAVES[step]), rng.uniform(0, LONGEST_DELAY)
        if not attempt(step, study, ranks, saves, delay):
            return done
        done += 1
        place = checkpoint(scratch) or f"{len(saved_files(scratch))} pieces"
        print(f"{step}: killed on {ranks} rank(s) with {place} saved", flush=True)
    attempt(step, study, 1)
    return done


def on_many_ranks(study, ranks):
    arguments = [*command("calibrate", study, ranks), "--set", f"calibration.name=on{ranks}"]
    subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)
    one, many = (study.parent / "out/calibrations" / name for name in ("main", f"on{ranks}"))
    assert json.loads((many / "summary.json").read_text())["ranks"] == ranks
    return all((one / name).read_bytes() == (many / name).read_bytes() for name in ("posterior.csv", "stages.h5"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=21)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ranks", type=int, nargs="*", default=[])
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    rng, toy, equal = np.random.default_rng(options.seed), Toy(active=2, inert=1, shape=(13, 11)), []
    theta = qmc.LatinHypercube(len(toy.names), rng=rng).random(RUNS)
    fields = toy.run(theta, rng)
    with tempfile.TemporaryDirectory() as folder:
        whole, cut = (write_study(Path(folder, n), toy.names, theta, fields, SETTINGS) for n in ("whole", "cut"))
        left = options.kills
        for number, step in enumerate(RESULTS):
            run_step(load_study(whole), step)
            if options.kills:
                kills = harass(step, cut, left // (len(RESULTS) - number), rng)
                left -= kills
                equal.append(same(step, whole, cut))
                print(f"{step}: {kills} kills; equal bit for bit: {equal[-1]}", flush=True)
        for ranks in options.ranks:
            equal.append(on_many_ranks(whole, ranks))
            print(f"calibrate on {ranks} ranks; equal bit for bit: {equal[-1]}", flush=True)
    sys.exit(0 if all(equal) else 1)


if __name__ == "__main__":
    main()
