"""`scdc validate`: calibrate against test runs, whose truth is known, and judge the posteriors."""

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.study import Study
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import calibrate, train
from hpc_scdc.workflow.steps.observe import ensure_observation, observation_inputs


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

    def work() -> None:
        from hpc_scdc.workflow.validation_loop import Validation

        world.decide(lambda: study.observes_a_file and ensure_observation(study).digest)
        Validation(study, planned.scratch, world).run()

    perform(planned, work, world)
