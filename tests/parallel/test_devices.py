"""Each rank's device and threads. The tests that need CUDA skip where there is none."""

import json
import sys

import pytest
import torch

from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.steps import train
from tests.launching import run
from tests.parallel.second_device import ELSEWHERE, Generator, SecondDevice
from tests.tiny import copy_study, mpirun

STEPS = ("train", "evaluate", "calibrate", "validate")
# Every part that the tiny study leaves out, and little of each.
EVERY_PART = {
    "emulator.dropout": 0.1,
    "emulator.sampling_steps": 2,
    "emulator.member_steps": 2,
    "training.steps": 2,
    "holdout.test": 0.05,
    "observation.error": "5%",
    "calibration.discrepancy": True,
    "calibration.particles": 30,
    "calibration.min_stages": 2,
    "calibration.max_stages": 2,
    "validation.proposals": 100,
    "validation.particles": 20,
}


@pytest.fixture
def second_device(monkeypatch):
    monkeypatch.setattr(torch, "Generator", Generator)
    monkeypatch.setattr(devices, "choose_device", lambda *_: ELSEWHERE)
    return SecondDevice()


@pytest.mark.parametrize(
    ("local_rank", "gpus", "device"), [(3, 0, "cpu"), (3, 4, "cuda:3"), (3, 1, "cuda:0"), (5, 4, "cuda:1")]
)
def test_a_rank_takes_the_gpu_of_its_place_on_the_node(local_rank, gpus, device):
    assert devices.choose_device(local_rank, gpus) == torch.device(device)


@pytest.mark.parametrize(
    ("environment", "sharers", "threads"),
    [
        ({}, 3, 5),
        ({}, 40, 1),
        ({"OMP_NUM_THREADS": "7,1"}, 16, 7),
        ({"OMP_NUM_THREADS": ""}, 2, 8),
        ({"SLURM_CPUS_PER_TASK": "2"}, 2, 2),
    ],
)
def test_ranks_share_sixteen_cores(monkeypatch, environment, sharers, threads):
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert devices.thread_count(16, sharers) == threads


def test_the_leader_borrows_idle_cores_unless_threads_are_fixed(monkeypatch):
    world = World()
    world.cores = world.core_sharers = 3
    devices.claim(world)
    with devices.idle_cores(world):
        assert torch.get_num_threads() == 1
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    with devices.idle_cores(world):
        assert torch.get_num_threads() == 3
    assert torch.get_num_threads() == 1


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there: there + torch.ones(2),
        lambda there: there[:1].numpy(),
        lambda there: torch.ones(2)[there > 0],
        lambda there: torch.randn(2, device=there.device, generator=torch.Generator()),
        lambda there: torch.randn(2, generator=torch.Generator(there.device)),
    ],
)
def test_the_stand_in_refuses_what_cuda_would(second_device, mistake):
    with second_device, pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(torch.ones(2).to(ELSEWHERE))


def test_no_step_mixes_devices(second_device, ingested_study, tmp_path):
    study = load_study(copy_study(ingested_study, tmp_path / "study"), EVERY_PART)
    for step in STEPS:
        second_device.calls_elsewhere = 0
        with second_device:
            run_step(study, step)
        assert second_device.calls_elsewhere > 100


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_every_step_runs_on_a_gpu(ingested_study, tmp_path, capsys):
    study = load_study(copy_study(ingested_study, tmp_path / "study"))
    for step in STEPS:
        run_step(study, step)
    assert capsys.readouterr().out.count("on cuda") == 2
    scores = json.loads((study.folder / "evaluation.json").read_text())
    assert scores["emulator"]["mae"] < scores["mean_field"]["mae"]


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_two_gpus_train_as_one_does(trained_study, ingested_study, tmp_path):
    study = copy_study(ingested_study, tmp_path / "study")
    code, output = run(*mpirun(2), sys.executable, "-m", "hpc_scdc", "train", study)
    assert code == 0, output
    assert "2 rank(s) on cuda" in output
    one, two = (train.description(load_study(s))["training"]["history"] for s in (trained_study, study))
    assert two[1]["validation"] == pytest.approx(one[1]["validation"], rel=1e-2)
