"""Dask workers as real Slurm jobs."""

import os
import signal
import subprocess
import sys
import time

import pytest

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel.clusters import completed, dask_workers
from hpc_scdc.study.dask import DaskSettings
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.steps import simulate
from tests.launching import MPI_MODEL

pytestmark = pytest.mark.xdist_group("slurm")

# Waits until both nodes are at work. Run 0 then has its own job cancelled, the first time.
MODEL = """#!/bin/sh
touch "$1/$SLURMD_NODENAME"
until [ -e "$1/node1" ] && [ -e "$1/node2" ]; do sleep 0.1; done
if [ "$2" = 0 ] && mkdir "$1/cancelled"; then scancel "$SLURM_JOB_ID"; sleep 600; fi
echo "$SLURM_JOB_ID" > output.nc
"""


def on_slurm(**keys):
    return DaskSettings(**{"cluster": "slurm", "interface": "lo", "workers": 1, **keys})


def test_simulate_spans_both_nodes_and_a_cancelled_job_loses_no_run(slurm, tmp_path):
    folder = tmp_path / "it's 100%j mine"
    folder.mkdir()
    (folder / "model").write_text(MODEL)
    (folder / "model").chmod(0o755)
    settings = {
        "output": "out",
        "simulator": {"runs": 4, "command": ["./model", "{study}", "{id}"], "time_limit_minutes": 2},
        "parameters": {"a": {"min": 0, "max": 1}},
        "dask": {"cluster": "slurm", "interface": "lo", "workers": 2, "cores": 2},
    }
    simulate.run(make_study(settings, folder / "study.toml"))
    assert (folder / "cancelled").exists()
    assert len(list(folder.glob("out/simulations/runs/*.nc"))) == 4
    assert len(list(folder.glob("out/logs/*.log"))) >= 2
    assert slurm.drains()


def test_a_worker_gives_its_simulator_ranks_on_both_nodes(slurm, tmp_path):
    command = ["srun", "--mpi=pmi2", "-n", "{ranks}", *MPI_MODEL]
    settings = {
        "output": "out",
        "simulator": {"runs": 1, "command": command, "ranks": 4, "nodes": 2, "time_limit_minutes": 2},
        "parameters": {"a": {"min": 0, "max": 1}},
        "dask": {"cluster": "slurm", "interface": "lo", "workers": 1, "omit": ["memory"]},
    }
    simulate.run(make_study(settings, tmp_path / "study.toml"))
    assert (tmp_path / "out/simulations/runs/run_0.nc").read_text() == "node1 node1 node2 node2"
    assert slurm.drains()


def test_workers_share_a_job_and_an_error_cancels_it(slurm, tmp_path):
    def place(_):
        time.sleep(0.05)
        return os.environ["SLURM_JOB_ID"], os.environ["GREETING"], os.getpid()

    settings = on_slurm(workers=2, workers_per_job=2, prologue=["export GREETING=hello"])
    places = set()
    with pytest.raises(ZeroDivisionError), dask_workers(settings, tmp_path) as client:
        (job,) = slurm.jobs()
        for _, where in completed(client, place, range(600)):
            places.add(where)
            if len(places) == 2:
                raise ZeroDivisionError
    assert {where[:2] for where in places} == {(job, "hello")}
    assert slurm.drains()


def test_a_job_that_dies_at_its_start_gives_its_last_words(slurm, tmp_path):
    settings = on_slurm(prologue=["echo 'module: command not found'; exit 1"])
    with pytest.raises(ScdcError, match="command not found"), dask_workers(settings, tmp_path) as client:
        list(completed(client, abs, [1]))


def test_a_job_that_never_starts_gives_a_message_and_is_cancelled(slurm, tmp_path):
    settings = on_slurm(directives=["--hold"], wait_minutes=0.01)
    with pytest.raises(ScdcError, match="wait_minutes"), dask_workers(settings, tmp_path) as client:
        assert list(slurm.jobs().values()) == ["PENDING"]
        list(completed(client, abs, [1]))
    assert slurm.drains()


def test_a_refused_job_gives_slurms_reason(slurm, tmp_path):
    with pytest.raises(InputError, match="invalid partition"), dask_workers(on_slurm(queue="gpu"), tmp_path):
        pass


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 75), (signal.SIGKILL, -signal.SIGKILL)])
def test_waiting_jobs_are_cancelled_when_the_command_is_ended(slurm, tmp_path, number, code):
    (tmp_path / "study.toml").write_text(
        'output = "out"\nsimulator.command = ["true"]\nparameters.a = {min = 0, max = 1}\n'
        '[dask]\ncluster = "slurm"\ninterface = "lo"\ndirectives = ["--hold"]\n'
    )
    arguments = [sys.executable, "-m", "hpc_scdc", "simulate", tmp_path / "study.toml"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, start_new_session=True) as command:
        next(line for line in command.stdout if "Submitted" in line)
        waiting = slurm.jobs()
        os.killpg(command.pid, number)
    assert len(waiting) == 2
    assert command.returncode == code
    assert slurm.drains()
