"""All that is fitted before the U-Net trains: the scaling, and the low-rank path."""

import math

import numpy as np
import torch

from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank.blending import Recipe
from hpc_scdc.emulators.lowrank.fitting import Deal, PathFit
from hpc_scdc.emulators.lowrank.path import LowRankPath
from hpc_scdc.emulators.lowrank.refining import refine
from hpc_scdc.emulators.model import Model
from hpc_scdc.emulators.refined import RefinedModel
from hpc_scdc.ensemble.split import Split
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, at_once, concatenate, in_pieces
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.ice_bit import Scaling, Transform
from hpc_scdc.quantities.map.kind import to_working
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import Read
from hpc_scdc.storage.arrays import Arrays, unnest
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
    thinned: tuple[Thinning, Read] | None = None,
    log_unit: float = 1.0,
) -> tuple[Model, np.ndarray]:
    """An untrained model, the same on every rank, and the cells (y, x) that some training run knows.

    With `thinned`, the model is of that grid and its runs. The scaling and the known cells are the whole grid's.
    """
    inputs = space.inputs(theta) if space else theta
    scaling, known, ice = _survey(read, split.train, transform, signed, log_unit, world)
    if thinned:
        ice, read = thinned[0](ice), thinned[1]
        if not ice.any():
            raise InputError(f"{thinned[0].describe()} misses all the ice. Raise emulator.cells, or set a `window`.")
    tiling, path, arrays = Tiling.covering(ice, settings.patches), None, Arrays()
    if settings.components:
        log("train: fitting the low-rank path")

        def heights(runs: np.ndarray) -> np.ndarray:
            return tiling.cut(torch.from_numpy(scaling.heights(read(runs)))).numpy()

        deal = deal or (lambda _name, count, work: world.share(count, work))
        arrays = PathFit(heights, inputs, split, settings, seed, world, deal, device).run()
        path = LowRankPath.from_arrays(arrays, device)
    model = Model(tiling, inputs.shape[1], settings, scaling, path, device, seed, space)
    model.recipe = unnest("recipe", arrays) if thinned else {}
    return model, known


def refined_model(model: Model, read: Read, thinning: Thinning, deal: Deal) -> RefinedModel:
    """Whole on the leader alone. `read` gives the runs on the whole grid."""
    log("train: fitting the patterns of every cell")
    recipe = Recipe(**{name: torch.as_tensor(each, device=model.device) for name, each in model.recipe.items()})
    model.recipe = {}
    return RefinedModel(model, thinning, refine(read, model.scaling.heights, math.prod(thinning.shape), recipe, deal))


def _survey(
    read: Read, runs: np.ndarray, transform: Transform, signed: bool, log_unit: float, world: World
) -> tuple[Scaling, np.ndarray, np.ndarray]:
    """The scaling, the cells (y, x) that some run knows, and those where some run has ice."""
    seen, largest, smallest = np.zeros((2, *read(runs[:1]).shape[1:]), dtype=bool), -np.inf, np.inf
    for piece in in_pieces(runs[world.rank :: world.size], at_once(RUNS_AT_ONCE, seen.shape[1:])):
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
    (largest, smallest), (known, ice) = to_working(ends, transform, signed, log_unit).tolist(), shares["seen"]
    if not signed:
        return Scaling(transform, largest, smallest, None, log_unit), known, ice
    floor = smallest - _ROOM_BELOW * (largest - smallest)
    return Scaling(transform, largest - floor, 1e-6 * (largest - floor), floor, log_unit), known, ice
