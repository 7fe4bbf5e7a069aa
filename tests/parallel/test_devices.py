"""Each rank's device and threads. The tests that need CUDA skip where there is none."""

import json
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from hpc_scdc.errors import InputError
from hpc_scdc.parallel import devices, trials
from hpc_scdc.parallel.launch import Launch
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.tensors import AveragePool
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.problem import TrainedStudy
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


def among(shown, rank=0):
    """A rank of a world whose ranks are shown these (host, GPUs)."""
    world = World()
    world.rank, world.exchange = rank, lambda _: [[host, list(gpus)] for host, gpus in shown]
    return world


@pytest.mark.parametrize(
    ("shown", "taken", "fault"),
    [
        ([("a", "pq"), ("a", "pq"), ("b", "pq")], [0, 1, 0], None),
        ([("a", "p"), ("a", "q")], [0, 0], None),
        ([("a", "pq"), ("a", "rs"), ("a", "pq"), ("a", "rs")], [0, 0, 1, 1], None),
        ([("a", "p"), ("b", "q"), ("b", "q")], [0, 0, 0], "ranks 1 and 2 take the same GPU on b"),
        ([("a", "pq")] * 3, [0, 1, 0], "ranks 0 and 2 take the same GPU on a"),
        ([("a", "p"), ("b", "")], [0, None], "rank 1 on b sees no GPU"),
        ([("a", ""), ("a", "")], [None, None], None),
    ],
)
def test_ranks_spread_over_the_gpus_or_are_told_why_not(shown, taken, fault):
    found = [devices.allot(among(shown, rank)) for rank in range(len(shown))]
    assert [device.index for device, _ in found] == taken
    assert all(told.startswith(fault) if fault else told is None for _, told in found)


def test_a_gpu_is_known_by_its_id_and_a_slice_by_its_own(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(uuid="card"))
    for shown, name in (("0", "card"), ("MIG-7", "MIG-7")):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", shown)
        assert devices.visible_gpus() == [name]


def test_under_a_driver_that_is_too_old_steps_use_the_cpu_and_the_doctor_says_why(monkeypatch, capsys):
    def too_old(_):
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11040).")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", too_old)
    assert devices.claim(World(), own_gpu=True) == torch.device("cpu")
    assert "driver on your system is too old" in capsys.readouterr().out
    (fault,) = (each for each in trials.of_ranks(World(), Launch(), None) if each.verdict == "FAULT")
    assert "too old" in fault.text and "nvidia-smi" in fault.text


def test_torch_keeps_its_threads_beside_a_blas_that_is_built_on_openmp():
    """Such an OpenBLAS passes its count on to OpenMP, and so does the stand-in."""
    program = """
import numpy, threadpoolctl, torch
from hpc_scdc.parallel import devices, world
openmp = threadpoolctl.ThreadpoolController().select(user_api="openmp")
threadpoolctl.OpenBLASController.set_num_threads = lambda _, count: openmp.limit(limits=count)
torch.get_num_threads()
devices.claim(world.World())
print(torch.get_num_threads())
"""
    assert run(sys.executable, "-c", program, OMP_NUM_THREADS="2") == (0, "2\n")


def test_a_shared_gpu_is_refused_for_training_and_told_otherwise(monkeypatch, capsys):
    monkeypatch.setattr(devices, "choose_device", lambda *_: ELSEWHERE)
    with pytest.raises(InputError, match="same GPU"):
        devices.claim(among([("a", "p")] * 2), own_gpu=True)
    devices.claim(among([("a", "p")] * 2))
    assert "warning: ranks 0 and 1 take the same GPU" in capsys.readouterr().out


def test_claiming_a_gpu_makes_cuda_repeatable():
    """In a process of its own, as the switches are global."""
    program = """
import os, torch
from hpc_scdc.parallel import devices, world
devices.visible_gpus, torch.cuda.set_device, torch.backends.cudnn.benchmark = lambda: ["p"], id, True
assert devices.claim(world.World()).type == "cuda" and torch.are_deterministic_algorithms_enabled()
cuda, cudnn = torch.backends.cuda, torch.backends.cudnn
assert not any([cudnn.benchmark, cudnn.allow_tf32, cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled()])
print(os.environ["CUBLAS_WORKSPACE_CONFIG"])
"""
    assert run(sys.executable, "-c", program) == (0, os.environ.get("CUBLAS_WORKSPACE_CONFIG", ":4096:8") + "\n")


def test_the_pooling_of_a_gpu_is_torchs_own(second_device):
    images = torch.rand(2, 3, 7, 2, generator=torch.manual_seed(0))
    with second_device:
        pooled = AveragePool((3, 4))(images.to(ELSEWHERE).requires_grad_()).cpu()
    torch.testing.assert_close(pooled, torch.nn.functional.adaptive_avg_pool2d(images, (3, 4)))
    assert not second_device.unrepeatable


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


def test_no_step_mixes_devices_or_uses_an_unrepeatable_kernel(second_device, ingested_study, tmp_path):
    study = load_study(copy_study(ingested_study, tmp_path / "study"), EVERY_PART)
    for step in STEPS:
        second_device.calls_elsewhere = 0
        with second_device:
            run_step(study, step)
        assert second_device.calls_elsewhere > 100
        assert not second_device.unrepeatable


def test_the_host_waits_for_a_batch_of_scores_only_at_its_end(second_device, trained_study):
    waits, world, rng = [], World(), np.random.default_rng(0)
    with second_device:
        trained = TrainedStudy(load_study(trained_study, {"observation.error": "5%"}), world)
        likelihood = trained.problem.sampler(*trained.observations(), world).similarity
        likelihood.train(0, None)
        likelihood.score(theta := likelihood.prior.sample(40, rng), rng)
        second_device.waits = 0
        likelihood.encode = lambda values, encode=likelihood.encode: (
            waits.append(second_device.waits),
            encode(values),
        )[1]
        assert np.isfinite(likelihood.score(theta, rng)).all()
    # One for the summaries, and one to tell which fields are finite.
    assert (waits, second_device.waits) == ([0], 2)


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
