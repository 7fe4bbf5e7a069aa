"""slurm/submit.sh, its job scripts and srun, on the two real nodes."""

import json
import os
import pty
import shlex
import shutil
import subprocess
import sys
import time

import pytest

from hpc_scdc.study import load_study
from tests import waves
from tests.launching import MPI_MODEL, PROGRAM, ROOT, needs_open_mpi, run, wait_for
from tests.tiny import BIN, write_tiny_study

pytestmark = pytest.mark.xdist_group("slurm")

AWKWARD = 'it\'s "100%j" $(mine)'
# The real scdc, but training has no time at all until its job has been requeued.
HURRIED = """#!/bin/sh
[ "$1" = train ] && [ -z "$SLURM_RESTART_COUNT" ] && set -- "$@" --set minutes=1e-6
exec {python} -m hpc_scdc "$@"
"""


def submit(study, *arguments, site=None, programs=BIN):
    """The exit code, the output, and each step's job."""
    environment = {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    if site is not None:
        environment["SCDC_SITE"] = study.parent / "site.sh"
        environment["SCDC_SITE"].write_text((ROOT / "slurm/site.sh").read_text() + site)
    code, output = run(ROOT / "slurm/submit.sh", study, *arguments, **environment)
    return code, output, dict(line.split(": job ") for line in output.splitlines() if ": job " in line)


def job(number):
    shown = subprocess.check_output(["scontrol", "show", "job", "--oneliner", number], text=True)
    return dict(word.split("=", 1) for word in shown.split() if "=" in word)


def batch(folder, script):
    """Submit a job on both nodes that has sourced slurm/job.sh."""
    text = f"#!/bin/bash\nsource {shlex.quote(str(ROOT / 'slurm/job.sh'))}\n{script}\n"
    options = ["--parsable", "--nodes=2", "--requeue", "--open-mode=append", "--output=job.log"]
    return subprocess.check_output(["sbatch", *options], input=text, text=True, cwd=folder).strip()


def act(what):
    return shlex.join([*PROGRAM, what, "."])


def finish(slurm, folder, number):
    assert slurm.drains(300), (folder / "job.log").read_text()
    return job(number), (folder / "job.log").read_text()


def test_the_whole_chain_with_workers_as_jobs_and_one_requeue(slurm, tmp_path):
    study = write_tiny_study(tmp_path / AWKWARD)
    (tmp_path / "scdc").write_text(HURRIED.format(python=shlex.quote(sys.executable)))
    (tmp_path / "scdc").chmod(0o755)
    workers = ["--set", "dask.cluster=slurm", "--set", "dask.interface=lo", "--set", "dask.workers=1"]
    code, output, jobs = submit(study, *workers, "--set", "calibration.name=a b", programs=tmp_path)
    assert code == 0, output
    assert list(jobs) == ["ingest", "train", "evaluate", "calibrate", "validate", "report"]
    out, ended = load_study(study).folder, {}

    def all_ended():
        # Slurm forgets a job some minutes after its end.
        queued = slurm.jobs()
        ended.update({step: job(n) for step, n in jobs.items() if step not in ended and n not in queued})
        return not queued

    wait_for(all_ended, 1200)
    logs = {path.name.partition("-")[0]: path.read_text() for path in out.glob("logs/*.log")}
    assert {each["JobState"] for each in ended.values()} == {"COMPLETED"}, logs
    assert [each["Restarts"] for each in ended.values()] == ["0", "1", "0", "0", "0", "0"]
    assert "Submitted 1 slurm jobs" in logs["ingest"]
    assert "train: resuming" in logs["train"]
    for step, record in (("train", "train"), ("calibrate", "calibrate-a b"), ("validate", "validate")):
        assert ended[step]["NodeList"] == "node[1-2]"
        assert json.loads((out / f"steps/{record}.json").read_text())["ranks"] == 2
    assert (out / "calibrations/a b/posterior.csv").exists()
    assert (out / "report.html").exists()


def test_each_wave_submits_the_next_and_the_last_one_the_report(slurm, tmp_path):
    study = waves.write_study(tmp_path, max_runs=28)
    code, output, jobs = submit(study, site="NODES=1\n")
    assert (code, list(jobs)) == (0, ["simulate", "ingest", "train", "calibrate", "wave"]), output
    assert slurm.drains(600)
    logs = sorted(
        set(tmp_path.glob("out/logs/*-*.log")) - set(tmp_path.glob("out/logs/worker*")),
        key=lambda path: int(path.stem.rpartition("-")[2]),
    )
    assert [path.name.partition("-")[0] for path in logs] == [*jobs, *jobs, "report"], logs[-1].read_text()
    assert "<b>Budget spent</b> after 28 runs" in (tmp_path / "out/report.html").read_text()


def test_a_failed_job_cancels_the_rest(slurm, tmp_path):
    study = write_tiny_study(tmp_path)
    (tmp_path / "runs.nc").unlink()
    _, _, jobs = submit(study, "--set", "holdout.test=0")
    assert slurm.drains(300)
    states = {step: job(number)["JobState"] for step, number in jobs.items()}
    assert states == {"ingest": "FAILED"} | dict.fromkeys(["train", "calibrate", "report"], "CANCELLED")
    assert "runs.nc" in (tmp_path / f"out/logs/ingest-{jobs['ingest']}.log").read_text()


def test_site_settings_reach_the_jobs(slurm, tmp_path):
    (tmp_path / "study.toml").write_text('output = "out"\n[simulator]\nruns = 20\n')
    site = "ACCOUNT=ice\nTIME=00:30:00\nRANKS_PER_NODE=2\nOPTIONS=(--hold)\n"
    _, output, jobs = submit(tmp_path / "study.toml", site=site)
    shown = {step: job(number) for step, number in jobs.items()}
    subprocess.run(["scancel", *jobs.values()], check=False)
    assert list(jobs) == ["simulate", "ingest", "train", "evaluate", "validate", "report"], output
    assert {(each["Account"], each["TimeLimit"]) for each in shown.values()} == {("ice", "00:30:00")}
    assert (shown["simulate"]["NumTasks"], shown["train"]["NumTasks"]) == ("1", "4")
    assert slurm.drains()


def test_a_refused_job_takes_back_those_before_it(slurm, tmp_path):
    code, output, jobs = submit(write_tiny_study(tmp_path), site="GPU_PARTITION=absent\nOPTIONS=(--hold)\n")
    assert (code, list(jobs)) == (2, ["ingest"])
    assert "refused the job for train" in output
    assert slurm.drains()


def test_a_bad_study_submits_nothing(slurm, tmp_path):
    code, output, _ = submit(write_tiny_study(tmp_path), "--set", "training.stpes=3")
    assert (code, slurm.jobs()) == (2, {})
    assert "stpes" in output


def test_the_warning_before_the_time_limit_saves_and_requeues(slurm, tmp_path):
    number = batch(tmp_path, f'resumable "${{SRUN[@]}}" --mpi=pmi2 {act("work")}')
    wait_for(lambda: len(list(tmp_path.glob("ready-*"))) == 2)
    subprocess.run(["scancel", "--batch", "--signal=USR1", number], check=True)
    ended, log = finish(slurm, tmp_path, number)
    assert (ended["JobState"], ended["Restarts"]) == ("COMPLETED", "1"), log
    assert "progress is saved" in log
    assert "ranks node1:0 node2:0" in log


def test_a_cancelled_job_is_not_requeued(slurm, tmp_path):
    number = batch(tmp_path, f'resumable "${{SRUN[@]}}" --mpi=pmi2 {act("work")}')
    wait_for(lambda: len(list(tmp_path.glob("ready-*"))) == 2)
    subprocess.run(["scancel", number], check=True)
    ended, log = finish(slurm, tmp_path, number)
    assert (ended["JobState"], ended["Restarts"]) == ("CANCELLED", "0"), log


@pytest.mark.parametrize(
    "step",
    ["sh -c 'touch \"$SCDC_STOP_FILE\"; exit 1'", "sh -c 'trap \"\" USR1; kill -USR1 $PPID; exec sleep 900'"],
    ids=["exit code hidden", "deaf to the warning"],
)
def test_requeueing_is_asked_for_but_has_a_limit(slurm, tmp_path, step):
    number = batch(tmp_path, f"MOST_REQUEUES=0 WARNING_SECONDS=2\nresumable {step}")
    ended, log = finish(slurm, tmp_path, number)
    assert ended["ExitCode"] == "75:0", log
    assert "Still not finished after 0 requeues" in log


def test_plain_srun_is_told_the_flag_to_add(slurm, tmp_path):
    ended, log = finish(slurm, tmp_path, batch(tmp_path, f"srun {act('meet')}"))
    assert ended["ExitCode"] == "2:0"
    assert log.count("Add `--mpi=pmi2`") == 1


def test_the_shell_of_an_interactive_step_is_one_process_until_it_launches_more(slurm, tmp_path):
    typed = [act("meet"), f"srun --overlap --mpi=pmi2 {act('meet')}", f"{BIN}/mpiexec -launcher fork {act('meet')}"]
    (tmp_path / "typed").write_text("".join(f"{line} >> met 2>&1 < /dev/null\n" for line in typed))
    keyboard, terminal = pty.openpty()
    with open(keyboard, "wb", buffering=0) as keys, open(terminal, "rb") as screen:  # noqa: PTH123
        command = ["srun", "--pty", "--mpi=pmi2", "--nodes=1", "--ntasks=2", "bash", "--norc"]
        environment = os.environ | {"SCDC_JOIN_SECONDS": "60", "HISTFILE": "", "PYTHONPATH": str(ROOT)}
        with subprocess.Popen(command, stdin=screen, stdout=screen, stderr=screen, cwd=tmp_path, env=environment):
            wait_for(lambda: "RUNNING" in slurm.jobs().values())
            while slurm.jobs() and not (tmp_path / "met").exists():  # Keys are dropped until the shell is up.
                keys.write(b". ./typed; exit\n")
                time.sleep(0.5)
    assert (tmp_path / "met").read_text().splitlines() == ["ranks node1:0"] + ["ranks node1:0 node1:1"] * 2


def test_a_simulator_under_srun_starts_steps_of_its_own(slurm, tmp_path):
    model = shlex.quote(shlex.join(["srun", "--mpi=pmi2", *MPI_MODEL]))
    _, log = finish(slurm, tmp_path, batch(tmp_path, f"MODEL={model} srun --mpi=pmi2 {act('simulate')}"))
    assert (tmp_path / "run").read_text() == "node1 node2", log


def test_a_dead_rank_ends_the_others_although_srun_would_wait(slurm, tmp_path):
    ended, log = finish(slurm, tmp_path, batch(tmp_path, f"srun --mpi=pmi2 {act('die')}"))
    assert ended["JobState"] == "FAILED"
    assert "rank 1 died" in log


def test_mpirun_inside_a_job_counts_ranks_and_not_nodes(slurm, tmp_path):
    mpirun = shlex.quote(shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}"))
    _, log = finish(slurm, tmp_path, batch(tmp_path, f"{mpirun} -n 4 -ppn 2 {act('meet')}"))
    assert "ranks node1:0 node1:1 node2:0 node2:1" in log


@needs_open_mpi
def test_open_mpi_under_srun(slurm, tmp_path):
    if subprocess.run(["srun", "--mpi=pmix", "--test-only", "true"], capture_output=True).returncode:
        pytest.skip("Slurm cannot load PMIx (Debian has it in libpmix-dev)")
    loopback = "OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,tcp OMPI_MCA_btl_tcp_if_include=lo"
    _, log = finish(slurm, tmp_path, batch(tmp_path, f"{loopback} srun --mpi=pmix {act('meet')}"))
    assert "ranks node1:0 node2:0" in log
