"""Posteriors for many targets at the cost of one: a single pool of proposals from the prior serves them all.

This is the sampler's first stage, with every proposal kept under its weight. The later stages, and the
retraining between them, are what it leaves unchecked.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.acceptance import affordable_power, resample
from hpc_scdc.inference.adjustment import adjust
from hpc_scdc.inference.proposals import Mixture
from hpc_scdc.parallel.world import concatenate
from hpc_scdc.progress import track
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.network import Encoding
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.study.method import CalibrationSettings

_BATCHES_A_ROUND = 8
_NEGLIGIBLE_LOG_WEIGHT = -8.0


def make_pools(
    similarities: Sequence[SiameseSimilarity], count: int, batch: int, pause: Callable[[], None]
) -> list[Arrays]:
    """For each trained similarity, the same emulated fields as it encodes them; on every rank."""
    first, world = similarities[0], similarities[0].world

    def encode(number: int) -> Arrays:
        rng = generator(first.seed, Purpose.VALIDATION, 0, number)
        theta = rng.random((batch, first.runs.theta.shape[1]))
        fields, encoded = first.source.draw(theta, rng), {"theta": theta}
        for index, similarity in enumerate(similarities):
            encoding = similarity.encode_emulated(fields, theta, rng)
            encoded |= {
                f"embedding{index}": encoding.embedding.cpu().numpy(),
                f"features{index}": encoding.features.cpu().numpy(),
            }
        return encoded

    batches, total, step = [], math.ceil(count / batch), _BATCHES_A_ROUND * world.size
    with track("validate: pool", total * batch) as show:
        for start in range(0, total, step):
            batches += world.share(min(step, total - start), encode, start)
            show(min(start + step, total) * batch)
            pause()
    pool = world.broadcast(concatenate(batches))
    return [
        {"theta": pool["theta"], "embedding": pool[f"embedding{index}"], "features": pool[f"features{index}"]}
        for index in range(len(similarities))
    ]


def pool_posterior(
    similarity: SiameseSimilarity,
    pool: Arrays,
    observed: np.ndarray,
    settings: CalibrationSettings,
    particles: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Equally weighted draws (particles, parameter) for one observation (y, x)."""
    embedding, features = (
        torch.as_tensor(pool[name], device=similarity.source.device) for name in ("embedding", "features")
    )
    log_weights, gaps = similarity.compare(
        Encoding(embedding, features, features), similarity.encode_observed(observed[None])
    )
    finite = np.isfinite(log_weights) & np.isfinite(gaps).all(axis=1)
    if not finite.any():
        raise ScdcError("no emulated field has a finite similarity. Check the emulator with `scdc evaluate`.")
    theta, log_weights, gaps = pool["theta"][finite], log_weights[finite].astype(np.float64), gaps[finite]
    if settings.sampler == "weighted":
        log_weights *= affordable_power(log_weights, np.zeros(len(theta)), particles)
    counts = log_weights > log_weights.max() + _NEGLIGIBLE_LOG_WEIGHT
    theta, log_weights, gaps = theta[counts], log_weights[counts], gaps[counts]
    if settings.adjustment and len(theta) > 1:
        theta, _ = adjust(theta, gaps, log_weights, Mixture.fit(theta, log_weights, rng).modes(theta))
    return theta[resample(log_weights, particles, rng)]
