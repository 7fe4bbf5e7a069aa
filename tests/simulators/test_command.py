"""The user's own simulator, as real processes."""

import json
import subprocess
import sys
import time

import psutil
import pytest

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.simulators.command import Command
from hpc_scdc.simulators.runs import RunFailed, Simulations
from hpc_scdc.study.simulator import SimulatorSettings
from tests.quota import room_for

# Leaves a child that ignores a polite request to end.
STUBBORN = ["sh", "-c", "(trap '' TERM; exec sleep 600) & echo $! > pid.new; mv pid.new pid; wait"]


def command(folder, arguments, *more, **keys):
    settings = SimulatorSettings(command=arguments, **keys)
    return Command.checked(
        settings, ParameterSpace((Parameter("flow.n", 1, 4), *more)), folder / "study.toml", folder / "work"
    )


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def gone(pid_file):
    try:
        return psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_arguments_arrive_filled_in_and_untouched_by_a_shell(tmp_path):
    folder = tmp_path / "it's a {id} $HOME"
    script = "import json, os, sys; json.dump([os.getcwd(), *sys.argv[2:]], open(sys.argv[1], 'w'))"
    arguments = [
        sys.executable,
        "-c",
        script,
        "{output}",
        "-n={flow.n}",
        "{id}",
        "{{id}}",
        "$(id); *",
        "{study}",
    ]
    command(folder, arguments).run(7, {"flow.n": 1 / 3}, tmp_path / "run.nc")
    assert json.loads((tmp_path / "run.nc").read_text()) == [
        str(folder / "work/run_7"),
        "-n=0.3333333333333333",
        "7",
        "{id}",
        "$(id); *",
        str(folder),
    ]


def test_a_run_that_fails_on_a_full_quota_is_left_to_be_made_again(tmp_path):
    model, simulations = command(tmp_path, ["sh", "-c", "head -c 8000 /dev/zero > output.nc"]), Simulations(tmp_path)
    with pytest.raises(ScdcError, match="run_0: the disk or quota is full"), room_for(4000):
        simulations.attempt(model, (0, {"flow.n": 3.0}))
    assert simulations.pending(1) == [0]
    assert simulations.attempt(model, (0, {"flow.n": 3.0})) is None


def test_a_linked_result_is_copied_and_the_program_is_found_beside_the_study(tmp_path):
    (tmp_path / "model").write_text("#!/bin/sh\nln -s parameters.json output.nc\n")
    (tmp_path / "model").chmod(0o755)
    command(tmp_path, ["./model"]).run(0, {"flow.n": 3.0}, tmp_path / "run.nc")
    assert json.loads((tmp_path / "run.nc").read_text()) == {"flow.n": 3.0}


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["sh", "-c", "echo half > output.nc; exit 3"], "status 3"),
        (["true"], "without writing output.nc"),
        (["no-such-simulator"], "could not start"),
        (["sh", "-c", "echo 1 > output.nc; echo [] > outcomes.json"], "named numbers"),
    ],
)
def test_a_failed_run_leaves_no_run_file(tmp_path, arguments, told):
    (tmp_path / "work/run_0").mkdir(parents=True)
    (tmp_path / "work/run_0/output.nc").write_text("from an interrupted attempt")
    with pytest.raises(RunFailed, match=told):
        command(tmp_path, arguments).run(0, {"flow.n": 3.0}, tmp_path / "run.nc")
    assert not (tmp_path / "run.nc").exists()


@pytest.mark.parametrize(
    ("arguments", "told"), [(["true", "{flow_n}"], "Did you mean {flow.n}"), (["./absent"], "not executable")]
)
def test_a_command_that_cannot_work_is_refused_before_any_run(tmp_path, arguments, told):
    with pytest.raises(InputError, match=told):
        command(tmp_path, arguments)


def test_the_time_limit_ends_the_whole_process_group(tmp_path):
    with pytest.raises(RunFailed, match="time limit"):
        command(tmp_path, STUBBORN, time_limit_minutes=0.02).run(0, {}, tmp_path / "run.nc")
    assert eventually(lambda: gone(tmp_path / "work/run_0/pid"))


def test_a_run_does_not_outlive_a_killed_worker(tmp_path):
    script = (
        "import sys; from pathlib import Path; from hpc_scdc.simulators.command import Command\n"
        f"here = Path(sys.argv[1]); Command({STUBBORN}, 'out', None, here, here).run(0, {{}}, here / 'run')"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path]) as worker:
        started = eventually((tmp_path / "run_0/pid").exists)
        worker.kill()
    assert started
    assert eventually(lambda: gone(tmp_path / "run_0/pid"))


def test_labels_arrive_as_they_were_written(tmp_path):
    choices = Parameter.choice("law", ["power law", "$(id)"]), Parameter.choice("gcm", [0, 1, 2.5])
    script = "import sys; open(sys.argv[1], 'w').write('|'.join(sys.argv[2:]))"
    arguments = [sys.executable, "-c", script, "{output}", "{law}", "{gcm}", "{wet}"]
    values = {"flow.n": 3.0, "law": "$(id)", "gcm": 1, "wet": True}
    command(tmp_path, arguments, *choices, Parameter.choice("wet", [False, True])).run(0, values, tmp_path / "run.nc")
    assert (tmp_path / "run.nc").read_text() == "$(id)|1|true"
    assert repr(json.loads((tmp_path / "work/run_0/parameters.json").read_text())) == repr(values)
