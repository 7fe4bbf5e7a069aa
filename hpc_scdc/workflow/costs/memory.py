"""The memory that a study's steps need on the leader, which holds most: the sum of their large arrays."""

import math
from dataclasses import dataclass

from hpc_scdc.emulators.lowrank.fitting import sampled_runs
from hpc_scdc.parallel.world import DRAWS_AT_ONCE
from hpc_scdc.quantities.map.views import VIEW_CELLS, VIEWS
from hpc_scdc.similarity.linear.path import most_runs
from hpc_scdc.study import Study

_FLOAT = 4
_LIBRARIES = 500e6  # Python with torch loaded.
# The weights, their average, the best so far, the gradient, two moments, and a checkpoint of them being written.
_COPIES_IN_TRAINING = 8
# The low-rank path's patterns and errors, and the maps that one field passes through on its way to a score.
_PATH_MAPS = 600
_MAPS_A_FIELD = 24


@dataclass(frozen=True)
class NetworkBytes:
    weights: float
    activations: float
    """What the backward pass keeps of one field."""


def step_bytes(study: Study, shape: tuple[int, int], runs: int, network: NetworkBytes) -> dict[str, float]:
    field, training = _FLOAT * math.prod(shape), study.training
    path = _PATH_MAPS * field if study.emulator.components else 0
    sample = min(runs, sampled_runs(field)) * field if path else 0
    stepping = (
        _COPIES_IN_TRAINING * network.weights
        + min(training.batch, training.micro_batch) * (network.activations + _MAPS_A_FIELD * field)
        + min(training.cache_mb << 20, runs * field)
    )
    loaded = _LIBRARIES + 2 * network.weights + path
    # Without a backward pass only a few layers' activations are alive at once.
    drawn = _MAPS_A_FIELD * field + network.activations / 10
    held = min(runs, most_runs(field))
    linear = held * (2 * field + 3 * len(VIEWS) * min(field, _FLOAT * VIEW_CELLS))
    calibration = loaded + linear + study.calibration.batch * drawn
    return {
        "train": _LIBRARIES + path + max(sample + path, stepping),
        "evaluate": loaded + DRAWS_AT_ONCE * drawn + 4 * study.evaluation.draws * field,
        "calibrate": calibration,
        "validate": calibration + linear / 2,
    }
