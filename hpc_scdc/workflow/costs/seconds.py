"""What a study's steps will cost on one core of this machine, from a few seconds of trying their parts."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from hpc_scdc.emulators.diffusion.denoiser import Denoiser, FirstGuess
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank import committee, kriging
from hpc_scdc.progress import duration
from hpc_scdc.similarity.linear.path import most_runs
from hpc_scdc.study import Study
from hpc_scdc.workflow.costs.memory import NetworkBytes, step_bytes
from hpc_scdc.workflow.pipeline import why_skipped

# Larger grids are timed on a piece of this many cells, and scaled up.
_TIMED_CELLS = {"patches": 20_000, "single cells": 2500}
_TIMED_MEMBER_STEPS = 25  # With the next, a trial of under a second.
_TIMED_RUNS = 150
_FIELDS_A_PARTICLE = 15  # Over a whole calibration of the built-in ice sheet.
_BACKWARD_OVER_FORWARD = 2
# Passes over all pairs of runs that a fit makes, and passes over a map's cells that drawing and scoring make.
_PASSES_A_FIT = 40
_SWEEPS_A_FIELD = 80


@dataclass(frozen=True)
class _Seconds:
    network: float
    """One field through the U-Net."""
    product: float
    """One field's inner product with one other."""
    sweep: float
    """One elementwise operation on one field."""


def estimate_costs(study: Study, shape: tuple[int, int], runs: int, parameters: int) -> list[str]:
    """A line for each costly step that the study needs. They are rough: expect a factor of two."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        network_seconds, network_bytes = _network_costs(study, shape, parameters)
        unit = _Seconds(network_seconds, *_array_seconds(math.prod(shape)))
        seconds = _step_seconds(study, unit, math.prod(shape), runs, parameters)
    finally:
        torch.set_num_threads(threads)
    memory = step_bytes(study, shape, runs, network_bytes)
    needed = [step for step in seconds if not why_skipped(study, step)]
    lines = [
        f"{step}: roughly {duration(max(seconds[step], 1))} on one core, in {memory[step] / 1e9:.1f} GB"
        for step in needed
    ]
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if any(memory[step] > installed for step in needed):
        lines.append(
            f"This machine has only {installed / 1e9:.0f} GB. Set ensemble.coarsen or ensemble.window, or lower "
            "training.micro_batch and calibration.batch."
        )
    return lines


def _step_seconds(study: Study, unit: _Seconds, cells: int, runs: int, parameters: int) -> dict[str, float]:
    tests = max(1, int(runs * study.holdout.test))
    fitted = min(runs - tests, most_runs(4 * cells))
    fit = _PASSES_A_FIT * fitted**2 * unit.product
    field = study.emulator.sampling_steps * unit.network + _SWEEPS_A_FIELD * unit.sweep
    scored = field + 3 * fitted * unit.product
    similarity = fit + study.siamese.draws * (study.siamese.points + fitted) * scored
    calibration = similarity + _FIELDS_A_PARTICLE * study.calibration.particles * scored
    steps = study.training.steps * study.training.batch * (1 + _BACKWARD_OVER_FORWARD) * unit.network
    in_full = 2 * min(tests, study.validation.targets or tests) * calibration
    return {
        "train": steps + (fit + _path_seconds(study, fitted, parameters) if study.emulator.components else 0),
        "evaluate": tests * study.evaluation.draws * field,
        "calibrate": calibration,
        "validate": in_full if study.validation.full else 2 * similarity + 1.5 * study.validation.proposals * scored,
    }


def _timed(work: Callable[[], object]) -> float:
    """Processor time of a second call: the first pays for setting up, and other jobs should not count."""
    work()
    start = time.process_time()
    work()
    return time.process_time() - start


def _network_costs(study: Study, shape: tuple[int, int], parameters: int) -> tuple[float, NetworkBytes]:
    """The U-Net's seconds for one field, and its sizes."""
    most = _TIMED_CELLS["patches" if study.emulator.patches else "single cells"]
    shrink = max(1.0, math.sqrt(math.prod(shape) / most))
    piece = (math.ceil(shape[0] / shrink), math.ceil(shape[1] / shrink))
    batch = 8 if study.emulator.patches else 1
    tiling = Tiling.covering(np.ones(piece, bool), study.emulator.patches)
    denoiser, state = Denoiser(tiling, parameters, study.emulator), torch.zeros(batch, 2, *tiling.tiled)
    first_guess = FirstGuess(state, state, torch.ones(2, 1, 1)) if study.emulator.components else None
    forward = partial(denoiser, state, torch.zeros(batch, parameters), torch.ones(batch), first_guess)
    with torch.no_grad():
        seconds = _timed(forward)
    weights = {each.untyped_storage().data_ptr(): each.nbytes for each in denoiser.parameters()}
    activations = sum(size for place, size in _kept_for_backward(forward).items() if place not in weights)
    scale = shrink**2 / batch
    return seconds * scale, NetworkBytes(sum(weights.values()), activations * scale)


def _kept_for_backward(forward: Callable[[], object]) -> dict[int, int]:
    """The bytes at each address."""
    kept = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    return kept


def _array_seconds(cells: int) -> tuple[float, float]:
    maps = torch.ones(128, 16_384)
    scale = cells / maps.shape[1]
    return _timed(lambda: maps @ maps.T) * scale / len(maps) ** 2, _timed(lambda: maps + 1) * scale / len(maps)


def _path_seconds(study: Study, runs: int, parameters: int) -> float:
    """The committee and the Gaussian processes, whose costs do not depend on the grid."""
    rng, settings = np.random.default_rng(0), study.emulator
    theta, values = rng.random((_TIMED_RUNS, parameters)), rng.random((_TIMED_RUNS, 512))
    member = _timed(lambda: committee.train_member(theta, values, values.round(), _TIMED_MEMBER_STEPS, rng))
    process = _timed(lambda: kriging.fit_process(theta, np.sin(3 * theta[:, :1]), np.arange(_TIMED_RUNS)))
    processes = len(kriging.groups(settings.components)) + len(kriging.groups(settings.components // 4))
    members = member * settings.members * settings.member_steps / _TIMED_MEMBER_STEPS
    # At these sizes overheads hide most of the algebra's cubic growth.
    return members + process * processes * (runs / _TIMED_RUNS) ** 1.4
