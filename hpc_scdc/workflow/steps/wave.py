"""`scdc wave`: judge the runs so far, and add the next wave to the simulator's design unless it is time to stop."""

from functools import partial
from pathlib import Path

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.progress import log
from hpc_scdc.simulators.runs import Simulations
from hpc_scdc.study import Study
from hpc_scdc.study.simulator import WavesSettings
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.results import waves
from hpc_scdc.workflow.steps import calibrate, simulate, train


def plan(study: Study) -> Plan:
    if study.waves is None:
        raise InputError(f"{study.file} has no [waves]. Add that section, or use `scdc suggest`.")
    settings = {
        "the posterior": content_digest(study.calibration_folder / "posterior.csv"),
        "the runs": simulate.wanted_runs(study),
        "waves": study.waves.model_dump(mode="json"),
    }
    return Plan(f"wave/{study.calibration.name}", study.folder, settings, (waves.table_file(study.calibration_folder),))


def run(study: Study) -> None:
    if study.waves and simulate.plan(study).state() == "stopped":
        log("wave: the next runs are chosen, and wait for `scdc simulate`")
        return
    train.require(study)
    calibrate.plan(study).require()
    planned = plan(study)
    assert study.waves is not None
    perform(planned, partial(next_wave, study, study.waves, Simulations(study.simulations_folder).design))


def next_wave(study: Study, sizes: WavesSettings, design: Path) -> None:
    """For a study whose calibration is up to date, and whose runs are the first rows of the file `design`."""
    from hpc_scdc.simulators.design import append_design
    from hpc_scdc.workflow.proposing import assess, tell

    ensemble = Ensemble.open(study.ensemble_store)
    left = sizes.max_runs - len(waves.table_rows(ensemble)[0])
    wave = assess(study, min(sizes.runs, left) if left > 0 else sizes.runs, left)
    wave.write(study)
    recorded = waves.write_table(study, ensemble)
    number = sum(each.rows <= wave.rows for each in recorded)
    log(f"wave {number}, after {wave.rows} runs: {wave.notes['verdict']}. {wave.notes['reason']}")
    if wave.notes["verdict"] == "going on":
        tell("wave", wave)
        # Last, so that a step which is cut short is done again from its start.
        append_design(design, ensemble.space, wave.arrays["next"], study.controls, wave.settings)
