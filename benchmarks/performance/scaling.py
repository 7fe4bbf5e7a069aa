"""Strong and weak scaling of a calibration, and the speed-up of training, on the ranks of one launch.

    OMP_NUM_THREADS=1 mpirun -n 8 python -m benchmarks.performance.scaling [STUDY] [--set section.key=value]

The real steps run on 1, 2, 4, ... of the ranks and then on all, while the others sleep. Everything is written
to --out, so the study's own results stay as they are. Without a study, the built-in simulator makes one.
"""

import argparse
import json
import shutil
import time
from importlib import import_module
from pathlib import Path

import pandas as pd

from benchmarks.performance.scaling_report import report
from hpc_scdc import progress
from hpc_scdc.parallel import devices, mpi, ranks
from hpc_scdc.parallel.world import World
from hpc_scdc.study.load import load_study, parse_overrides
from hpc_scdc.workflow.pipeline import module
from hpc_scdc.workflow.steps import calibrate, train

OWN_STUDY = 'output = "."\n[simulator]\nruns = 300\nshape = [88, 56]\n[observation]\nrun = 0\n'


def sizes(most):
    return [2**power for power in range((most - 1).bit_length())] + [most]


def on_first(size, world, work):
    """`work(part)` on a world of the first `size` ranks; every rank gets the leader's result."""
    part = mpi.first_ranks(world, size) if world.size > 1 else World()
    result = None
    if part is not None:
        ranks.find_neighbours(part)
        with progress.silenced():
            result = work(part)
    return world.decide(lambda: result)


def time_step(step, study, world):
    """The step's seconds from scratch, with the mean wait of the ranks other than the leader."""
    if world.leads:
        step.plan(study).record_file.unlink(missing_ok=True)
    world.any(False)
    start, waited = time.perf_counter(), world.seconds_waiting
    step.run(study, world)
    seconds = time.perf_counter() - start
    waits = [float(each) for each in world.gather_bytes(str(world.seconds_waiting - waited).encode())[1:]]
    if world.leads:
        shutil.rmtree(study.folder / "superseded", ignore_errors=True)
    return {"ranks": world.size, "total": seconds, "others waiting": sum(waits) / max(len(waits), 1)}


def time_training(study, world):
    row = time_step(train, study, world)
    training = train.description(study)["training"]
    return row | {"stepping": training["seconds_stepping"], "steps": training["history"][-1]["step"]}


def time_calibration(study, world):
    row = time_step(calibrate, study, world)
    summary = json.loads((study.calibration_folder / "summary.json").read_text())
    counts = {name: summary[name] for name in ("particles", "proposals")} | {"stages": len(summary["stages"])}
    return summary["seconds"] | row | counts | {"batch": study.calibration.batch_size}


def warm_up(world):
    """The steps import these late, as torch does its compiler, which must not count against one size."""
    for name in ("problem", "training", "results.calibration", "results.checkpoints"):
        import_module(f"hpc_scdc.workflow.{name}")
    for name in ("torch._dynamo", "dask.array", "netCDF4"):
        import_module(name)
    devices.claim(world)


def measure(study_with, world, out, options):
    rows, repeats, only = [], options.repeats, options.only

    def add(series, size, timer, **settings):
        row = on_first(size, world, lambda part: timer(study_with(settings), part))
        progress.log(f"{series} on {size} rank(s): {row['total']:.1f} s")
        rows.append({"series": series, **row})
        if world.leads:
            pd.DataFrame(rows).to_csv(out / "scaling.csv", index=False)
        return row

    for size in [] if only == "calibration" else sizes(world.size) * repeats:
        add("training", size, time_training)
    with progress.silenced():
        train.run(study_with({}), world)
    for _ in range(0 if only == "training" else repeats):
        strong = {size: add("strong", size, time_calibration) for size in sizes(world.size)}
        # Half the study's particles for each rank, through as many stages as the study took.
        particles, stages = strong[1]["particles"], strong[1]["stages"]
        fixed = {"calibration.max_stages": stages, "calibration.min_stages": max(stages, 2)}
        for size in [] if options.no_weak else sizes(world.size):
            fixed["calibration.particles"] = size * particles // 2
            if size == 2:  # The very run that was just timed.
                rows.append({"series": "weak", **strong[2]})
            else:
                add("weak", size, time_calibration, **fixed)
    return pd.DataFrame(rows)


def parse():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", type=Path, nargs="?", help="a study with an [observation]")
    parser.add_argument("--out", type=Path, default=Path("out/scaling"))
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    parser.add_argument("--repeats", type=int, default=1, help="of each case; the median is shown")
    parser.add_argument("--no-weak", action="store_true", help="leave out the weak scaling")
    parser.add_argument("--only", choices=("training", "calibration"))
    return parser.parse_args()


def main():
    options = parse()
    out = options.out.absolute()
    overrides = parse_overrides(options.set) | {"output": str(out / "work")}
    path = options.study or out / "study.toml"

    def prepare():
        out.mkdir(parents=True, exist_ok=True)
        if options.study is None:
            path.write_text(OWN_STUDY)
        study = load_study(path, overrides)
        for step in ["simulate"] * (study.simulator is not None) + ["ingest"]:
            module(step).run(study)

    with ranks.join(out, needs_mpi=True) as world:
        world.decide(prepare)
        warm_up(world)
        times = measure(lambda more: load_study(path, overrides | more), world, out, options)
        if world.leads:
            times.to_csv(out / "scaling.csv", index=False)
            print(report(times, out))


if __name__ == "__main__":
    main()
