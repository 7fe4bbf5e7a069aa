"""Weights that make the real runs stand for the posterior: the likelihood, times the prior over the design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import softmax

from hpc_scdc.arrays import in_pieces
from hpc_scdc.diagnostics.targets import target_weights
from hpc_scdc.emulators.chance.coordinates import working_values
from hpc_scdc.inference.calibration import Calibration
from hpc_scdc.inference.convergence import kolmogorov
from hpc_scdc.inference.weights import effective_size
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.randomness import Purpose, generator

_FEWEST_EFFECTIVE = 20  # With fewer, each end of a 90 % interval rests on less than one run.
_SLACK = 0.03  # For the error of the design's density.


def run_weights(found: Calibration, design: np.ndarray, excluded: np.ndarray, runs: JointRuns) -> np.ndarray:
    """Called on every rank. On the leader, (run,) for `design` (run, parameter); 0 for the runs marked `excluded`.

    `runs` are read on the grids that the emulator was fitted to.
    """
    problem, similarity = found.problem, found.similarity
    batches = in_pieces(np.arange(len(design)), problem.batch(found.observed))

    def score(batch: int) -> dict[str, np.ndarray]:
        places, points = batches[batch], design[batches[batch]]
        if problem.chance and problem.whole_prior is not problem.prior:  # Each run is weighted in its own state.
            stored = {name: problem.quantities[name] for name in runs.readers}
            points = problem.chance.of_values(points, working_values(runs, stored, places))
        return {"logs": similarity.score(points, generator(problem.seed, Purpose.PREDICTION, 0, batch))}

    if (logs := found.world.joined(len(batches), score).get("logs")) is None:
        return np.empty(0)
    ratios = target_weights(design, design, problem.prior).prod(axis=1)
    usable, weights = np.isfinite(logs) & (ratios > 0) & ~excluded, np.zeros(len(design))
    if usable.any():
        weights[usable] = softmax(logs[usable].astype(np.float64) + np.log(ratios[usable]))
    return weights


def disagreement(weights: np.ndarray, design: np.ndarray, found: Calibration) -> Iterator[dict[str, str]]:
    """A warning if the weighted runs are further from the posterior than their noise explains.

    No weights can mend a design that has no runs in a part of the posterior.
    """
    if (size := effective_size(np.log(weights[weights > 0]))) < _FEWEST_EFFECTIVE:
        return
    drawn = found.draws, np.ones(len(found.draws)), found.state.final.effective_size
    distance, noise = kolmogorov((design, weights, size), drawn)
    if distance > noise + _SLACK:
        message = (
            f"The runs, weighted by run_weights.csv, do not follow the posterior (Kolmogorov distance {distance:.2f}), "
            "as the design leaves parts of it empty. Do not use those weights until you add runs by `scdc suggest`."
        )
        yield {"code": "run_weights_miss_posterior", "message": message}


def describe_weights(weights: np.ndarray) -> dict[str, Any]:
    size = effective_size(np.log(weights[weights > 0]))
    message = (
        f"run_weights.csv has {len(weights)} runs that are worth {size:.1f}, too few for intervals. The posterior "
        "and its forecasts do not rest on it. For more real runs near the posterior, see `scdc project`."
    )
    warnings = [{"code": "few_effective_runs", "message": message}] if size < _FEWEST_EFFECTIVE else []
    return {"runs": len(weights), "effective_size": size, "largest": float(weights.max()), "warnings": warnings}
