"""Which steps a study needs, and running one or all of them on the ranks of this launch."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from itertools import chain, dropwhile
from types import ModuleType

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.launch import detect
from hpc_scdc.parallel.ranks import join, joined
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.study import Study
from hpc_scdc.study.load import named_calibrations
from hpc_scdc.workflow.origin import note_origin
from hpc_scdc.workflow.plan import Plan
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
    if step in ("evaluate", "validate") and (reason := module("train").untested(study)):
        return str(reason)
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
    return _left_of_waves(study) or [*_left(_after_waves(study)[:-1], study, named_calibrations(study)), STEPS[-1]]


def _left(steps: Sequence[str], study: Study, named: Sequence[Study] = ()) -> list[str]:
    def done(step: str) -> bool:
        needing = _needing(step, study, named)
        return all(not (each in named and awaits_draws(each)) and _is_done(each, step) for each in needing)

    return list(dropwhile(done, [step for step in steps if _needing(step, study, named)]))


def _is_done(study: Study, step: str) -> bool:
    return bool(module(step).plan(study).state() == "done")


def awaits_draws(study: Study) -> bool:
    """Whether its prior is the posterior of another of the study's calibrations, which is not there yet."""
    draws = study.resolve(study.prior.draws or "").resolve()
    return draws.parent.parent == study.calibration_folder.parent.resolve() and not draws.exists()


def _needing(step: str, study: Study, named: Sequence[Study]) -> list[Study]:
    """Of all steps, only `calibrate` is for the `named` calibrations too."""
    return [each for each in (study, *(named if step == "calibrate" else ())) if not why_skipped(each, step)]


def _left_of_waves(study: Study) -> list[str]:
    return _left(IN_A_WAVE, study) if study.waves else []


def _after_waves(study: Study) -> list[str]:
    """The waves follow one calibration, and the named ones wait for the last."""
    done = set(IN_A_WAVE if study.waves else ()) - ({"calibrate"} if study.calibrations else set())
    return [step for step in STEPS if step not in done]


def run_step(study: Study, step: str) -> None:
    if step not in (*STEPS, *IN_A_WAVE):
        raise InputError(f"there is no step {step!r}. Choose one of {', '.join(STEPS)} or wave.")
    if step in _ON_EVERY_RANK or joined() or detect().size is None:
        with join(study.folder, needs_mpi=step in _NEED_MPI) as world:
            _run(study, step, world, named_calibrations(study))
    elif (rank := detect().rank) == 0:
        module(step).run(study)
    else:
        print(f"scdc: rank {rank} leaves `{step}` to rank 0: it needs no launcher.", file=sys.stderr)


def run_training(study: Study, force: bool) -> None:
    named_calibrations(study)  # It refuses a faulty one.
    with join(study.folder, needs_mpi=False) as world:
        module("train").run(study, world, force)


def run_study(study: Study) -> None:
    """Every step that the study needs; those that are up to date say so."""
    named = named_calibrations(study)
    _check_early(study, named)
    with join(study.folder, needs_mpi=True) as world:
        for step in chain(_waves(study, world), _after_waves(study)):
            if not _needing(step, study, named):
                if step != "simulate":
                    log(f"{step}: skipped, as {why_skipped(study, step)}")
            elif world.any(stop.requested()):
                raise stop.stopped("run")
            else:
                _run(study, step, world, named)
                if step == "ingest" and not study.parameters:  # Only now are their names known.
                    _check_early(study, named, Ensemble.open(study.ensemble_store).space)


def _check_early(study: Study, named: Sequence[Study], space: ParameterSpace | None = None) -> None:
    """A fault in a prior, or in the path of a named calibration's observation, is told before training."""
    stated_prior(study, space)
    for each in named:
        with _naming(each):
            if not awaits_draws(each):
                stated_prior(each, space)
            if each.observed:
                module("observe").observation_inputs(each)


def _waves(study: Study, world: World) -> Iterator[str]:
    """The steps of one wave after another, for as long as each leaves runs to make."""
    while study.waves:
        yield from IN_A_WAVE
        if world.decide(lambda: _is_done(study, "simulate")):
            return


def _run(study: Study, step: str, world: World, named: Sequence[Study]) -> None:
    if step == "calibrate":
        _calibrate_all(study, world, _needing(step, study, named) or [study])
    elif step in _ON_EVERY_RANK:
        module(step).run(study, world)
    else:
        for caution in prior_cautions(study) if step == "ingest" else ():
            log(f"{step}: {caution}")
        _run_on_leader(study, step, world)


def _calibrate_all(study: Study, world: World, wanted: list[Study]) -> None:
    named = [each for each in wanted if each is not study]
    if len(named) < len(wanted):
        _calibrate(study, world)
    if not named or world.decide(lambda: bool(_left_of_waves(study))):
        return
    module("train").require(study)
    for each in named:
        if world.any(stop.requested()):
            raise stop.stopped("calibrate")
        with _naming(each):
            if each.observed_run is not None and not _is_done(each, "train"):
                raise InputError(
                    f"the emulator has learned from run {each.observed_run}, which so cannot stand in for an "
                    "observation. Choose one of the test runs, whose ids are in evaluation.json."
                )
            _calibrate(each, world)


def _calibrate(study: Study, world: World) -> None:
    """It remembers its keys as soon as it has progress to go on from, and keeps the old ones if the new are refused."""
    for caution in prior_cautions(study):
        log(f"calibrate: {caution}")
    is_new = not Plan(f"calibrate/{study.calibration.name}", study.folder, {}, ()).record_file.exists()
    if world.leads and is_new and study.emulator_folder.exists():
        note_origin(study)
    try:
        module("calibrate").run(study, world)
    except Stopped:
        if world.leads:
            note_origin(study)
        raise
    if world.leads:
        note_origin(study)


@contextmanager
def _naming(study: Study) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"[calibrations.{study.calibration.name}]: {error}") from error.__cause__


def _run_on_leader(study: Study, step: str, world: World) -> None:
    def stops() -> bool:
        try:
            module(step).run(study)
        except Stopped:
            return True
        return False

    if world.decide(stops):
        raise stop.stopped(step)
