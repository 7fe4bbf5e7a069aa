"""Simple kriging with a moving neighbourhood (Chiles and Delfiner 2012), in time that is linear in the sites.

    E[delta | r] = K_*o (K_oo + R)^-1 r

r are the residuals at the observed sites, K is the discrepancy's covariance and R the noise's. Added to a draw of delta
whose own residuals are r, this gives a conditional draw: Matheron's rule.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from hpc_scdc.observations.discrepancy.process import Discrepancy
from hpc_scdc.workers import ALONE, Workers

_TILE, _NEIGHBOURS = 200, 400  # A tile's own sites, and as many again round it. The cost is the cube.
_JITTER = 1e-6  # Of the mean variance.


def krige(
    discrepancy: Discrepancy,
    observed: np.ndarray,
    residuals: np.ndarray,
    noise: Callable[[np.ndarray], np.ndarray],
    wanted: np.ndarray,
    workers: Workers = ALONE,
) -> np.ndarray:
    """(row, wanted site), from `residuals` (row, observed site). `noise` gives R among some observed sites."""
    known, places = discrepancy.places[observed], discrepancy.places[wanted]
    tiles, luck = list(_tiles(places, np.arange(len(wanted)))), np.random.default_rng(0).random(len(observed))

    def in_tile(number: int) -> np.ndarray:
        tile = tiles[number]
        gaps = np.linalg.norm(known - known.clip(places[tile].min(axis=0), places[tile].max(axis=0)), axis=1)
        # All that lie in the tile, and fewer the further away, so that every length has its say.
        remoteness = (gaps - gaps.min() + 1e-6 * discrepancy.extent) ** places.shape[1] * luck
        near = np.sort(np.argsort(remoteness)[:_NEIGHBOURS])
        both = discrepancy.covariance(observed[near], np.r_[observed[near], wanted[tile]], workers.device)
        among, across = both[:, : len(near)] + both.new_tensor(noise(observed[near])), both[:, len(near) :]
        among.diagonal().add_(_JITTER * among.diagonal().mean())
        weights = torch.cholesky_solve(across, torch.linalg.cholesky(among))
        return (weights.new_tensor(residuals[:, near]) @ weights).cpu().numpy()

    return np.hstack(workers.map(in_tile, len(tiles), np.ndarray))[:, np.argsort(np.concatenate(tiles))]


def _tiles(places: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Compact groups of `rows`, by halving them across their widest axis."""
    if len(rows) <= _TILE:
        yield rows
        return
    along = places[rows, np.ptp(places[rows], axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _tiles(places, half)
