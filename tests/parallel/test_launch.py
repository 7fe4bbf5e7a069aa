"""Real launchers: how ranks meet, stop and fail."""

import os
import signal
import socket
import sys

import pytest

from hpc_scdc.errors import InputError, RankError
from hpc_scdc.parallel import group
from hpc_scdc.parallel.launch import Launch, detect, join_seconds
from hpc_scdc.study import load_study
from tests.launching import PROGRAM, needs_open_mpi, open_mpirun, outcome, run, started, wait_for
from tests.tiny import mpirun, write_tiny_study

BATCH = {"SLURM_NTASKS": "2", "SLURM_PROCID": "0"}
STEP = {"SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2"}
LAUNCHERS = [pytest.param(mpirun, id="mpich"), pytest.param(open_mpirun, id="openmpi", marks=needs_open_mpi)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.mark.parametrize(
    ("environment", "launch"),
    [
        ({}, Launch("alone", 0, 1)),
        (BATCH, Launch("alone", 0, 1)),
        ({"RANK": "3"}, Launch("alone", 0, 1)),
        (STEP, Launch("srun", 1, 2)),
        (STEP | {"PMIX_RANK": "1"}, Launch("mpi", 1, 2)),
        (STEP | {"PMI_RANK": "5", "PMI_SIZE": "8"}, Launch("mpi", 5, 8)),
        (
            STEP | {"PMIX_RANK": "5", "OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "8"},
            Launch("mpi", 5, 8),
        ),
        (STEP | {"RANK": "6", "WORLD_SIZE": "8", "MASTER_ADDR": "node1"}, Launch("torchrun", 6, 8)),
    ],
)
def test_the_innermost_launcher_counts_the_ranks(environment, launch):
    assert detect(environment) == launch


def test_one_process_never_starts_mpi(tmp_path):
    code, output = run(*PROGRAM, "meet", tmp_path, PYTHONPROFILEIMPORTTIME=1)
    assert code == 0
    assert "hpc_scdc.parallel.ranks" in output
    assert "mpi4py" not in output


def test_a_step_for_one_process_is_left_to_the_first_rank(tmp_path):
    study = write_tiny_study(tmp_path)
    code, output = run(sys.executable, "-m", "hpc_scdc", "ingest", study, PMI_RANK=1, PMI_SIZE=2)
    assert code == 0
    assert "leaves `ingest` to rank 0" in output
    assert not load_study(study).folder.exists()


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize("what", ["refuse", "all-refuse"])
def test_bad_input_on_any_rank_ends_all_with_one_message(launcher, what, tmp_path):
    code, output = run(*launcher(3), *PROGRAM, what, tmp_path)
    assert code == 2, output
    assert output.count("scdc: a bad file. Mend it.") == 1
    assert "Traceback" not in output


def test_a_bug_on_one_rank_ends_all_and_names_it(tmp_path):
    code, output = run(*mpirun(2), *PROGRAM, "crash", tmp_path)
    assert code == 1
    assert output.count("scdc: rank 1 failed") == output.count("Traceback") == 1


def test_a_killed_rank_ends_the_others(tmp_path):
    code, output = run(*mpirun(2), *PROGRAM, "die", tmp_path)
    assert code not in (0, 75)
    assert "ranks " not in output


@pytest.mark.parametrize(
    ("launcher", "number"),
    [
        (mpirun, signal.SIGUSR1),
        (mpirun, signal.SIGTERM),
        (mpirun, signal.SIGINT),
        pytest.param(open_mpirun, signal.SIGUSR1, marks=needs_open_mpi),
    ],
)
def test_a_signal_to_the_launcher_saves_and_exits_with_75(launcher, number, tmp_path):
    with started(*launcher(2), *PROGRAM, "work", tmp_path) as process:
        wait_for(lambda: len(list(tmp_path.glob("ready-*"))) == 2)
        os.kill(process.pid, number)
        code, output = outcome(process)
    assert code == 75, output
    assert (tmp_path / "saved").exists()
    assert output.count("stopped early") == 1


def test_under_torchrun_a_signal_to_one_rank_stops_all_and_leaves_the_stop_file(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--no-python"]
    meeting = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    _, output = run(*torchrun, *meeting, *PROGRAM, "interrupt", tmp_path, SCDC_STOP_FILE=tmp_path / "stopped")
    assert (tmp_path / "saved").exists(), output
    assert (tmp_path / "stopped").exists()


def test_mpi_ranks_that_wait_in_vain_give_both_counts(tmp_path):
    absent = [":", "-n", 1, "sleep", 900]
    code, output = run(*mpirun(2), *PROGRAM, "meet", tmp_path, *absent, SCDC_JOIN_SECONDS=4)
    assert code != 0
    assert "only 2 of 3 ranks joined" in output


@pytest.mark.parametrize("rank", [0, 1])
def test_torch_ranks_that_wait_in_vain_give_both_counts(rank, monkeypatch):
    settings = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "SCDC_JOIN_SECONDS": "0.3"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(RankError, match="only 1 of 3 ranks joined"):
        group.start(Launch("torchrun", rank, 3))


def test_a_join_time_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv("SCDC_JOIN_SECONDS", "soon")
    with pytest.raises(InputError, match="SCDC_JOIN_SECONDS is 'soon'"):
        join_seconds()
