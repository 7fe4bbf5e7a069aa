"""Which steps a study needs, and running one or all of them on the ranks of this launch."""

from importlib import import_module
from types import ModuleType

from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.ranks import join
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.study import Study

STEPS = ("simulate", "ingest", "train", "evaluate", "calibrate", "validate", "report")
_ON_EVERY_RANK = ("train", "evaluate", "calibrate", "validate")
_NEED_MPI = ("calibrate", "validate")


def module(step: str) -> ModuleType:
    return import_module(f"hpc_scdc.steps.{step}")


def why_skipped(study: Study, step: str) -> str | None:
    """Why the study does not need a step; None if it does."""
    if step == "simulate" and study.simulator is None:
        return "the study has no [simulator]"
    if step in ("evaluate", "validate") and not study.holdout.test:
        return "holdout.test is 0"
    if step == "calibrate" and study.observation is None:
        return "the study has no [observation]"
    return None


def run_step(study: Study, step: str) -> None:
    if step not in STEPS:
        raise InputError(f"there is no step {step!r}. Choose one of {', '.join(STEPS)}.")
    if step not in _ON_EVERY_RANK:
        module(step).run(study)
        return
    with join(study.folder, needs_mpi=step in _NEED_MPI) as world:
        module(step).run(study, world)


def run_study(study: Study) -> None:
    """Every step that the study needs; those that are up to date say so."""
    with join(study.folder, needs_mpi=True) as world:
        for step in STEPS:
            if reason := why_skipped(study, step):
                if step != "simulate":
                    log(f"{step}: skipped, as {reason}")
            elif world.any(stop.requested()):
                raise stop.stopped("run")
            elif step in _ON_EVERY_RANK:
                module(step).run(study, world)
            else:
                _run_on_leader(study, step, world)


def _run_on_leader(study: Study, step: str, world: World) -> None:
    def stops() -> bool:
        try:
            module(step).run(study)
        except Stopped:
            return True
        return False

    if world.decide(stops):
        raise stop.stopped(step)
