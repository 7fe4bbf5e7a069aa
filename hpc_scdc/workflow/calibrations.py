"""All calibrations of an output folder, each with the study that it is made from and where its steps stand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from hpc_scdc.errors import InputError
from hpc_scdc.report.results import Step
from hpc_scdc.study import Study, load_study
from hpc_scdc.study.load import named_calibrations, own_name
from hpc_scdc.study.named import NAME, dotted
from hpc_scdc.workflow.origin import in_words, origin, own_keys
from hpc_scdc.workflow.plan import Plan
from hpc_scdc.workflow.standing import judged, standing, why_stale
from hpc_scdc.workflow.steps import validate


@dataclass(frozen=True)
class Listed:
    study: Study
    steps: list[Step]
    keys: str
    """What it sets beyond the study file's own calibration, in words."""

    @property
    def name(self) -> str:
        return self.study.calibration.name

    @property
    def step(self) -> Step:
        return next(step for step in self.steps if step.name == "calibrate")


def every_calibration(study: Study) -> list[Listed]:
    """The file's own, those of `[calibrations]`, and then any others that were made. `study` is one of them."""
    stated = {each.calibration.name: each for each in _stated(study)}
    folders = sorted((study.folder / "calibrations").glob("*/"))
    made = [each.name for each in folders if _record(study, each.name).record_file.exists()]
    first = own_name(study.file) if NAME in study.overrides else study.calibration.name
    names = dict.fromkeys([first, *study.calibrations, *made, study.calibration.name])
    listed = []
    for name in names:
        # Beside a chosen one, whose `--set` keys are its own, the others are as they were last made.
        last = origin(study.folder, name) if name in made and (name not in stated or NAME in study.overrides) else None
        if own := study if name == study.calibration.name else last or stated.get(name):
            keys = in_words(dotted(own.calibrations.get(name, {})) | own_keys(own.overrides))
            listed.append(Listed(own, standing(own), keys if own.file == study.file else f"from {own.file.name}"))
        elif name in made:
            listed.append(_without_origin(study, name))
    return listed if len(listed) == 1 else [_among_others(each, each.study is study) for each in listed]


def _stated(study: Study) -> Iterator[Study]:
    if NAME in study.overrides:
        try:
            study = load_study(study.file, {"output": study.output} if "output" in study.overrides else {})
        except InputError:  # The file is whole only with the chosen one's keys.
            return
    yield from (study, *named_calibrations(study))


def _record(study: Study, name: str) -> Plan:
    return Plan(f"calibrate/{name}", study.folder, {}, ())


def _without_origin(study: Study, name: str) -> Listed:
    """Its study file is gone, or an earlier release made it: only its record can speak."""
    own = study.model_copy(update={"calibration": study.calibration.model_copy(update={"name": name})})
    planned = _record(study, name)
    step = judged("calibrate", replace(planned, settings=(planned.record() or {})["settings"]))
    if step.state == "done" and (reason := why_stale(own.calibration_folder)):
        step = replace(step, state="stale", reason=reason)
    unknown = Step("validate", "skipped", "this calibration's study file is not known", None)
    steps = [{"calibrate": step, "validate": unknown}.get(each.name, each) for each in standing(own)]
    return Listed(own, [each for each in steps if each.name != "project"], "its keys are not known")


def _among_others(listed: Listed, chosen: bool) -> Listed:
    """One validation is in place, and others may be set aside. Only a chosen calibration awaits steps of its own."""
    steps = []
    for step in listed.steps:
        if step.name == "validate" and step.state == "stale" and listed.step.state == "done":
            if (planned := validate.plan(listed.study)).shelf():
                step = Step("validate", "done", "", planned.own_record())
            elif not chosen:
                step = Step("validate", "new", "", None)
        if chosen or step.name not in ("wave", "project") or step.record:
            steps.append(step)
    return replace(listed, steps=steps)
