"""The optimiser beside torch's own."""

import pytest
import torch

from hpc_scdc.stats.optimiser import AdamW


@pytest.mark.parametrize("decay", [0.3, [0.5, 0.0]])
def test_it_steps_as_torchs_does_even_when_restored_midway(decay):
    start = torch.randn(2, 5, generator=torch.manual_seed(0))
    ours, theirs = ([each.clone().requires_grad_() for each in start] for _ in range(2))
    decays = decay if isinstance(decay, list) else [decay, decay]
    groups = [{"params": [each], "weight_decay": own} for each, own in zip(theirs, decays, strict=True)]
    optimiser, peer = AdamW(ours, decay, 0.99), torch.optim.AdamW(groups, 0.1, (0.9, 0.99))
    for step in range(10):
        for first, second in (ours, theirs):
            (first * second - 1).square().sum().backward()
        optimiser.step(0.1)
        peer.step()
        peer.zero_grad()
        if step == 4:
            saved, optimiser = optimiser.save(), AdamW(ours, decay, 0.99)
            optimiser.restore(saved)
    torch.testing.assert_close(ours, theirs)
