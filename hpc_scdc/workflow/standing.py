"""Where each step of a study stands, for `scdc status` and the report. Quick, and changes nothing."""

from dataclasses import replace

from hpc_scdc.errors import InputError
from hpc_scdc.report.results import Step
from hpc_scdc.study import Study
from hpc_scdc.workflow.pipeline import why_skipped
from hpc_scdc.workflow.plan import Plan
from hpc_scdc.workflow.steps import calibrate, evaluate, ingest, project, simulate, train, validate

# Each step's plan, and the step whose results it starts from.
_STEPS = {
    "simulate": (simulate.plan, None),
    "ingest": (ingest.plan, "simulate"),
    "train": (train.plan, "ingest"),
    "evaluate": (evaluate.plan, "train"),
    "calibrate": (calibrate.plan, "train"),
    "validate": (validate.plan, "train"),
    "project": (project.plan, "calibrate"),
}
_FOR_EACH_CALIBRATION = ("calibrate", "project")


def standing(study: Study) -> list[Step]:
    """Every step before the report; `simulate` and `project` only where the study has a use for them."""
    steps: dict[str, Step] = {}
    for name, (_, source) in _STEPS.items():
        if (name == "simulate" and why_skipped(study, name)) or (name == "project" and not project.wanted(study)):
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


def _own_standing(study: Study, name: str) -> Step:
    if reason := why_skipped(study, name):
        return Step(name, "skipped", reason, None)
    try:
        return judged(name, _STEPS[name][0](study))
    except InputError as error:
        # Its inputs are not there, so that only its record and its lock can speak.
        label = f"{name}/{study.calibration.name}" if name in _FOR_EACH_CALIBRATION else name
        step = judged(name, Plan(label, study.folder, {}, ()))
        return replace(step, reason=str(error).rstrip(".")) if step.state == "stale" else step
