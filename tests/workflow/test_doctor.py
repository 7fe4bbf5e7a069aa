"""`scdc doctor`, on a machine that is well and on one that is not."""

import socket
import sys

import pytest

from hpc_scdc.errors import ScdcError
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.commands import doctor
from tests.launching import run
from tests.tiny import mpirun
from tests.without_flock import without_flock

DOCTOR = [sys.executable, "-m", "hpc_scdc", "doctor"]


def findings(output):
    rows = [line for line in output.splitlines() if line.startswith(("ok ", "note ", "FAULT "))]
    return {row[6:16].strip(): (row[:6].strip(), row[16:]) for row in rows}


def test_under_mpi_it_tries_everything_and_leaves_nothing(tmp_path):
    (tmp_path / "out").mkdir()
    code, output = run(*mpirun(2), *DOCTOR, tmp_path / "out", **without_flock(tmp_path, 524))
    found = findings(output)
    assert code == 0, output
    assert found["rank 1"][1].startswith(f"{socket.gethostname()}, cpu, 1 thread(s)")
    for topic, words in {"MPI": "MPICH", "torch": "over 2 rank(s)", "folder": "rename", "netCDF": "write"}.items():
        assert (found[topic][0], words in found[topic][1]) == ("ok", True), output
    assert "flock is not offered" in found["locks"][1]
    assert not list((tmp_path / "out").iterdir())


def test_alone_it_names_every_fault_at_once(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    settings = {"output": "file/out", "simulator": {"command": ["./model"]}, "parameters": {"a": {"min": 0, "max": 1}}}
    study = make_study(settings | {"dask": {"cluster": "slurm", "interface": "nosuch1"}}, tmp_path / "study.toml")
    environment = {"GLOO_SOCKET_IFNAME": "nosuch0", "MPI4PY_LIBMPI": "/no/libmpi.so", "SCDC_JOIN_SECONDS": "300"}
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ScdcError, match=r"\(folder, workers, simulator, torch\)"):
        doctor.run(study, study.folder)
    found = findings(capsys.readouterr().out)
    assert "nosuch0" in found["torch"][1]
    assert "Not a directory" in found["folder"][1]
    assert (found["MPI"][0], "/no/libmpi.so" in found["MPI"][1]) == ("note", True)
