"""Kill the steps at seeded random moments, fill their disk and delete chunks, and compare with an unbroken run.

    python -m benchmarks.resilience.kills [--kills 20] [--disk DIR] [--ranks 8 16]

The study has two maps, a series and two scalars. Each step is the real command. It is killed a random time after it
has saved something new, and started again. `--disk` names a folder on a small file system of its own, which is
filled to the last byte. `--ranks` also calibrates on that many oversubscribed ranks.
"""

import argparse
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.problems import five_quantities
from hpc_scdc.storage.arrays import read_arrays

RUNS = 200
SMALL = {
    "emulator": {"components": 4, "members": 2, "member_steps": 60, "patches": 12, "channels": 8, "embedding": 8},
    "training": {"steps": 40, "batch": 6, "keep": "last", "checkpoint_seconds": 0},
    "evaluation": {"draws": 8},
    "siamese": {"points": 64, "retraining_points": 16, "steps": 4, "retraining_steps": 2},
    "calibration": {"particles": 300, "max_stages": 2, "checkpoint_seconds": 0},
    "validation": {"proposals": 600, "particles": 100},
}
RESULTS = {
    "ingest": ["ensemble.zarr/.zattrs"],  # holds the digest of every field
    "train": ["emulator/weights.safetensors"],
    "evaluate": ["evaluation.nc"],
    "calibrate": [f"calibrations/main/{name}" for name in ("posterior.csv", "stages.h5", "run_weights.csv")],
    "validate": ["validation.h5"],
}
# Counted in saves and not in seconds, so that the kills spread over a step on any machine.
MOST_SAVES = {"ingest": 120, "train": 20, "evaluate": 8, "calibrate": 12}
SHARE_OF_KILLS = {"ingest": 0.15, "train": 0.3, "evaluate": 0.1, "calibrate": 0.45}
LONGEST_DELAY = 0.1
LARGEST_DISK_BYTES = 1 << 28


def command(step, study, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "hpc_scdc", step, str(study)]


def scratch_of(study, step):
    return study.parent / "out/steps" / f"{step.replace('calibrate', 'calibrate-main')}.work"


def saved_files(scratch):
    """Each whole file of saved work, and when it was written."""
    files = {}
    with suppress(FileNotFoundError):
        for path in (*scratch.rglob("[!.]*.json"), *scratch.rglob("[!.]*.safetensors")):
            with suppress(FileNotFoundError):
                status = path.stat()
                files |= {path: status.st_mtime_ns} if status.st_size else {}
    return files


def checkpoint(scratch):
    """How far the newest checkpoint had come, in the words that a resumed step logs."""
    training = scratch.name.startswith("train")
    folder = scratch / "1" if (scratch / "finished.safetensors").exists() else scratch  # The second map's.
    for path in (folder / "latest.safetensors", folder / "previous.safetensors"):
        if path.exists():
            notes = read_arrays(path, "training-checkpoint" if training else "calibration-checkpoint")[1]
            return f"step {notes['step']}" if training else f"stage {len(notes['stages'])}"
    return None


