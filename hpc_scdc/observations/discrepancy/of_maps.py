"""The likelihood of the discrepancy in a map: a synthetic likelihood (Wood 2010) of what no parameters explain.

The runs' leading patterns are taken out of the observation, as any parameters might explain them. The mean squares of
the remainder, over blocks of several sizes, are the summaries. Their distribution comes from similar runs that the
patterns never saw, with noise and discrepancy added.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn import functional

from hpc_scdc.observations.discrepancy.process import DEPARTURES, LADDER, Discrepancy
from hpc_scdc.observations.discrepancy.sizes import LogLikelihood
from hpc_scdc.observations.preprocessor import MapPreprocessor, moments
from hpc_scdc.stats.pca import principal_scores
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import Workers

# Only mean squares over whole maps are taken, and these few give them to about a tenth.
_MOST_RUNS, _SIMILAR_RUNS, _PATTERNS = 256, 48, 48
_HELD_OUT_FOLDS = 4  # The similar runs are the nearest in these.
_BLOCKS = (0, 1 / 42, 1 / 16, 3 / 16)  # Of the longer side. Longer errors show only in what they leave of these.
# Cells count alike, and again by how quiet they usually are, which tells the two terms apart. None is taken to have
# less than this share of the mean variance: a few cells at a real margin would otherwise set the sizes.
_QUIET = 0.3
# No real discrepancy is quite one of ours: the log mean squares may be off by so much more, with heavy tails.
_DOUBT, _FREEDOM = 0.15, 8
_NEARBY = 1 / 100  # Of the longer side: about the width of a margin.


def likelihoods(
    scaled: MapPreprocessor,
    fields: Tensor,
    folds: np.ndarray,
    observations: Tensor,
    icy: np.ndarray,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Discrepancy, list[LogLikelihood]] | None:
    """The discrepancy but for its sizes, and their likelihood for each of the `observations` (observation, y, x).

    `fields` (run, y, x) are the real runs, in physical units, and `scaled` adds the noise alone. The fixed term acts
    where it is `icy` (y, x). There is nothing to give if too few runs differ.
    """
    noise, observed = torch_generator(rng), scaled.prepare(observations) - scaled.mean
    order = rng.permutation(len(folds))
    held, rest = workers.once(lambda: _split(scaled, fields, folds, observed, order), tuple[np.ndarray, ...])
    maps = scaled.prepare(fields[rest])
    if len(held) < 3 or len(rest) < 3 or not (spread := moments(maps)[1]).any():
        return None
    maps -= scaled.mean
    level = spread[spread > 0].square().mean().sqrt()
    # Cells that the model misses badly must not bend the patterns' fit to the others.
    left = _Remainder(maps, spread > 0, scale := spread + 0.1 * level)
    left = _Remainder(maps, spread > 0, (scale.square() + _nearby(left(observed), spread > 0)).sqrt())
    usual, seen = left(scaled.prepare(fields[held], noise) - scaled.mean), left(observed)

    # Where no run varies nothing was taken out, and all of a gap is left.
    surprise = torch.where(spread > 0, seen[0], observed[0]) / _floored(usual.square().mean(dim=0), level).sqrt()
    departures, components = maps[rng.permutation(len(maps))[:DEPARTURES]].cpu().numpy(), np.eye(2 * len(LADDER))
    given = components.reshape(-1, 2, len(LADDER)), departures, level.cpu().numpy() * icy, max(icy.shape)
    unsized, energies = Discrepancy(*given, surprise=surprise.cpu().numpy()), _Energies(usual, level)
    streams = rng.spawn(len(components))

    def effect(number: int) -> np.ndarray:
        alone = replace(unsized, variances=unsized.variances[number][None])
        return energies(left(alone.added_to(torch.zeros_like(usual), torch_generator(streams[number]))))

    effects = np.stack(workers.map(effect, len(components), np.ndarray))
    return unsized, [partial(_log_likelihood, each, energies.usual, effects) for each in energies(seen)]


def _split(
    scaled: MapPreprocessor, fields: Tensor, folds: np.ndarray, observed: Tensor, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Runs like the observations, and the first in some `order` of the runs of other folds."""
    some = np.flatnonzero(folds < min(_HELD_OUT_FOLDS, (folds.max() + 1) // 2))
    anomalies = (scaled.prepare(fields[run : run + 1]) - scaled.mean for run in some)
    gaps = [float((each - observed).abs().mean(dim=(1, 2)).min()) for each in anomalies]
    held = some[np.argsort(gaps, kind="stable")[:_SIMILAR_RUNS]]
    # The others of those folds may share a block with one of these.
    return held, np.sort(order[~np.isin(order, some)][:_MOST_RUNS])


class _Remainder:
    """What the leading patterns of `anomalies` (run, y, x) leave of others."""

    def __init__(self, anomalies: Tensor, varies: Tensor, scale: Tensor) -> None:
        self._scale, self._gain = scale, varies / scale
        flat = (anomalies * self._gain).flatten(1)
        count = min(_PATTERNS, len(flat) // 2, int(varies.sum()) // 2)
        scores = principal_scores(flat.split(4096, dim=1), max(count, 1))
        self._patterns = (scores / scores.square().sum(dim=0)).T.float() @ flat

    def __call__(self, anomalies: Tensor) -> Tensor:
        flat = (anomalies * self._gain).flatten(1)
        return (flat - flat @ self._patterns.T @ self._patterns).view_as(anomalies) * self._scale


class _Energies:
    """Mean squares (map, measure) of remainders, over blocks of four sizes. `usual` are those of the similar runs."""

    def __init__(self, usual: Tensor, level: Tensor) -> None:
        self._pools = sorted({max(1, round(share * max(usual.shape[1:]))) for share in _BLOCKS})
        self._rounding = float(1e-5 * level) ** 2
        squares = self._squares(usual)
        self._variances = [each.mean(dim=0) for each in squares]
        # A run must not help to say how quiet its own cells are.
        others = [(each.sum(dim=0) - each).clamp(min=0) / (len(each) - 1) for each in squares]
        self.usual = self._measured(squares, others)

    def __call__(self, remainders: Tensor) -> np.ndarray:
        return self._measured(self._squares(remainders), self._variances)

    def _squares(self, remainders: Tensor) -> list[Tensor]:
        pooled = (functional.avg_pool2d(remainders[:, None], pool, ceil_mode=True) for pool in self._pools)
        return [each.flatten(1).double().square_().add_(self._rounding) for each in pooled]

    def _measured(self, squares: list[Tensor], variances: list[Tensor]) -> np.ndarray:
        measures = []
        for each, variance, typical in zip(squares, variances, map(torch.mean, self._variances), strict=True):
            measures += [
                each.mean(dim=1) / typical,
                torch.linalg.vecdot(each, 1 / (variance + _QUIET * typical)) / each.shape[1],
            ]
        return torch.stack(measures, dim=1).cpu().numpy()


def _log_likelihood(seen: np.ndarray, usual: np.ndarray, effects: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A Student-t density of the logs of `seen` (measure,), for each row of `variances`.

    `usual` (run, measure) are the similar runs' mean squares, to which each component adds its `effects`
    (component, run, measure) times its variance.
    """
    logs = np.log(usual + np.tensordot(variances.reshape(len(variances), -1), effects, 1))
    # A map that is quieter than any run has less noise than was stated. The heavy tails would take that for an error.
    gaps = np.log(seen.clip(min=usual.min(axis=0))) - logs.mean(axis=1)
    logs -= logs.mean(axis=1, keepdims=True)
    covariances = logs.mT @ logs / (len(usual) - 1) + _DOUBT**2 * np.eye(len(seen))
    distances = (np.linalg.solve(covariances, gaps[..., None])[..., 0] * gaps).sum(axis=1)
    tails = (_FREEDOM + len(seen)) * np.log1p(distances / _FREEDOM)
    return np.asarray(-(tails + np.linalg.slogdet(covariances)[1]) / 2)


def _floored(variance: Tensor, level: Tensor) -> Tensor:
    """A few dozen runs miss the rare errors of quiet cells."""
    return variance + 0.03 * variance[variance > 0].mean().nan_to_num() + (1e-4 * level) ** 2


def _nearby(remainders: Tensor, varies: Tensor) -> Tensor:
    """(y, x): the mean square of remainders (map, y, x) round each cell."""
    width = max(1.0, _NEARBY * max(varies.shape))
    total, count = (
        gaussian_filter(each.cpu().numpy(), width) for each in (remainders.square().mean(dim=0), varies.float())
    )
    return remainders.new_tensor(total / (count + 1e-6))
