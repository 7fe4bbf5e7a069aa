"""Weights that make the real runs stand for the posterior: the likelihood, times the prior over the design."""

from typing import Any

import numpy as np
from scipy.special import softmax

from hpc_scdc.arrays import in_pieces
from hpc_scdc.diagnostics.targets import target_weights
from hpc_scdc.emulators.chance.coordinates import working_values
from hpc_scdc.inference.calibration import Calibration
from hpc_scdc.inference.weights import effective_size
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.randomness import Purpose, generator

_FEWEST_EFFECTIVE = 20  # With fewer, each end of a 90 % interval rests on less than one run.


def run_weights(found: Calibration, design: np.ndarray, excluded: np.ndarray, runs: JointRuns) -> np.ndarray:
    """Called on every rank. On the leader, (run,) for `design` (run, parameter); 0 for the runs marked `excluded`.

    `runs` are read on the grids that the emulator was fitted to.
    """
    problem, similarity = found.problem, found.similarity
    batches = in_pieces(np.arange(len(design)), problem.settings.batch)

    def score(batch: int) -> dict[str, np.ndarray]:
        places, points = batches[batch], design[batches[batch]]
        if problem.chance and problem.whole_prior is not problem.prior:  # Each run is weighted in its own state.
            points = problem.chance.of_values(points, working_values(runs, problem.quantities, places))
        return {"logs": similarity.score(points, generator(problem.seed, Purpose.PREDICTION, 0, batch))}

    if (logs := found.world.joined(len(batches), score).get("logs")) is None:
        return np.empty(0)
    ratios = target_weights(design, design, problem.prior).prod(axis=1)
    usable, weights = np.isfinite(logs) & (ratios > 0) & ~excluded, np.zeros(len(design))
    if usable.any():
        weights[usable] = softmax(logs[usable].astype(np.float64) + np.log(ratios[usable]))
    return weights


def describe_weights(weights: np.ndarray) -> dict[str, Any]:
    size = effective_size(np.log(weights[weights > 0]))
    message = (
        f"run_weights.csv is worth only {size:.1f} of its {len(weights)} runs, too few for intervals. The posterior "
        "and its forecasts do not rest on it. For more real runs near the posterior, see `scdc project`."
    )
    warnings = [{"code": "few_effective_runs", "message": message}] if size < _FEWEST_EFFECTIVE else []
    return {"runs": len(weights), "effective_size": size, "largest": float(weights.max()), "warnings": warnings}
