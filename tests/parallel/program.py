"""`scdc` with one more command, which joins the ranks as a step does but is quick to start."""

import os
import shlex
import signal
import socket
import time
from pathlib import Path

from hpc_scdc import cli
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.ranks import join
from hpc_scdc.workflow.pausing import Pauses


def work_until_stopped(world, folder):
    pause = Pauses("work", 3600, world)
    world.any(False)
    (folder / f"ready-{world.rank}").write_text(str(os.getpid()))
    while True:
        pause(lambda: (folder / "saved").touch())
        time.sleep(0.05)


def simulate(folder):
    from hpc_scdc.simulators.command import Command

    Command(tuple(shlex.split(os.environ["MODEL"])), "output.nc", 120, folder, folder, 3).run(0, {}, folder / "run")


@cli.app.command()
def act(what: str, folder: Path, mpi: bool = True):
    with join(folder, needs_mpi=mpi) as world:
        last = world.rank == world.size - 1
        if what == "all-refuse" or (what == "refuse" and last):
            raise InputError("a bad file. Mend it.")
        if what == "crash" and last:
            raise ZeroDivisionError
        if what == "network":
            raise RuntimeError("NCCL error: unhandled system error, ibv_reg_mr failed")
        if what == "simulate" and world.leads:
            simulate(folder)
        if what == "die" and last:
            os.kill(os.getpid(), signal.SIGKILL)
        if what == "interrupt" and last:
            signal.raise_signal(signal.SIGINT)
        if what == "interrupt" or (what == "work" and not (folder / "saved").exists()):
            work_until_stopped(world, folder)
        places = world.gather_bytes(f"{socket.gethostname()}:{world.local_rank}".encode())
        world.any(False)
        if world.leads:
            print("ranks", *(place.decode() for place in places))


if __name__ == "__main__":
    cli.main()
