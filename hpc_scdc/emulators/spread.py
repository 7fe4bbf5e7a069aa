"""Size the draws' scatter to the errors that the emulator makes on runs kept out of training."""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch

from hpc_scdc.emulators.model import Model
from hpc_scdc.parallel.world import World
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays

_DRAWS = 8  # For each run. Sums over all cells and runs make up for so few.
_MOST_RUNS = 96  # They choose only two factors.
_VALUE_FACTORS = (0.0, 0.5, 1.0, 2.0)  # The grids on which the two factors are interpolated.
_MARGIN_FACTORS = (0.5, 2.0, 6.0)
# The low-rank path's errors come from all training runs, and count for this many blocks of validation runs.
_PRIOR_BLOCKS = 5


def fit_spread(
    model: Model,
    theta: np.ndarray,
    runs: np.ndarray,
    blocks: np.ndarray,
    read: Callable[[np.ndarray], np.ndarray],
    seed: int,
    world: World,
) -> tuple[float, float]:
    """The factors on the value's and the margin's errors. `runs` were not trained on; `theta` is for all runs.

    The margin's factor makes draws disagree with each other about ice as often as they do with the truth.
    The value's then makes their variance equal to the squared error of their mean.
    """
    runs = runs[:_MOST_RUNS]

    def measure(number: int) -> Arrays:
        run = runs[number : number + 1]
        parts = model.draw_parts(theta[run], generator(seed, Purpose.SPREAD, number), _DRAWS)
        draws = (model.combine(*parts, pair) for pair in product(_VALUE_FACTORS, _MARGIN_FACTORS))
        truth = read(run)[0]
        return {"sums": np.array([[_sums(each, truth, model) for each in draws]])}

    measured = world.joined(len(runs), measure)

    def solve() -> tuple[float, float]:
        sums = measured["sums"].sum(axis=0).reshape(len(_VALUE_FACTORS), len(_MARGIN_FACTORS), 4)
        variance, squared_error, disagreement, mask_error = np.moveaxis(sums, -1, 0)
        count = len(np.unique(blocks[runs]))
        trust = count / (count + _PRIOR_BLOCKS)
        margin = _crossing(_MARGIN_FACTORS, (disagreement - mask_error)[0]) ** trust
        surplus = [np.interp(margin, _MARGIN_FACTORS, row) for row in variance - squared_error]
        return max(_crossing(np.square(_VALUE_FACTORS), np.array(surplus)) ** 0.5, 0.25) ** trust, margin

    value, margin = world.decide(solve)
    return value, margin


def _sums(draws: torch.Tensor, truth: np.ndarray, model: Model) -> list[float]:
    working, truth = model.scaling.to_working(draws.cpu().numpy()), model.scaling.to_working(truth)
    values, ice, known = working[:, truth > 0], (working > 0).sum(axis=0), np.isfinite(truth)
    errors = values.mean(axis=0) - truth[truth > 0]
    return [
        values.var(axis=0, ddof=1).sum(dtype=np.float64) * (1 + 1 / _DRAWS),
        np.square(errors).sum(dtype=np.float64),
        (2 * ice * (_DRAWS - ice))[known].sum() / (_DRAWS * (_DRAWS - 1)),
        np.abs(ice / _DRAWS - (truth > 0))[known].sum(),
    ]


def _crossing(factors: tuple[float, ...] | np.ndarray, surplus: np.ndarray) -> float:
    """Where `surplus` first rises through 0; 1 if it never changes, as for fields without a margin."""
    if not np.ptp(surplus):
        return 1.0
    return float(np.interp(0, np.maximum.accumulate(surplus), factors))
