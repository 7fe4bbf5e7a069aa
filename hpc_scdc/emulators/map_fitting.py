"""All of a map's emulator that is fitted before its U-Net trains: the scaling, the patches and the low-rank model."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank.fitting import LowRankFitter
from hpc_scdc.emulators.lowrank.refining import Refinement
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.warm_start import WarmStart
from hpc_scdc.errors import InputError
from hpc_scdc.quantities.map.ice_bit import Scaling
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import Read, RealRuns
from hpc_scdc.study.method import EmulatorSettings
from hpc_scdc.workers import RUNS_AT_ONCE, Workers, at_once

_ROOM_BELOW = 0.5  # Of a signed map's range: how far below every training run an unseen one may lie.
_SURVEY_PIECES = 8  # For the ranks to share. Each sends back two whole masks.


@dataclass(frozen=True)
class MapRuns:
    """The runs of one map. Their `theta` are the emulator's inputs, and they `read` the thinned grid."""

    quantity: Map
    train: RealRuns
    validation: RealRuns
    thinning: Thinning
    read_whole: Read
    warm: WarmStart | None = None


@dataclass(frozen=True)
class MapStart:
    emulator: MapEmulator
    """Of the thinned grid, with its U-Net untrained."""
    known: np.ndarray
    """(y, x) of the whole grid: the cells that some training run knows."""
    refinement: Refinement | None
    """If the grid is thinned."""


def fit_map(runs: MapRuns, settings: EmulatorSettings, seed: int, device: torch.device, workers: Workers) -> MapStart:
    scaling, known, ice = survey(runs, workers)
    if runs.thinning:
        decided("grid", f"the networks learn from {runs.thinning.describe()}", "as emulator.cells allows")
        if not (ice := runs.thinning(ice)).any():
            raise InputError(f"{runs.thinning.describe()} misses all the ice. Raise emulator.cells, or set a `window`.")
    tiling, fit = Tiling.covering(ice, settings.patches), None

    def heights(places: np.ndarray) -> np.ndarray:
        return tiling.cut(torch.from_numpy(scaling.heights(runs.train.read(places)))).numpy()

    if settings.components:
        train, validation = (replace(each, read=heights) for each in (runs.train, runs.validation))
        fit = LowRankFitter(train, validation, settings, seed, device, runs.warm).fit(workers)
    emulator = MapEmulator(
        tiling, runs.train.theta.shape[1], settings, scaling, fit.model if fit else None, device, seed
    )
    return MapStart(emulator, known, fit.refinement if fit and runs.thinning else None)


def survey(runs: MapRuns, workers: Workers) -> tuple[Scaling, np.ndarray, np.ndarray]:
    """The scaling, and on the whole grid the cells that some run knows and those where some run has ice."""
    quantity, shares = runs.quantity, np.array_split(runs.train.indices, _SURVEY_PIECES)

    def look(number: int) -> Arrays:
        seen, largest, smallest = np.zeros((2, *quantity.shape), dtype=bool), -np.inf, np.inf
        for fields in map(runs.read_whole, in_pieces(shares[number], at_once(RUNS_AT_ONCE, quantity.shape))):
            ice = np.isfinite(fields) if quantity.signed else fields > 0
            seen |= np.stack([np.isfinite(fields).any(axis=0), ice.any(axis=0)])
            largest, smallest = fields.max(initial=largest, where=ice), fields.min(initial=smallest, where=ice)
        return {"seen": seen[None], "ends": np.array([[largest, smallest]], dtype=float)}

    found, signed, transform = workers.rows(look, len(shares)), quantity.signed, quantity.transform
    ends = np.array([found["ends"][:, 0].max(), found["ends"][:, 1].min()])
    if not np.isfinite(ends).all() or (signed and not np.ptp(ends)):
        fault = "the training runs have one value everywhere" if signed else "no training run has a value above 0"
        raise InputError(f"{fault}. Check ensemble.variable and ensemble.window.")
    (largest, smallest), (known, ice) = quantity.working(ends).tolist(), found["seen"].max(axis=0)
    if not signed:
        return Scaling(transform, largest, smallest, None, quantity.log_unit), known, ice
    floor = smallest - _ROOM_BELOW * (largest - smallest)
    return Scaling(transform, largest - floor, 1e-6 * (largest - floor), floor, quantity.log_unit), known, ice
