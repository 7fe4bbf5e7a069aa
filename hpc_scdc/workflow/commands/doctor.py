"""`scdc doctor`: try in seconds what a night's work will need of the machine, and say what to change."""

import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel import trials
from hpc_scdc.parallel.launch import detect
from hpc_scdc.parallel.ranks import join
from hpc_scdc.parallel.trials import Finding
from hpc_scdc.study import Study
from hpc_scdc.study.dask import DaskSettings
from hpc_scdc.study.load import site_dask
from hpc_scdc.study.site import site_file

_JOIN_SECONDS = "60"  # Somebody is waiting for the answer.


def run(study: Study | None, folder: Path) -> None:
    """`folder` is where results will go. Each finding is shown at once, since the next trial may end the ranks."""
    os.environ.setdefault("SCDC_JOIN_SECONDS", _JOIN_SECONDS)
    launch, faults = detect(), []
    with _left_as_found(folder), join(folder / ".doctor", needs_mpi=False) as world:
        if world.leads:
            shutil.rmtree(folder / ".doctor", ignore_errors=True)

        def show(findings: Iterator[Finding]) -> None:
            for finding in findings:
                faults.extend([finding.topic] if finding.verdict == "FAULT" else [])
                if world.leads:
                    print(f"{finding.verdict:6}{finding.topic:10}{finding.text}", flush=True)

        show(trials.of_ranks(world, launch, study.training.batch if study and study.has_map else None))
        show(trials.of_folder(world, folder))
        if world.leads:
            show(_of_workers(study))
        show(trials.of_mpi(world, launch))
        show(trials.of_torch(world))
        faults = world.decide(lambda: faults)
    if faults:
        raise ScdcError(f"mend what is marked FAULT ({', '.join(dict.fromkeys(faults))}), and try again.")
    if world.leads and world.size == 1:
        print("\nOne process can work here. To try several, repeat this under your launcher, on the nodes.")
    elif world.leads:
        print(f"\nThese {world.size} ranks can work here.")


def _of_workers(study: Study | None) -> Iterator[Finding]:
    if site := site_file():
        yield Finding("ok", "site", str(site))
    settings = study.dask if study else DaskSettings.model_validate(site_dask())
    try:
        yield Finding("ok", "workers", _workers(settings))
    except InputError as error:
        yield Finding("FAULT", "workers", str(error))
    if study and study.simulator and study.simulator.command:
        yield _of_simulator(study, study.simulator.command[0])


def _workers(settings: DaskSettings) -> str:
    if settings.cluster == "local":
        return f"processes on {socket.gethostname()}"
    from hpc_scdc.parallel.clusters import scheduler_host
    from hpc_scdc.parallel.queues import submit_command

    return f"jobs from {submit_command(settings)}, which must reach this machine at {scheduler_host(settings)}"


def _of_simulator(study: Study, program: str) -> Finding:
    from hpc_scdc.workflow.steps.simulate import checked_simulator

    try:
        checked_simulator(study)
    except InputError as error:
        return Finding("FAULT", "simulator", str(error))
    if os.sep in program or "{" in program or shutil.which(program):
        return Finding("ok", "simulator", program)
    if study.dask.cluster == "local":
        return Finding("FAULT", "simulator", f"{program} is not on PATH. Load its module, or give its path.")
    return Finding("note", "simulator", f"{program} is not on PATH here. See that dask.prologue puts it there.")


@contextmanager
def _left_as_found(folder: Path) -> Iterator[None]:
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        yield
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()
