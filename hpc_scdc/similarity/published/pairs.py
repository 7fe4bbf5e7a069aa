"""Training the Siamese network on balanced matched and unmatched pairs (section 4.2)."""

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.errors import ScdcError
from hpc_scdc.similarity.published.network import SiameseNetwork, pair_loss
from hpc_scdc.stats.networks import Descent, EarlyStopping, train
from hpc_scdc.study.method import SiameseSettings

# Early stopping, which the authors' code has too: on a small share, and often enough to see the turn.
_HELD_OUT_SHARE, _STEPS_BETWEEN_REVIEWS = 0.15, 50


def sample_pairs(points: int, draws: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Distinct points (count,), and two distinct draws of each (count, 2).

    A point's two draws are a matched pair. Its first and the next point's second are an unmatched one, so the
    classes are balanced and every encoded field serves twice.
    """
    chosen = rng.choice(points, min(count, points), replace=False)
    return chosen, rng.permuted(np.tile(np.arange(draws), (len(chosen), 1)), axis=1)[:, :2]


def train_siamese(
    network: SiameseNetwork, sets: list[np.ndarray], steps: int, settings: SiameseSettings, rng: np.random.Generator
) -> None:
    """Go on from the network's weights, and stop early by the loss on points held out from the newest set.

    A set holds K images at each of J points, (point, draw, channel, y, x). Pairs are made within a set.
    """
    held = max(2, round(_HELD_OUT_SHARE * len(sets[-1])))
    held_out, sets = sets[-1][:held], [*sets[:-1], sets[-1][held:]]
    sets = [draws for draws in sets if len(draws) > 1]
    if not sets:
        return
    review_seed = rng.integers(2**63)

    def loss(step: int) -> Tensor:
        # Every other step is on the newest set, whose pairs are the hardest.
        return _loss(network, sets[-1] if step % 2 else sets[step // 2 % max(len(sets) - 1, 1)], settings.batch, rng)

    def review() -> float:
        return float(_loss(network, held_out, len(held_out), np.random.default_rng(review_seed)))

    descent = Descent(network.parameters(), second_beta=0.999, clip=True)
    train(descent, loss, steps, lambda _: settings.learning_rate, EarlyStopping(review, _STEPS_BETWEEN_REVIEWS))


def _loss(network: SiameseNetwork, images: np.ndarray, count: int, rng: np.random.Generator) -> Tensor:
    points, pairs = sample_pairs(len(images), images.shape[1], count, rng)
    chosen = torch.as_tensor(images[np.tile(points, 2), pairs.T.ravel()], device=network.compare.weight.device)
    first, second = network.encode(chosen).chunk(2)
    loss = pair_loss(network.logit(first, second), network.logit(first, second.roll(1, 0)))
    if not loss.isfinite():
        raise ScdcError("the Siamese network's loss is not finite. Lower siamese.learning_rate.")
    return loss
