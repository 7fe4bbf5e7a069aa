"""Which steps a study needs, and running one or all of them on the ranks of this launch."""

import sys
from collections.abc import Iterator, Sequence
from importlib import import_module
from itertools import chain, dropwhile
from types import ModuleType

from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.launch import detect
from hpc_scdc.parallel.ranks import join, joined
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.study import Study
from hpc_scdc.workflow.origin import note_origin
from hpc_scdc.workflow.prior import stated_prior

STEPS = ("simulate", "ingest", "train", "evaluate", "calibrate", "validate", "report")
IN_A_WAVE = ("simulate", "ingest", "train", "calibrate", "wave")
"""With `[waves]` these repeat, and the others follow the last wave."""
_ON_EVERY_RANK = ("train", "evaluate", "calibrate", "validate")
_NEED_MPI = ("calibrate", "validate")


def module(step: str) -> ModuleType:
    return import_module(f"hpc_scdc.workflow.steps.{step}")


def why_skipped(study: Study, step: str) -> str | None:
    """Why the study does not need a step; None if it does."""
    if step == "simulate" and study.simulator is None:
        return "the study has no [simulator]"
    if step == "wave" and study.waves is None:
        return "the study has no [waves]"
    if step in ("evaluate", "validate") and not study.holdout.test:
        return "holdout.test is 0"
    # Without any observation, validate takes the first map for one.
    if not study.observed and (step == "calibrate" or (step == "validate" and not study.has_map)):
        return "no quantity has an observation" if study.quantities else "the study has no [observation]"
    return None


def prior_cautions(study: Study) -> list[str]:
    cautions = {name: stated.caution for name, stated in study.parameters.items()}
    return [f"Caution: parameters.{name}.prior: {caution}" for name, caution in cautions.items() if caution]


def steps_left(study: Study) -> list[str]:
    """The steps that the study needs, from the first that is not up to date. The report is last.

    While waves go on they are those of this wave, and `wave` is last.
    """

    def left(steps: Sequence[str]) -> list[str]:
        needed = [step for step in steps if not why_skipped(study, step)]
        return list(dropwhile(lambda step: module(step).plan(study).state() == "done", needed))

    return (study.waves and left(IN_A_WAVE)) or [*left(_after_waves(study)[:-1]), STEPS[-1]]


def _after_waves(study: Study) -> list[str]:
    return [step for step in STEPS if not (study.waves and step in IN_A_WAVE)]


def run_step(study: Study, step: str) -> None:
    if step not in (*STEPS, *IN_A_WAVE):
        raise InputError(f"there is no step {step!r}. Choose one of {', '.join(STEPS)} or wave.")
    if step in _ON_EVERY_RANK or joined() or detect().size is None:
        with join(study.folder, needs_mpi=step in _NEED_MPI) as world:
            _run(study, step, world)
    elif (rank := detect().rank) == 0:
        module(step).run(study)
    else:
        print(f"scdc: rank {rank} leaves `{step}` to rank 0: it needs no launcher.", file=sys.stderr)


def run_study(study: Study) -> None:
    """Every step that the study needs; those that are up to date say so."""
    stated_prior(study)  # A fault in it is told now, and not after training.
    with join(study.folder, needs_mpi=True) as world:
        for step in chain(_waves(study, world), _after_waves(study)):
            if reason := why_skipped(study, step):
                if step != "simulate":
                    log(f"{step}: skipped, as {reason}")
            elif world.any(stop.requested()):
                raise stop.stopped("run")
            else:
                _run(study, step, world)


def _waves(study: Study, world: World) -> Iterator[str]:
    """The steps of one wave after another, for as long as each leaves runs to make."""
    while study.waves:
        yield from IN_A_WAVE
        if world.decide(lambda: module("simulate").plan(study).state() == "done"):
            return


def _run(study: Study, step: str, world: World) -> None:
    for caution in prior_cautions(study) if step in ("ingest", "calibrate") else ():
        log(f"{step}: {caution}")
    if step in _ON_EVERY_RANK:
        module(step).run(study, world)
        if step == "calibrate" and world.leads:
            note_origin(study)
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
