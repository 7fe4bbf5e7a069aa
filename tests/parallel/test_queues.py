"""What Dask's jobs ask of a queue. There is no PBS to test on, so stand-ins act as its commands are documented to."""

import os
from importlib.util import find_spec
from pathlib import Path

import pytest

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel import queues
from hpc_scdc.parallel.clusters import completed, dask_workers
from hpc_scdc.parallel.jobs import Ranks
from hpc_scdc.study.dask import DaskSettings

# Its job starts after the queue has been asked, and `qstat` answers from a cache that never has it. As in PBS, the job
# starts in another folder, and without -V in an environment of its own.
QSUB = """for last; do :; done; cp "$last" job; env > submitted
case " $* " in *" -V "*) start=env ;; *) start="env -i HOME=$HOME PATH=/usr/bin:/bin" ;; esac
(sleep {delay}; exec $start bash job) > /dev/null 2>&1 < /dev/null &
echo 41.server"""
# A job of another cluster, which stays pending. As in Slurm, only a command that names that cluster finds it.
ELSEWHERE = {
    "sbatch": "echo Submitted batch job 41 on cluster far",
    "squeue": 'case "$*" in *--clusters=far*) echo CLUSTER: far; echo 41 ;; esac',
    "scancel": 'echo "$@" > cancelled',
}


@pytest.fixture
def pbs(tmp_path, monkeypatch):
    def install(qsub, **others):
        for name, body in {"qsub": qsub, "qstat": "touch asked", "qdel": 'echo "$@" > cancelled', **others}.items():
            (tmp_path / name).write_text(f'#!/bin/sh\ncd "{tmp_path}"\n{body}\n')
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return install


def on_pbs(**keys):
    return DaskSettings(cluster="pbs", workers=1, interface="lo", **keys)


def test_a_job_that_a_cached_listing_lacks_is_waited_for(pbs, tmp_path, monkeypatch):
    pbs(QSUB.format(delay=1.5))
    for name in ("PMI_RANK", "SLURM_MEM_PER_NODE", "PBS_NODEFILE"):
        monkeypatch.setenv(name, "0")
    with dask_workers(on_pbs(), tmp_path) as client:
        assert list(completed(client, abs, [-1])) == [(-1, 1)]
        assert (tmp_path / "asked").exists()
        assert not (tmp_path / "cancelled").exists()
    submitted = {line.partition("=")[0] for line in (tmp_path / "submitted").read_text().splitlines()}
    assert submitted & {"PATH", "PMI_RANK", "SLURM_MEM_PER_NODE", "PBS_NODEFILE"} == {"PATH"}


def seen_by_a_worker(folder, look, **keys):
    with dask_workers(on_pbs(**keys), folder) as client:
        return next(completed(client, lambda _: look(), [0]))[1]


def test_a_pbs_job_has_the_environment_and_the_folder_of_its_command(pbs, tmp_path, monkeypatch):
    pbs(QSUB.format(delay=0))
    monkeypatch.setenv("LOADED_MODULE", "netcdf")
    assert seen_by_a_worker(tmp_path, lambda: (os.getenv("LOADED_MODULE"), Path.cwd())) == ("netcdf", Path.cwd())
    assert (tmp_path / "cancelled").read_text() == "41.server\n"


def test_what_the_prologue_sets_reaches_the_worker_and_its_simulator(pbs, tmp_path, monkeypatch):
    pbs(QSUB.format(delay=0))
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    (tmp_path / "site lib").mkdir()
    (tmp_path / "site lib/of_the_site.py").touch()

    def look():
        names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONPATH")
        return find_spec("of_the_site") is not None, *map(os.getenv, names)

    prologue = ["export OMP_NUM_THREADS=3", f"export PYTHONPATH='{tmp_path}/site lib'"]
    assert seen_by_a_worker(tmp_path, look, prologue=prologue) == (True, "3", "3", f"{tmp_path}/site lib")


def test_a_job_on_another_cluster_is_waited_for_and_cancelled_there(pbs, tmp_path, monkeypatch):
    pbs("", **ELSEWHERE)
    monkeypatch.setitem(queues._UNLISTED_SECONDS, "slurm", 0.5)
    settings = DaskSettings(cluster="slurm", workers=1, interface="lo", directives=["-M far"], wait_minutes=0.04)
    with pytest.raises(ScdcError, match="wait_minutes"), dask_workers(settings, tmp_path) as client:
        list(completed(client, abs, [1]))
    assert (tmp_path / "cancelled").read_text() == "--clusters=far 41\n"


def test_an_unlisted_job_that_fails_is_noticed_with_its_last_words(pbs, tmp_path):
    pbs(QSUB.format(delay=0))
    settings = on_pbs(prologue=["echo no such module; exit 1"])
    with pytest.raises(ScdcError, match="no such module"), dask_workers(settings, tmp_path) as client:
        list(completed(client, abs, [1]))


def test_a_job_that_vanishes_without_a_word_is_given_up_in_the_end(pbs, tmp_path, monkeypatch):
    pbs("echo 41.server")
    monkeypatch.setitem(queues._UNLISTED_SECONDS, "pbs", 0.5)
    with pytest.raises(ScdcError, match="ended before they connected"), dask_workers(on_pbs(), tmp_path) as client:
        list(completed(client, abs, [1]))


@pytest.mark.parametrize(
    ("keys", "ranks", "wanted"),
    [
        ({"cores": 4, "workers_per_job": 2}, Ranks(), "--ntasks=1 --cpus-per-task=8 --mem=4096M --time=01:00:00"),
        ({"omit": ["memory", "cores", "walltime"]}, Ranks(), "--ntasks=1"),
        (
            {"directives": ["--mem-per-cpu=2G", "-t 5", "--nice"]},
            Ranks(),
            "--ntasks=1 --cpus-per-task=1 --mem-per-cpu=2G -t 5 --nice",
        ),
        (
            {"cores": 3, "omit": ["walltime"]},
            Ranks(8, 2),
            "--nodes=2 --ntasks=8 --ntasks-per-node=4 --cpus-per-task=3 --mem=1024M",
        ),
        (
            {"cluster": "pbs", "cores": 3},
            Ranks(8, 2),
            "-l select=2:ncpus=12:mpiprocs=4:mem=1024MB -l walltime=01:00:00",
        ),
        ({"cluster": "pbs", "omit": ["memory", "walltime"]}, Ranks(), "-l select=1:ncpus=1"),
        ({"cluster": "pbs", "directives": ["-l nodes=1:ppn=4"]}, Ranks(), "-l walltime=01:00:00 -l nodes=1:ppn=4"),
    ],
)
def test_a_job_asks_for_what_the_site_allows(keys, ranks, wanted):
    assert " ".join(queues.requests(DaskSettings(**{"cluster": "slurm"} | keys), ranks)) == wanted
