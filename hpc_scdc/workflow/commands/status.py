"""`scdc status`: where each step stands, and the next command to type."""

import shlex
from collections.abc import Sequence

from hpc_scdc.progress import duration
from hpc_scdc.report.results import Step
from hpc_scdc.study import Study
from hpc_scdc.workflow.results.waves import last_verdict
from hpc_scdc.workflow.standing import judged, standing
from hpc_scdc.workflow.steps import report


def run(study: Study, arguments: Sequence[str]) -> None:
    """`arguments` name the study as the user did, with its `--set` options."""
    steps = standing(study)
    steps.append(judged("report", report.plan(study, steps)))
    for step in steps:
        state = "not run" if step.state == "new" else step.state
        verdict = f": {last_verdict(study)}" if (step.name, state) == ("wave", "done") else ""
        print(f"{step.name:10} {state:8} {_detail(step)}{verdict}".rstrip())
    waiting = [step for step in steps if step.state not in ("done", "skipped")]
    if running := [step.name for step in waiting if step.state == "running"]:
        print(f"\nNext: wait for `{running[0]}`, then {shlex.join(['scdc', 'status', *arguments])}")
    elif waiting:
        print(f"\nNext: {shlex.join(['scdc', waiting[0].name, *arguments])}")
        if len(waiting) > 1 and waiting[0].name != "project":
            print(f"Or every step up to the report: {shlex.join(['scdc', 'run', *arguments])}")
    else:
        print(f"\nNothing is left to do. Open {study.folder.resolve() / report.PAGE}")


def _detail(step: Step) -> str:
    if step.reason or step.record is None:
        return step.reason
    if step.state == "running":
        return f"first started {step.record['started']}"
    spent = duration(step.record["seconds"])
    return f"in {spent}" if step.state == "done" else "it goes on from what was saved"
