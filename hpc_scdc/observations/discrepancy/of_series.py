"""The likelihood of the discrepancy in a series, such as the weather that its runs do not have.

The observation is taken for a Gaussian with the runs' mean and covariance, plus the noise, plus the discrepancy. A long
series enters by its means over blocks of time, so that every reading counts.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from hpc_scdc.arrays import in_pieces
from hpc_scdc.observations.discrepancy.process import Discrepancy
from hpc_scdc.observations.discrepancy.sizes import LogLikelihood
from hpc_scdc.observations.noise.series import Noise

_BLOCKS = 64  # About as short as the ladder's shortest smooth kernel. The cost is their cube.
_MATRICES_AT_ONCE = 256


def likelihoods(unsized: Discrepancy, observations: np.ndarray, runs: np.ndarray, noise: Noise) -> list[LogLikelihood]:
    """For each of the `observations` (observation, time), given the measured `runs` (run, time)."""
    times = noise.times
    blocks = np.arange(len(times))
    if len(times) > _BLOCKS:
        blocks = np.digitize(times, np.linspace(times[0], times[-1], _BLOCKS, endpoint=False))
    members = blocks[:, None] == np.unique(blocks)
    means, sites = members / members.sum(axis=0), np.arange(members.shape[1])
    coarse = {name: getattr(unsized, name) @ means for name in ("departures", "envelope", "times")}
    components = replace(unsized, **coarse).unit_covariances(sites, sites)
    # Independent errors average out in a block. That of a cumulative series' first reading is in all of them.
    alone = np.stack([np.square(coarse["departures"]).mean(axis=0), np.square(coarse["envelope"])])
    components[:, 0, sites, sites] -= alone * (1 - 1 / members.sum(axis=0))
    known = np.atleast_2d(np.cov((runs @ means).T)) + noise.covariance(means)
    known += 1e-10 * (known.diagonal().max() + np.square(unsized.envelope).max()) * np.eye(len(sites))
    return [partial(_log_likelihood, gap, known, components) for gap in (observations - runs.mean(axis=0)) @ means]


def _log_likelihood(gap: np.ndarray, known: np.ndarray, components: np.ndarray, variances: np.ndarray) -> np.ndarray:
    found = []
    for some in in_pieces(variances, _MATRICES_AT_ONCE):
        factors, failed = torch.linalg.cholesky_ex(torch.from_numpy(known + np.tensordot(some, components)))
        errors = torch.linalg.solve_triangular(factors, torch.from_numpy(gap)[:, None], upper=False)[..., 0]
        logs = -(errors.square() / 2 + factors.diagonal(dim1=1, dim2=2).log()).sum(dim=1)
        found.append(logs.where(failed == 0, -torch.inf))
    return torch.cat(found).numpy()
