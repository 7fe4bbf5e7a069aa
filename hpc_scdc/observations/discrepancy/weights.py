"""Discrepancy weights (section 4.3): where even the best runs miss the observation, it counts for less."""

import numpy as np

from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import RealRuns

BEST_SHARE = 0.1  # The paper's.


def best_runs(errors: np.ndarray) -> np.ndarray:
    """Positions of the Q best of the runs' mean absolute errors: a tenth of them, as 49 of the paper's 499."""
    return np.argsort(errors, kind="stable")[: max(1, int(BEST_SHARE * len(errors)))]


def best_of(quantity: Map, runs: RealRuns, observed: np.ndarray) -> np.ndarray:
    """(2, y, x): the mean of the runs nearest the observation, in physical units, and the share without ice."""
    gaps = (np.abs(quantity.working(fields) - quantity.working(observed)) for fields in runs.pieces())
    errors = np.concatenate([np.ma.masked_invalid(each).mean(axis=(1, 2)).filled(np.inf) for each in gaps])
    total, empty, known = np.zeros((3, *observed.shape))
    for fields in runs.pieces(best_runs(errors)):
        total += np.nansum(fields, axis=0)
        empty += (fields == 0).sum(axis=0)
        known += np.isfinite(fields).sum(axis=0)
    return np.asarray(np.stack([total, empty]) / np.where(known, known, np.nan))


def discrepancy_weights(observed: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Equation 9, on maps (y, x) in physical units; 0 where either map is unknown (NaN), or has no ice."""
    known = np.isfinite(observed) & np.isfinite(best)
    z, y = np.where(known, observed, 0).astype(np.float64), np.where(known, best, 0).astype(np.float64)
    # The paper's small constant, relative to the data so that units do not matter.
    c = 1e-9 * max(z.max(), y.max()) or 1.0
    return np.asarray(np.maximum(0, 2 * np.minimum(z / (y + c), y / (z + c)) - 1), np.float32)
