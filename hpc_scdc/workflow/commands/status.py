"""`scdc status`: where each step stands, and the next command to type."""

import shlex
from collections.abc import Sequence

from hpc_scdc.progress import duration
from hpc_scdc.report.results import Step
from hpc_scdc.study import Study
from hpc_scdc.study.named import NAME
from hpc_scdc.workflow.calibrations import every_calibration
from hpc_scdc.workflow.results.waves import last_verdict
from hpc_scdc.workflow.standing import judged
from hpc_scdc.workflow.steps import report


def run(study: Study, arguments: Sequence[str]) -> None:
    """`arguments` name the study as the user did, with its `--set` options."""
    listed = every_calibration(study)
    own = next(each for each in listed if each.study is study)
    steps = [*own.steps, judged("report", report.plan(study, listed))]
    for step in steps:
        verdict = f": {last_verdict(study)}" if (step.name, step.state) == ("wave", "done") else ""
        print(f"{step.name:10} {_state(step):8} {_detail(step)}{verdict}".rstrip())
    if len(listed) > 1:
        print("\nCalibrations:")
        width = max(len(each.name) for each in listed)
        for each in listed:
            detail = "; ".join(filter(None, (_detail(each.step), each.keys)))
            print(f"- {each.name:{width}}  {_state(each.step):8} {detail}".rstrip())
    # `scdc calibrate` makes the named ones too.
    named = [each.step for each in listed if each.name in study.calibrations and NAME not in study.overrides]
    waiting = [step for step in (*steps[:-1], *named, steps[-1]) if step.state not in ("done", "skipped")]
    if running := [step.name for step in waiting if step.state == "running"]:
        print(f"\nNext: wait for `{running[0]}`, then {shlex.join(['scdc', 'status', *arguments])}")
    elif waiting:
        print(f"\nNext: {shlex.join(['scdc', waiting[0].name, *arguments])}")
        if len(waiting) > 1 and waiting[0].name != "project":
            print(f"Or every step up to the report: {shlex.join(['scdc', 'run', *arguments])}")
    else:
        print(f"\nNothing is left to do. Open {report.page_of(own, listed).resolve()}")


def _state(step: Step) -> str:
    return "not run" if step.state == "new" else step.state


def _detail(step: Step) -> str:
    if step.reason or step.record is None:
        return step.reason
    if step.state == "running":
        return f"first started {step.record['started']}"
    spent = duration(step.record["seconds"])
    return f"in {spent}" if step.state == "done" else "it goes on from what was saved"
