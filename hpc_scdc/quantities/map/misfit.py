"""The model's own misfit: how far the observation lies from anything that the ensemble could make.

What the runs' patterns cannot explain of the observation, beyond what they cannot explain of an unseen run
with the stated error, is taken for a random field. Its size at each length is matched to that excess.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.nn import functional

from hpc_scdc.quantities.map.preprocessor import MISFIT_LENGTHS, MapPreprocessor, misfit_noise, moments
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.tensors import principal_scores

_HELD_OUT_FOLDS = 2  # The patterns leave them out, so that they can stand for unseen runs.
# Only medians and mean squares over whole maps are taken, and these few give them to about a tenth.
_MOST_RUNS, _HELD_OUT_RUNS, _PATTERNS, _SAMPLES = 256, 48, 48, 8


def size_misfit(
    scaled: MapPreprocessor, fields: Tensor, runs: RealRuns, observations: Tensor, rng: torch.Generator
) -> np.ndarray:
    """Standard deviations (length, y, x) on the working scale. `fields` are the real runs, in physical units."""
    held_out = scaled.prepare(fields[np.flatnonzero(runs.folds < _HELD_OUT_FOLDS)[:_HELD_OUT_RUNS]], rng)
    some = fields[np.flatnonzero(runs.folds >= _HELD_OUT_FOLDS)[:_MOST_RUNS]]
    maps = scaled.prepare(some)
    _, spread = moments(maps)
    if len(maps) < 2 or not spread.any():
        return scaled.arrays["misfit"]
    energies = _Unexplained(maps, scaled, spread)
    observed = energies(scaled.prepare(observations) - scaled.mean).median(dim=0).values
    excess = (observed - energies(held_out - scaled.mean).median(dim=0).values).clamp(min=0)

    # A misfit may be alike wherever there is ice, or largest where the runs themselves differ most.
    envelopes = torch.stack([(some.abs() > 0).float().mean(dim=0) * spread.square().mean().sqrt(), spread])
    effects = [
        energies(envelope * misfit_noise(_SAMPLES, spread.shape, scale, rng)).mean(dim=0)
        for scale in range(len(MISFIT_LENGTHS))
        for envelope in envelopes
    ]
    size = observed.double().clamp(min=1e-30)
    variances = nnls((torch.stack(effects, dim=1) / size[:, None]).numpy(), (excess / size).numpy(), maxiter=1000)[0]
    shares = torch.from_numpy(variances).float().view(len(MISFIT_LENGTHS), len(envelopes))
    return torch.tensordot(shares, envelopes.square(), dims=1).sqrt().numpy()


class _Unexplained:
    """The mean square of what the leading patterns leave of an anomaly: at each length, and in two measures."""

    def __init__(self, maps: Tensor, scaled: MapPreprocessor, spread: Tensor) -> None:
        self._scale = spread + 0.1 * spread.square().mean().sqrt()
        self._gain = scaled.weights * (spread > 0) / self._scale
        anomalies = ((maps - scaled.mean) * self._gain).flatten(1)
        scores = principal_scores(anomalies.split(4096, dim=1), len(maps), min(_PATTERNS, len(maps) // 2))
        self._patterns = (scores / scores.square().sum(dim=0)).T.float() @ anomalies
        self._pools = [max(1, round(1.5 * length * max(spread.shape))) for length in MISFIT_LENGTHS]

    def __call__(self, anomalies: Tensor) -> Tensor:
        flat = (anomalies * self._gain).flatten(1)
        left = (flat - flat @ self._patterns.T @ self._patterns).view_as(anomalies)
        both = torch.stack([left, left * self._scale / self._scale.max()], dim=1)
        pooled = (functional.avg_pool2d(both, pool, ceil_mode=True) for pool in self._pools)
        return torch.cat([each.square().mean(dim=(2, 3)) for each in pooled], dim=1)
