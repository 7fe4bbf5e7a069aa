"""Locks where the file system has none, or none that reaches the other nodes."""

import errno
import fcntl
import json
import os
import signal
import sys
import time

import pytest

from hpc_scdc.storage import locks
from hpc_scdc.storage.atomic import write_bytes
from tests.launching import outcome, run, started
from tests.tiny import write_tiny_study
from tests.without_flock import without_flock

LEASE = 1.5
HOLDER = f"""
import sys, time, pathlib
from hpc_scdc.storage import locks
locks.LEASE_SECONDS = {LEASE}
if sys.argv[2] == "elsewhere":
    locks._machine = lambda: "another node"
with locks.locked(pathlib.Path(sys.argv[1]), 0):
    print("held", flush=True)
    time.sleep(600)
"""


@pytest.fixture
def lock(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", LEASE)
    return tmp_path / "step.lock"


def failing_with(number):
    def call(*_):
        if number:
            raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize(
    ("number", "where"),
    [(524, "here"), (errno.ENOSYS, "here"), (errno.ENOLCK, "here"), (errno.ENOSYS, "elsewhere"), (0, "elsewhere")],
)
def test_a_live_holder_keeps_others_out_and_a_killed_one_does_not(lock, monkeypatch, number, where):
    monkeypatch.setattr(fcntl, "flock", failing_with(number))
    with started(sys.executable, "-c", HOLDER, lock, where, **without_flock(lock.parent, number)) as holder:
        assert holder.stdout.readline() == "held\n"
        assert locks.is_held(lock)
        with pytest.raises(locks.Busy, match=f"process {holder.pid} on"), locks.locked(lock, 0.1):
            pass
    with locks.locked(lock, 0):
        assert locks.is_held(lock)
    assert not locks.is_held(lock)


def test_a_suspended_holder_that_was_taken_for_dead_ends_when_it_wakes(lock):
    with started(sys.executable, "-c", HOLDER, lock, "elsewhere", **without_flock(lock.parent, 524)) as holder:
        assert holder.stdout.readline() == "held\n"
        holder.send_signal(signal.SIGSTOP)
        with locks.locked(lock, 1):
            holder.send_signal(signal.SIGCONT)
            code, output = outcome(holder)
    assert code == 1
    assert "has taken over" in output


def test_a_copy_of_a_running_study_is_not_held_by_its_job(lock):
    copy = lock.with_stem("copy")
    with locks.locked(lock, 0):
        copy.with_suffix(".lease").write_bytes(lock.with_suffix(".lease").read_bytes())
        with locks.locked(copy, 0):
            assert locks.is_held(copy)


def test_an_old_lease_is_not_waited_for(lock, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 3600)
    lock.with_suffix(".lease").write_text(json.dumps({"machine": "gone", "time": time.time() - 86400}))
    assert not locks.is_held(lock)
    with locks.locked(lock, 0):
        assert locks.is_held(lock)


def test_a_disk_that_cannot_sync_is_written_but_one_that_fails_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_with(errno.EINVAL))
    write_bytes(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", failing_with(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        write_bytes(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"old"


def test_a_step_with_workers_and_netcdf_needs_neither_flock_nor_mpi(tmp_path, monkeypatch):
    study = write_tiny_study(tmp_path)
    (tmp_path / "broken/mpi4py").mkdir(parents=True)
    (tmp_path / "broken/mpi4py/__init__.py").write_text("import os; os.abort()")
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    environment = without_flock(tmp_path, 524) | {"PYTHONPATH": tmp_path / "broken"}
    code, output = run(sys.executable, "-m", "hpc_scdc", "ingest", study, "--set", "dask.workers=1", **environment)
    assert code == 0, output
    assert "wrote 60 runs" in output
