"""Waves through `slurm/submit.sh`, killed in each of their steps, against an unbroken run without Slurm.

    eval "$(tools/local-slurm up /tmp/slurm)"
    python -m benchmarks.resilience.slurm_waves; tools/local-slurm down /tmp/slurm

The study has two maps, a series and a scalar. Its simulator fails in a corner, and every seventh run fails once.
"""

import os
import sys
import tempfile
import tomllib
from pathlib import Path

import tomli_w

from benchmarks.resilience.slurm_chain import call, submit, wait, write_study

WRAPPER = """#!/bin/sh
id=$1 folder=$2 && shift 2
[ -e "$folder/out/simulations/runs/run_$id.nc" ] && echo "$id" >> "$folder/repeated"
[ $((id % 7)) = 3 ] && mkdir "$folder/once_$id" 2>/dev/null && exit 1
awk -v snow="$3" -v melt="$4" 'BEGIN { exit snow + melt > 1.6 }' || exit 1
exec "$@"
"""
SITE = "DASK=(workers=1)\n"
FILES = ("waves.csv", "simulations/parameters.csv", "calibrations/main/posterior.csv", "emulator/weights.safetensors")


def write_waves(folder):
    settings = tomllib.loads((study := write_study(folder, [])).read_text())
    command = ["./wrapper", "{id}", "{study}", *settings["simulator"]["command"][2:]]
    settings |= {"simulator": {"runs": 30, "command": command}, "waves": {"runs": 10, "max_runs": 50}}
    study.write_text(tomli_w.dumps(settings | {"dask": {"workers": 1}}))
    (folder / "wrapper").write_text(WRAPPER)
    (folder / "wrapper").chmod(0o755)
    return study


def interrupt(study):
    out = study.parent / "out"

    def running(step):
        return call("squeue", "--noheader", "--me", "--states=RUNNING", f"--name=scdc-{step}", "--format=%i").split()

    moments = {
        "simulate": lambda: (out / "simulations/runs/run_33.nc").exists(),
        "train": lambda: (out / "steps/train.work").exists(),
        "calibrate": lambda: any(out.glob("steps/calibrate-main.work/*")),
        "wave": lambda: (out / "steps/wave-main.work").exists(),
    }
    submit(study, SITE)
    for step, moment in moments.items():
        wait(lambda step=step, moment=moment: moment() and running(step))
        call("scancel", "--full", "--signal=KILL", *running(step))
        wait()
        print(f"killed {step}; submitted again:", *submit(study, SITE), flush=True)
    wait()
    assert (out / "report.html").exists()


def main():
    os.environ["OMP_NUM_THREADS"] = "1"
    folder = Path(tempfile.mkdtemp(prefix="waves-"))
    print(f"Studies and logs: {folder}", flush=True)
    interrupt(write_waves(folder / "cut"))
    call("mpiexec", "-n", 2, "scdc", "run", write_waves(folder / "whole"))
    cut, whole = (folder / name / "out" for name in ("cut", "whole"))
    print(*(line.partition(',"')[0] for line in (cut / "waves.csv").read_text().splitlines()[1:]), sep="\n")
    checks = {f"{name} is equal": (cut / name).read_bytes() == (whole / name).read_bytes() for name in FILES}
    checks |= {"no finished run was repeated": not (folder / "cut" / "repeated").exists()}
    checks |= {"some runs failed": any(cut.glob("simulations/failed/*"))}
    print(*(f"{name}: {held}" for name, held in checks.items()), sep="\n")
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
