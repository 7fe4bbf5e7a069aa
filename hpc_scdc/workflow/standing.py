"""Where each step of a study stands, for `scdc status` and the report. Quick, and changes nothing."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.report.results import Step
from hpc_scdc.storage.formats import read_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.origin import origin
from hpc_scdc.workflow.pipeline import awaits_draws, why_skipped
from hpc_scdc.workflow.plan import Plan
from hpc_scdc.workflow.steps import calibrate, evaluate, ingest, project, simulate, train, validate, wave

# Each step's plan, and the step whose results it starts from.
_STEPS = {
    "simulate": (simulate.plan, None),
    "ingest": (ingest.plan, "simulate"),
    "train": (train.plan, "ingest"),
    "evaluate": (evaluate.plan, "train"),
    "calibrate": (calibrate.plan, "train"),
    "wave": (wave.plan, "calibrate"),
    "validate": (validate.plan, "train"),
    "project": (project.plan, "calibrate"),
}
_FOR_EACH_CALIBRATION = ("calibrate", "wave", "project")


def standing(study: Study) -> list[Step]:
    """Every step before the report; `simulate`, `wave` and `project` only where the study has a use for them."""
    steps: dict[str, Step] = {}
    for name, (_, source) in _STEPS.items():
        if (name in ("simulate", "wave") and why_skipped(study, name)) or (
            name == "project" and not project.wanted(study)
        ):
            continue
        step = _own_standing(study, name)
        if step.state == "done" and source in steps and steps[source].state not in ("done", "skipped"):
            step = replace(step, state="stale", reason=f"{source} is not up to date")
        steps[name] = step
    return list(steps.values())


def judged(name: str, plan: Plan) -> Step:
    state = "running" if plan.running() else plan.state()
    reason = f"{', '.join(plan.changes()) or 'its outputs'} changed" if state == "stale" else ""
    return Step(name, state, reason, plan.record())


def why_stale(calibration: Path) -> str | None:
    """Why the results in a folder `calibrations/<name>` are out of date, by what can still be found round it."""
    output, name = calibration.resolve().parent.parent, calibration.resolve().name
    records = {step: Plan(step, output, {}, ()).record() for step in ("ingest", "train", f"calibrate/{name}")}
    if unfinished := [step for step, record in records.items() if record and not record["done"]]:
        return f"`{unfinished[0]}` has been started again, and has not finished"
    _, trained, calibrated = ((record or {}).get("settings", {}) for record in records.values())
    with suppress(InputError):  # Large results are often deleted once the posterior is there.
        digest = read_json(output / "emulator" / "emulator.json", "emulator")["digest"]
        if calibrated.get("the emulator", digest) != digest:
            return "the emulator has changed"
        digest = Ensemble.open(output / "ensemble.zarr").digest
        if trained.get("the ensemble", digest) != digest:
            return "the ensemble has changed"
    if study := origin(output, name):
        for step in ("ingest", "train", "calibrate"):
            with suppress(InputError):
                if (plan := _STEPS[step][0](study)).state() == "stale" and (changes := plan.changes()):
                    return f"{', '.join(changes)} changed since `{step}` ran"
    return None


def _own_standing(study: Study, name: str) -> Step:
    if reason := why_skipped(study, name):
        return Step(name, "skipped", reason, None)
    try:
        return judged(name, _STEPS[name][0](study))
    except InputError as error:
        # Its inputs are not there, so that only its record and its lock can speak.
        label = f"{name}/{study.calibration.name}" if name in _FOR_EACH_CALIBRATION else name
        step = judged(name, Plan(label, study.folder, {}, ()))
        if name == "calibrate" and awaits_draws(study):
            return replace(step, reason=f"it waits for {study.prior.draws}")
        return replace(step, reason=str(error).rstrip(".")) if step.state == "stale" else step
