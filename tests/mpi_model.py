"""A simulator that starts MPI, as every real ice model does. It writes where its ranks ran."""

import socket
from pathlib import Path

from mpi4py import MPI

hosts = MPI.COMM_WORLD.gather(socket.gethostname())
if hosts:
    Path("output.nc").write_text(" ".join(hosts))
