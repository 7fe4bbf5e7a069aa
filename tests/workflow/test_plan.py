"""A step's record, lock and shelf, on a step that only writes a number."""

import sys

import pytest

from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.workflow import plan as plans
from hpc_scdc.workflow.plan import Plan, perform
from tests.launching import started

HOLDER = """
import sys, time, pathlib
from hpc_scdc.workflow.plan import Plan, perform
folder = pathlib.Path(sys.argv[1])
plan = Plan("count", folder, {"section": {"n": 1}}, (folder / "number",))
perform(plan, lambda: ((plan.scratch / "half").touch(), print("working", flush=True), time.sleep(900)))
"""


def planned(folder, n=1, costly=False):
    return Plan("count", folder, {"section": {"n": n}}, (folder / "number",), costly)


def make(plan):
    return perform(plan, lambda: plan.outputs[0].write_text(str(plan.settings["section"]["n"])))


def stop_halfway(plan):
    def work():
        (plan.scratch / "half").touch()
        raise Stopped

    with pytest.raises(Stopped):
        perform(plan, work)


def scratch_at_start(plan):
    found = []
    perform(plan, lambda: found.extend(path.name for path in plan.scratch.iterdir()))
    return found


def test_a_step_is_redone_only_when_a_setting_or_its_output_changes(tmp_path):
    assert [make(planned(tmp_path)), make(planned(tmp_path))] == [True, False]
    with pytest.raises(InputError, match=r"out of date \(section.n changed\)"):
        planned(tmp_path, 2).require()
    assert make(planned(tmp_path, 2))
    (tmp_path / "number").unlink()
    assert make(planned(tmp_path, 2))


@pytest.mark.parametrize(("n", "found"), [(1, ["half"]), (2, [])])
def test_progress_is_kept_only_for_the_same_settings(tmp_path, n, found):
    stop_halfway(planned(tmp_path))
    with pytest.raises(InputError, match="has not finished"):
        planned(tmp_path).require()
    assert scratch_at_start(planned(tmp_path, n)) == found
    assert not planned(tmp_path, n).scratch.exists()


def test_costly_results_and_progress_come_back_with_their_settings(tmp_path):
    first, second, third = (planned(tmp_path, n, costly=True) for n in (1, 2, 3))
    make(first)
    stop_halfway(second)
    make(third)
    assert not make(first)
    assert (tmp_path / "number").read_text() == "1"
    assert scratch_at_start(second) == ["half"]


def test_a_live_job_blocks_a_second_and_a_dead_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "_LOCK_SECONDS", 0.1)
    plan = planned(tmp_path)
    with started(sys.executable, "-c", HOLDER, tmp_path) as holder:
        assert holder.stdout.readline() == "working\n"
        assert plan.running()
        with pytest.raises(InputError, match="another job is running `count`"):
            make(plan)
    assert not plan.running()
    assert scratch_at_start(plan) == ["half"]


def test_an_output_that_cannot_be_a_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write there"):
        make(planned(tmp_path / "file"))
