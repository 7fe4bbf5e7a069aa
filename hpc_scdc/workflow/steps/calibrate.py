"""`scdc calibrate`: the sequential calibration against the study's observation."""

from typing import Any

from hpc_scdc.parallel.world import World
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ERROR_KEYS
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import ensure_observation, observation_inputs

OUTPUTS = ("stages.h5", "posterior.csv", "posterior.nc", "fields.nc", "summary.json")


def method_settings(study: Study) -> dict[str, Any]:
    """All but the observation itself that shapes a posterior."""
    observation = study.observation
    return {
        "the emulator": train.description(study)["digest"],
        "seed": study.seed,
        "calibration": study.calibration.model_dump(mode="json", exclude={"name", "checkpoint_seconds"}),
        "siamese": study.siamese.model_dump(mode="json"),
        "observation": observation and observation.model_dump(mode="json", include=ERROR_KEYS),
    }


def plan(study: Study) -> Plan:
    settings = method_settings(study) | {"the observation": observation_inputs(study)}
    outputs = tuple(study.calibration_folder / name for name in OUTPUTS)
    return Plan(f"calibrate/{study.calibration.name}", study.folder, settings, outputs, costly=True)


def run(study: Study, world: World) -> None:
    train.require(study)
    planned = plan(study)

    def work() -> None:
        from hpc_scdc.workflow.calibration_loop import calibrate

        calibrate(study, planned.scratch, world)

    if world.leads:
        # Not while another job is calibrating against the file; and a bad one is told before work is set aside.
        with planned.locked():
            ensure_observation(study)
    perform(planned, work, world)
