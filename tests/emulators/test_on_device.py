"""A draw is made on the emulator's device. Nothing is scattered, and the host waits only for a series' result."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hpc_scdc
from benchmarks.problems import melting
from hpc_scdc.emulators.diffusion.blocks import decoupled_attention
from hpc_scdc.workflow.results.emulator import read_emulator
from tests.emulators.test_model import domes
from tests.parallel.second_device import CPU, ELSEWHERE, Generator, SecondDevice, is_elsewhere

THETA = np.random.default_rng(0).random((40, 4))
SCATTERS = ("scatter", "index_put", "index_add", "index_copy", "index_fill", "put")
WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "is_nonzero", "equal")


class Operations(TorchDispatchMode):
    """Counts torch's operations by name, if `wanted` holds for one of their tensors."""

    def __init__(self, wanted):
        super().__init__()
        self.wanted, self.counts = wanted, Counter()

    def __torch_dispatch__(self, operation, _types, arguments=(), options=None):
        tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
        if any(map(self.wanted, tensors)):
            name = operation.overloadpacket.__name__
            masks = name == "index" and any(each.dtype == torch.bool for each in tensors[1:])
            self.counts["masked_select" if masks else name] += 1
        return operation(*arguments, **(options or {}))

    def among(self, starts):
        return {name for name in self.counts if name.startswith(starts)}


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(torch, "Generator", Generator)
    return SecondDevice()


@pytest.fixture(scope="module", params=[1, 2], ids=["one step", "two steps"])
def folder(request, tmp_path_factory):
    """A map, a thinned map, a map in time, and a series."""
    series = pd.DataFrame(np.exp(THETA[:, :1] * np.arange(5.0)), columns=2000.0 + np.arange(5))
    history = melting.labelled(melting.thickness(THETA, melting.YEARS, 8))
    fields = {"small": domes(THETA)[:, ::2, ::2], "large": domes(THETA), "history": history, "series": series}
    emulator = {"components": 3, "members": 2, "member_steps": 5, "patches": 12, "channels": 4, "embedding": 4}
    emulator |= {"cells": 100, "times": 3, "attention": [1], "sampling_steps": request.param}
    keys = {"emulator": emulator, "training": {"steps": 1, "batch": 2}, "dask.workers": 1}
    given = fields, pd.DataFrame(THETA).add_prefix("p"), None, keys
    study = hpc_scdc.create_study(tmp_path_factory.mktemp("on_device"), *given)
    return [hpc_scdc.run(study, step) for step in ("ingest", "train")][-1] / "emulator"


def draws(joint):
    rng, runs = np.random.default_rng(0), np.array([1, 2, 1000])
    found = [joint.predict(THETA[:3], rng), joint.predict(THETA[:3], rng, runs)]
    return [*found, joint.sample(THETA[:3], rng, 2), joint.sample(THETA[:3], rng, 2, runs)]


def test_no_draw_of_a_map_waits_or_scatters(folder, device):
    with device:
        joint = read_emulator(folder, ELSEWHERE).joint.only(["small", "large", "history"])
        draws(joint)  # The first prepares its indices.
        device.waits = 0
        with Operations(is_elsewhere) as operations:
            found = draws(joint)
        assert all(is_elsewhere(each) for values in found for each in values.values())
    assert device.waits == 0 and operations.counts["mm"] > 50
    assert not operations.among(SCATTERS) and not operations.among(WAITS)


def test_a_series_is_computed_on_the_device(folder, device):
    with device:
        joint = read_emulator(folder, ELSEWHERE).joint.only(["series"])
        draws(joint)
        device.waits = 0
        with Operations(is_elsewhere) as operations:
            there = draws(joint)
    assert device.waits == len(there) and {"sqrt", "topk", "linalg_solve_triangular"} <= operations.counts.keys()
    assert not operations.among(SCATTERS) and not operations.among(WAITS)
    torch.testing.assert_close(there, draws(read_emulator(folder, CPU).joint.only(["series"])))


@pytest.mark.parametrize(
    ("mistake", "kind"),
    [
        (lambda x: x[x > 0], WAITS),
        (lambda x: 1 if x.sum() else 0, WAITS),
        (lambda x: x.scatter(0, x.long(), x), SCATTERS),
        (lambda x: x.__setitem__(x.long(), x + 1), SCATTERS),
    ],
)
def test_such_operations_are_counted(device, mistake, kind):
    with device:
        there = torch.ones(2).to(ELSEWHERE)
        with Operations(is_elsewhere) as operations:
            mistake(there)
    assert operations.among(kind)


@pytest.mark.parametrize("learns", [False, True])
def test_attention_is_fused_unless_a_gradient_is_needed(learns):
    given = torch.randn(5, 1, 1, 6, 8, generator=torch.manual_seed(0)).requires_grad_(learns).unbind()
    # As on a GPU, whose fused gradients are not repeatable.
    with sdpa_kernel(SDPBackend.MATH), Operations(lambda _: True) as operations:
        decoupled_attention(*given)
    assert bool(operations.among(("_scaled_dot_product_flash",))) != learns
