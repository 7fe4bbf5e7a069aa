"""The site file: what each step's job asks for, read from a stand-in for sbatch, and what studies take from it."""

import os

import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.study.load import make_study
from tests.launching import ROOT, run

STEPS = "simulate ingest train evaluate calibrate validate report"
COMMON = ("--parsable", "--signal", "--export", "--chdir", "--output", "--dependency", "--kill-on")


@pytest.fixture
def programs(tmp_path):
    bodies = {"scdc": f"echo {STEPS}; echo {tmp_path}", "sbatch": f'echo "$@" >> {tmp_path}/asked; echo 7'}
    for name, body in (bodies | dict.fromkeys(["srun", "mpiexec"], 'echo "${0##*/} $*"')).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def environment(example, more=""):
        (tmp_path / "site.sh").write_text(f"source {ROOT}/slurm/{example}\nload_software() {{ :; }}\n{more}")
        return {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "SCDC_SITE": tmp_path / "site.sh"}

    return environment


def asked(folder, environment, *flags):
    code, output = run(ROOT / "slurm/submit.sh", *flags, "study.toml", **environment)
    assert code == 0, output
    lines = [line.split() for line in (folder / "asked").read_text().splitlines()]
    return [" ".join(word for word in words[:-2] if not word.startswith(COMMON)) for words in lines]


def test_a_chain_on_another_cluster_is_cancelled_there(programs, tmp_path):
    environment = programs("site.sh", "OPTIONS=(--clusters=far,near)")
    bodies = {
        "sbatch": 'case "$*" in *--clusters=far\\ *train.sbatch*) exit 1 ;; esac; echo "7;far"',
        "scancel": 'echo "scancel $*"',
    }
    for name, body in bodies.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    code, output = run(ROOT / "slurm/submit.sh", "study.toml", **environment)
    assert code == 2 and "scancel --clusters=far 7 7\n" in output


def test_the_gpu_example_keeps_cpu_and_gpu_steps_apart(programs, tmp_path):
    cpu = "--account=ice-cpu --partition=cpu --time=08:00:00 --mem=64G"
    gpu = "--ntasks-per-node=4 --gres=gpu:a100:4 --account=ice-gpu --partition=gpu --time=04:00:00 --qos=gpu"
    wanted = [f"--cpus-per-task=32 {cpu}"] * 2 + [f"--nodes=2 {gpu}"] + [f"--nodes=1 {gpu}"] * 3 + [cpu]
    assert asked(tmp_path, programs("site-gpu.sh")) == wanted


def test_a_step_moves_to_the_cpus_and_takes_a_setting_back(programs, tmp_path):
    more = "GPU_STEPS=(train)\nCPU_RANKS_PER_NODE=16\nCALIBRATE_MEMORY=none\nCALIBRATE_OPTIONS=('--exclusive')"
    train, calibrate = asked(tmp_path, programs("site-gpu.sh", more), "--doctor")
    assert "--gres=gpu:a100:4" in train
    assert calibrate == (
        "--nodes=1 --ntasks-per-node=16 --account=ice-cpu --partition=cpu --time=08:00:00 --exclusive --time=10"
    )


@pytest.mark.parametrize(
    ("more", "launch"),
    [
        ("", "srun --kill-on-bad-exit=1 --mpi=pmix"),
        ("MPI= LAUNCHER=(srun --cpu-bind=none)", "srun --kill-on-bad-exit=1 --cpu-bind=none"),
        ("LAUNCHER=(mpiexec -ppn 2)", "mpiexec -ppn 2"),
    ],
)
def test_the_site_chooses_the_launcher(programs, more, launch):
    done = run("bash", ROOT / "slurm/calibrate.sbatch", "s.toml", **programs("site-cpu.sh", more))
    assert done == (0, f"{launch} scdc calibrate s.toml\n")


def test_a_study_takes_the_sites_workers_under_its_own_keys(tmp_path, monkeypatch):
    monkeypatch.setenv("SCDC_SITE", str(ROOT / "slurm/site-cpu.sh"))
    dask = make_study({"output": "out", "dask": {"queue": "long"}}, tmp_path / "study.toml").dask
    assert (dask.cluster, dask.account, dask.walltime, dask.queue) == ("slurm", "ice", "12:00:00", "long")
    assert (dask.omit, dask.prologue) == (("memory",), ("module load openmpi",))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("DASK=(qeue=a)", "did you mean `dask.queue`"),
        ("DASK=(slurm)", "key=value"),
        ("DASK=(a", "bash"),
        (None, "not a file"),
    ],
)
def test_a_bad_site_file_is_named(tmp_path, monkeypatch, text, words):
    monkeypatch.setenv("SCDC_SITE", str(tmp_path / "mine.sh"))
    if text:
        (tmp_path / "mine.sh").write_text(text)
    with pytest.raises(InputError, match=f"mine.sh.*{words}"):
        make_study({"output": "out"}, tmp_path / "study.toml")