def kill(process):
    # MPI ranks have process groups of their own.
    with suppress(psutil.NoSuchProcess):
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def attempt(step, study, ranks=1, harm=kill, saves=math.inf, delay=0):
    """Do `harm` to the step `delay` seconds after it has saved `saves` more times. Returns its exit code and log."""
    scratch = scratch_of(study, step)
    before, reached = saved_files(scratch), checkpoint(scratch)
    process = subprocess.Popen(command(step, study, ranks), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    seen, written = before, set()
    while process.poll() is None and len(written) < saves:
        seen = saved_files(scratch) or seen
        written |= set(seen.items()) - set(before.items())
        time.sleep(0.02)
    if process.poll() is None:
        time.sleep(delay)
        harm(process)
    log = process.communicate()[0]
    assert not (reached and saves) or re.search(f"going on from {reached}$", log, re.MULTILINE), (reached, log)
    kept = {path for path in before.keys() & seen.keys() if not path.name.startswith(("latest", "previous"))}
    assert all(before[path] == seen[path] for path in kept), f"{step} made finished work again"
    return process.returncode, log


def finish(step, study):
    code, log = attempt(step, study)
    assert code == 0, log
    return log


def results(step, study):
    return [(study.parent / "out" / name).read_bytes() for name in RESULTS[step]]


def only_message(code, log):
    messages = re.findall("^scdc: (.*)", log, re.MULTILINE)
    assert code in (1, 2) and len(messages) == 1 and "Traceback" not in log, log
    return messages[0]


def with_kills(whole, cut, kills, rng):
    """Yields, each time that a step ends, whether its results are the unbroken run's."""
    for step, share in SHARE_OF_KILLS.items():
        done, scratch = 0, scratch_of(cut, step)
        while done < round(share * kills):
            ranks = 1 + done % 3 if step in ("evaluate", "calibrate") else 1
            saves, delay = 1 + rng.integers(MOST_SAVES[step]), rng.uniform(0, LONGEST_DELAY)
            code, log = attempt(step, cut, ranks, kill, saves, delay)
            assert code in (0, -signal.SIGKILL), log
            if code:
                done += 1
                place = checkpoint(scratch) or f"{len(saved_files(scratch))} pieces"
                print(f"{step}: killed on {ranks} rank(s) with {place} saved", flush=True)
            else:  # It ended first, and starts afresh.
                yield results(step, whole) == results(step, cut)
                scratch.with_suffix(".json").unlink()
        finish(step, cut)
        yield (equal := results(step, whole) == results(step, cut))
        print(f"{step}: {done} kills; equal bit for bit: {equal}", flush=True)


def with_full_disk(whole, cut, rng):
    ballast = cut.parent / "ballast"

    def fill(_process=None):
        with suppress(OSError), ballast.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(1 << 20))

    for step in (*MOST_SAVES, "report"):
        for saves in (0, 1 + rng.integers(MOST_SAVES[step])) if step in MOST_SAVES else (0,):
            if not saves:
                fill()
            ranks = 2 if step == "calibrate" else 1
            message = only_message(*attempt(step, cut, ranks, fill, saves))
            assert "full" in message, message
            print(f"{step}: full after {saves} saves: {message}", flush=True)
            ballast.unlink()
        finish(step, cut)
        if step in RESULTS:
            yield (equal := results(step, whole) == results(step, cut))
            print(f"{step}: after the full disk, equal bit for bit: {equal}", flush=True)


def with_deleted_chunks(whole, cut):
    store = cut.parent / "out/ensemble.zarr"
    for chunk in ("thinning/7.0.0", "mass/0.0"):
        (store / chunk).unlink()
        print(f"without {chunk}: {only_message(*attempt('calibrate', cut))}", flush=True)
        shutil.rmtree(store)
        finish("ingest", cut)
        redone = [step for step in ("train", "calibrate") if "up to date" not in finish(step, cut)]
        yield (equal := not redone and all(results(step, whole) == results(step, cut) for step in MOST_SAVES))
        print(f"after doing so, nothing else is redone, and all is equal bit for bit: {equal}", flush=True)


def on_many_ranks(study, ranks):
    arguments = [*command("calibrate", study, ranks), "--set", f"calibration.name=on{ranks}"]
    subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)
    one, many = (study.parent / "out/calibrations" / name for name in ("main", f"on{ranks}"))
    assert json.loads((many / "summary.json").read_text())["ranks"] == ranks
    return all((one / name).read_bytes() == (many / name).read_bytes() for name in ("posterior.csv", "stages.h5"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--disk", type=Path)
    parser.add_argument("--ranks", type=int, nargs="*", default=[])
    options = parser.parse_args()
    if options.disk and shutil.disk_usage(options.disk).total > LARGEST_DISK_BYTES:
        parser.error("--disk will be filled: give a file system of its own, of at most 256 MB")
    os.environ["OMP_NUM_THREADS"] = "1"
    rng, equal = np.random.default_rng(options.seed), []
    observed = five_quantities.observe(rng)
    keys = {f"{section}.{key}": value for section, each in SMALL.items() for key, value in each.items()}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory(dir=options.disk) as small:
        places = (Path(folder, "whole"), Path(folder, "cut"), Path(small, "full"))
        whole, cut, full = (five_quantities.write_study(place, observed, 0, RUNS, **keys) for place in places)
        for step in MOST_SAVES:
            finish(step, whole)
        if options.kills:
            equal += [*with_kills(whole, cut, options.kills, rng), *with_deleted_chunks(whole, cut)]
        if options.disk:
            equal += with_full_disk(whole, full, rng)
        for ranks in options.ranks:
            equal.append(on_many_ranks(whole, ranks))
            print(f"calibrate on {ranks} ranks; equal bit for bit: {equal[-1]}", flush=True)
    sys.exit(0 if all(equal) else 1)


if __name__ == "__main__":
    main()
