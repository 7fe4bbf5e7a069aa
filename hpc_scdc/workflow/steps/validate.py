"""`scdc validate`: calibrate against test runs, whose truth is known, and judge the posteriors."""

from functools import partial
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Parts, Pauses
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import calibrate, train
from hpc_scdc.workflow.steps.observe import ensure_observation, observation_file, observation_inputs

_UNCHECKED = (
    "The stages after the first, and the retraining between them. Set validation.full = true to check them.",
    "Each target's own discrepancy weights and misfit: the average of several targets' serves all.",
    "Errors of the simulator itself: every target is one of its own runs.",
)


def plan(study: Study) -> Plan:
    settings = calibrate.method_settings(study) | {"validation": study.validation.model_dump(mode="json")}
    # Of the observation, only where it is known and how large its error is matter here.
    settings["the observation"] = observation_inputs(study) if study.observes_a_file else None
    outputs = (study.folder / "validation.json", study.folder / "validation.h5")
    return Plan("validate", study.folder, settings, outputs, costly=True)


def run(study: Study, world: World) -> None:
    train.require(study)
    if not len(train.trained_split(study).test):
        raise InputError(f"{study.file}: holdout.test is 0, so there is no run to try. Raise it, and train again.")
    planned = plan(study)
    perform(planned, lambda: _validate(study, planned.scratch, world), world)


def _validate(study: Study, scratch: Path, world: World) -> None:
    from hpc_scdc.diagnostics.coverage import judge
    from hpc_scdc.workflow.problem import TrainedStudy
    from hpc_scdc.workflow.results.validation import write_validation

    world.decide(lambda: study.observes_a_file and ensure_observation(study).inputs)
    trained, full = TrainedStudy(study, world), study.validation.full
    validation, disturbance = trained.validation(
        read_observation(observation_file(study)) if study.observes_a_file else None
    )
    ensemble, targets = trained.ensemble, trained.split.test[: study.validation.targets]
    if full:
        draws = concatenate(
            Parts("validate", scratch, world).tracked("target", len(targets), lambda n: validation.in_full(targets[n]))
        )
    else:
        draws = validation.by_short_cut(targets, world, partial(Pauses("validate", 0, world), None))
    if world.leads:
        design = ensemble.space.to_unit(ensemble.parameters)
        found = judge(
            draws, design[targets], trained.split.blocks[targets], trained.problem.prior, study.seed, design
        ) | {
            "procedure": "full" if full else "short cut",
            "unchecked": _UNCHECKED[-1:] if full else _UNCHECKED,
            "disturbance": disturbance.notes(),
            "ids": [ensemble.ids[run] for run in targets],
        }
        write_validation(study.folder, found, draws, ensemble.parameters[targets], ensemble.space)
