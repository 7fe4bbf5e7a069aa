"""A real two-node Slurm on loopback, for the tests in this folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

LOCAL_SLURM = Path(__file__).parents[2] / "tools" / "local-slurm"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "UCX_NET_DEVICES": "lo", "FI_TCP_IFACE": "lo"}


class Slurm:
    """The running cluster. Slurm's commands reach it through this process's environment."""

    def __init__(self, folder):
        self.folder = folder

    def jobs(self):
        """Each queued or running job's id and state."""
        listed = subprocess.run(["squeue", "-h", "-o", "%i %T"], capture_output=True, text=True, check=True)
        return dict(line.split() for line in listed.stdout.splitlines())

    def drains(self, seconds=60):
        """Whether the queue becomes empty."""
        deadline = time.monotonic() + seconds
        while self.jobs() and time.monotonic() < deadline:
            time.sleep(0.2)
        return not self.jobs()


def _free_ports(count):
    """The first of `count` free ports in a row, so that two test sessions can each have a cluster."""
    for first in range(17000 + os.getpid() % 1000 * 10, 30000, 10):
        try:
            with ExitStack() as held:
                for port in range(first, first + count):
                    held.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return first
    raise OSError("no free ports")


def _unavailable(reason):
    # A machine that is meant to run these tests must not pass by skipping them.
    (pytest.fail if os.environ.get("SCDC_REQUIRE_SLURM") else pytest.skip)(f"Slurm cannot start: {reason}")


@pytest.fixture(scope="session")
def slurm():
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])
    if missing := [name for name in PROGRAMS if shutil.which(name, path=path) is None]:
        _unavailable(f"{', '.join(missing)} not installed (`tools/local-slurm up DIR` installs them)")
    # Not pytest's folder: munge needs a short path that every user can reach.
    with (
        tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as name,
        pytest.MonkeyPatch.context() as patch,
    ):
        for key in [key for key in os.environ if key.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(key)
        settings = {
            "LOCAL_SLURM_PORT": str(_free_ports(3)),
            "SLURM_CONF": f"{Path(name).resolve()}/slurm.conf",
        }
        for key, value in (LOOPBACK | settings).items():
            patch.setenv(key, value)
        try:
            started = subprocess.run([LOCAL_SLURM, "up", name], capture_output=True, text=True)
            if started.returncode:
                _unavailable(started.stderr.strip())
            yield Slurm(Path(name))
        finally:
            subprocess.run([LOCAL_SLURM, "down", name], capture_output=True)
