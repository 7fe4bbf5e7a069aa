"""`scdc calibrate`: the sequential calibration against the study's observation."""

import time
from pathlib import Path
from typing import Any

from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.study import Study
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.results.posterior import write_posterior
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import ensure_observation, observation_file, observation_inputs

OUTPUTS = ("stages.h5", "posterior.csv", "posterior.nc", "fields.nc", "summary.json")


def method_settings(study: Study) -> dict[str, Any]:
    """All but the observation itself that shapes a posterior."""
    observation = study.observation
    prior = Prior.of(ParameterSpace.of(study.parameters), study.parameters).settings()
    return {
        "the emulator": train.description(study)["digest"],
        "seed": study.seed,
        "calibration": study.calibration.model_dump(mode="json", exclude={"name", "checkpoint_seconds", "quantities"}),
        "siamese": study.siamese.model_dump(mode="json"),
        "observation": observation and observation.error_keys(),
    } | ({"the prior": prior} if prior else {})


def plan(study: Study) -> Plan:
    settings = method_settings(study) | {"the observation": observation_inputs(study)}
    outputs = tuple(study.calibration_folder / name for name in OUTPUTS)
    return Plan(f"calibrate/{study.calibration.name}", study.folder, settings, outputs, costly=True)


def run(study: Study, world: World) -> None:
    train.require(study)
    planned = plan(study)
    if world.leads:
        # Not while another job is calibrating against the file; and a bad one is told before work is set aside.
        with planned.locked():
            ensure_observation(study)
    perform(planned, lambda: _calibrate(study, planned.scratch, world), world)


def _calibrate(study: Study, scratch: Path, world: World) -> None:
    from hpc_scdc.inference.calibration import calibrate
    from hpc_scdc.parallel.devices import describe
    from hpc_scdc.workflow.problem import TrainedStudy
    from hpc_scdc.workflow.results.calibration import write_fields, write_stages, write_summary
    from hpc_scdc.workflow.results.checkpoints import CalibrationCheckpoints

    start, waited, talked = time.perf_counter(), world.seconds_waiting, world.seconds_communicating
    trained, keeper = TrainedStudy(study, world), CalibrationCheckpoints(scratch, study.calibration, world)
    log(f"calibrate: {describe(world, trained.problem.source.device)}")
    # The leader has written the observation by the time that it shares this.
    observation = read_observation(world.decide(lambda: str(observation_file(study))))
    model = trained.observation_model(observation)
    found = calibrate(trained.problem, observation.values, model, study.allows_discrepancy, world, keeper)
    emulated = found.emulated()
    if not world.leads:
        return
    folder, ensemble, run = study.calibration_folder, trained.ensemble, observation.run
    write_stages(folder / "stages.h5", found.state, ensemble.space)
    write_fields(folder / "fields.nc", trained.quantity, observation.values, found.similarity.model.weights, emulated)
    write_posterior(folder, found.draws, trained.problem.prior)
    truth = None if run is None else ensemble.space.to_unit(ensemble.parameters[ensemble.index(run)])
    summary = found.summary(truth, emulated)
    summary["observation"]["run"] = run
    seconds = found.similarity.stopwatch.seconds | {"total": time.perf_counter() - start}
    seconds |= {"waiting": world.seconds_waiting - waited, "communicating": world.seconds_communicating - talked}
    write_summary(
        folder / "summary.json", {"name": study.calibration.name, **summary, "seconds": seconds, "ranks": world.size}
    )
