"""All that is fitted before the U-Net trains: the scaling, and the low-rank path."""

import numpy as np
import torch

from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank.fitting import Deal, PathFit, Read
from hpc_scdc.emulators.lowrank.path import LowRankPath
from hpc_scdc.emulators.model import Model
from hpc_scdc.ensemble.split import Split
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, concatenate, in_pieces
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.ice_bit import Scaling, Transform
from hpc_scdc.quantities.map.kind import to_working
from hpc_scdc.study.method import EmulatorSettings

# Of a signed map's range: how far below every training run an unseen one may lie.
_ROOM_BELOW = 0.5


def start_model(
    read: Read,
    theta: np.ndarray,
    split: Split,
    transform: Transform,
    settings: EmulatorSettings,
    seed: int,
    device: torch.device,
    world: World,
    deal: Deal | None = None,
    space: ParameterSpace | None = None,
    signed: bool = False,
) -> tuple[Model, np.ndarray]:
    """An untrained model, the same on every rank, and the cells (y, x) that some training run knows."""
    inputs = space.inputs(theta) if space else theta
    scaling, known, ice = _survey(read, split.train, transform, signed, world)
    tiling, path = Tiling.covering(ice, settings.patches), None
    if settings.components:
        log("train: fitting the low-rank path")

        def heights(runs: np.ndarray) -> np.ndarray:
            """Y* + 1 (run, *tiled), in which no ice is still exactly 0."""
            working = scaling.to_working(read(runs)) * np.float32(2 / scaling.largest)
            return tiling.cut(torch.from_numpy(working)).numpy()

        deal = deal or (lambda _name, count, work: world.share(count, work))
        arrays = PathFit(heights, inputs, split, settings, seed, world, deal).run()
        path = LowRankPath.from_arrays(arrays, device)
    return Model(tiling, inputs.shape[1], settings, scaling, path, device, seed, space), known


def _survey(
    read: Read, runs: np.ndarray, transform: Transform, signed: bool, world: World
) -> tuple[Scaling, np.ndarray, np.ndarray]:
    """The scaling, the cells (y, x) that some run knows, and those where some run has ice."""
    seen, largest, smallest = np.zeros((2, *read(runs[:1]).shape[1:]), dtype=bool), -np.inf, np.inf
    for piece in in_pieces(runs[world.rank :: world.size], RUNS_AT_ONCE):
        fields = read(piece)
        ice = np.isfinite(fields) if signed else fields > 0
        seen |= np.stack([np.isfinite(fields).any(axis=0), ice.any(axis=0)])
        largest, smallest = fields.max(initial=largest, where=ice), fields.min(initial=smallest, where=ice)
    shares = concatenate(world.gather({"seen": seen[None], "ends": np.array([[largest, smallest]], dtype=float)}))
    shares = world.broadcast(shares and {"seen": shares["seen"].max(axis=0), "ends": shares["ends"]})
    ends = np.array([shares["ends"][:, 0].max(), shares["ends"][:, 1].min()])
    if not np.isfinite(ends).all() or (signed and not np.ptp(ends)):
        fault = "the training runs have one value everywhere" if signed else "no training run has a value above 0"
        raise InputError(f"{fault}. Check ensemble.variable and ensemble.window.")
    (largest, smallest), (known, ice) = to_working(ends, transform, signed).tolist(), shares["seen"]
    if not signed:
        return Scaling(transform, largest, smallest), known, ice
    floor = smallest - _ROOM_BELOW * (largest - smallest)
    return Scaling(transform, largest - floor, 1e-6 * (largest - floor), floor), known, ice
