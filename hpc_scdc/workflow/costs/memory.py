"""The memory that a study's steps need on the leader, which holds most: the sum of their large arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpc_scdc.emulators.lowrank.cells import BAND_BYTES
from hpc_scdc.emulators.series import MOST_RUNS
from hpc_scdc.quantities.map.thinning import thinning_for
from hpc_scdc.similarity.views import VIEWS
from hpc_scdc.study import Study
from hpc_scdc.study.derived import MODES
from hpc_scdc.study.method import CELLS_IN_TIME, PROCESS_RUNS
from hpc_scdc.workers import DRAWS_AT_ONCE

_FLOAT = 4
_LIBRARIES = 500e6  # Python with torch loaded.
# The weights, their average, the best so far, the gradient, two moments, and a checkpoint of them being written.
_COPIES_IN_TRAINING = 8
# The low-rank model's patterns and errors, and the maps that one field passes through on its way to a score.
_PATH_MAPS = 600
_MAPS_A_FIELD = 24
_PATTERNS_A_RUN, _ICE_SHARE = 2, 0.5  # Of a large map. Only the cells that ever have ice have patterns.
_DOUBLE = 8
_VALUES_AT_ONCE = 2**25  # Of the histories that are read or drawn together.
_SUMS_OF_MAPS = 24  # Whole ones, on their way to fields.nc.
# A Gaussian process's kernel, its factor, its inverse and their gradients; and the copies of a series' draws.
_KERNELS, _COPIES_OF_SERIES = 8, 4


@dataclass(frozen=True)
class Size:
    """Of one quantity."""

    shape: tuple[int, ...]
    """(y, x) of a map, (time,) of a series, (1,) of a scalar."""
    runs: int
    compared: bool = True
    """Whether calibrations compare it with an observation."""
    steps: int = 1
    """Of a map in time."""

    @property
    def is_map(self) -> bool:
        return len(self.shape) == 2

    @property
    def modes(self) -> int:
        """At most so many maps are compared in its place."""
        return min(self.steps, len(MODES))

    def key_steps(self, study: Study) -> int:
        """Those that have patterns of their own."""
        return min(self.steps, study.emulator.times or max(2, CELLS_IN_TIME // math.prod(self.shape)))


@dataclass(frozen=True)
class NetworkBytes:
    weights: float
    activations: float
    """What the backward pass keeps of one field."""


def step_bytes(study: Study, sizes: Sequence[Size], networks: Mapping[Size, NetworkBytes]) -> dict[str, float]:
    """Every quantity's emulator stays loaded. They are trained one after another, and compared together."""
    parts = [_map_bytes(study, size, networks[size]) if size.is_map else _series_bytes(study, size) for size in sizes]
    compared = [part for size, part in zip(sizes, parts, strict=True) if size.compared]
    loaded = _LIBRARIES + sum(part["loaded"] for part in parts)
    return {
        "train": loaded + max(part["train"] - part["loaded"] for part in parts),
        "evaluate": loaded + sum(part["evaluate"] for part in parts),
        **{step: loaded + sum(part[step] for part in compared) for step in ("calibrate", "validate")},
    }


def _series_bytes(study: Study, size: Size) -> dict[str, float]:
    series, fitted = (
        _COPIES_OF_SERIES * _DOUBLE * size.shape[0],
        min(size.runs, study.emulator.process_runs or MOST_RUNS),
    )
    return {
        "loaded": series * (size.runs + study.calibration.particles),
        "train": series * size.runs + _KERNELS * _DOUBLE * fitted**2,
        "evaluate": series * study.evaluation.draws,
        "calibrate": series * study.siamese.points * study.siamese.draws,
        "validate": series * study.validation.proposals,
    }


def _map_bytes(study: Study, size: Size, network: NetworkBytes) -> dict[str, float]:
    thinning, runs, training = thinning_for(size.shape, study.emulator), size.runs, study.training
    field, sampled = _FLOAT * thinning.size, min(runs, study.emulator.process_runs or PROCESS_RUNS)
    patterns = (
        min(_PATH_MAPS, _PATTERNS_A_RUN * sampled) * _ICE_SHARE * _FLOAT * math.prod(size.shape) if thinning else 0
    )
    path = _PATH_MAPS * field if study.emulator.components else 0
    sample = sampled * field if path else 0
    stepping = (
        _COPIES_IN_TRAINING * network.weights
        + min(training.batch, training.micro_batch) * (network.activations + _MAPS_A_FIELD * field)
        + min(training.cache_mb << 20, runs * field)
    )
    # Without a backward pass only a few layers' activations are alive at once.
    drawn = _MAPS_A_FIELD * field + network.activations / 10
    held = min(runs, study.siamese.most_runs)
    linear = held * (2 * field + 3 * len(VIEWS) * min(field, _FLOAT * study.siamese.most_cells))
    calibration, whole = size.modes * linear + study.calibration.batch_size * drawn, _FLOAT * math.prod(size.shape)
    in_time = histories = 0.0
    if size.steps > 1:
        in_time = size.key_steps(study) * min(_PATH_MAPS, _PATTERNS_A_RUN * sampled) * _ICE_SHARE * whole
        histories, patterns = (
            min(DRAWS_AT_ONCE * size.steps * whole, max(size.steps * whole, _FLOAT * _VALUES_AT_ONCE)),
            0,
        )
    return {
        "loaded": 2 * network.weights + path + patterns + in_time,
        "train": path + in_time + max(sample + path, stepping, patterns + 2 * BAND_BYTES * bool(thinning)) + histories,
        "evaluate": DRAWS_AT_ONCE * drawn + 4 * study.evaluation.draws * field + 4 * histories,
        "calibrate": max(calibration, _SUMS_OF_MAPS * _DOUBLE * math.prod(size.shape) * size.steps) + histories,
        "validate": calibration + linear / 2 + histories,
    }
