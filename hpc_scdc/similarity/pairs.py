"""Training the Siamese network on balanced matched and unmatched pairs (section 4.2)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.errors import ScdcError
from hpc_scdc.similarity.network import SiameseNetwork, pair_loss
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import load_weights, weights_of

_HELD_OUT_SHARE = 0.15
_STEPS_BETWEEN_REVIEWS = 50
_PATIENCE = 4
_GATE_EVIDENCE = 2.5


@dataclass(frozen=True)
class PairedFields:
    """K fields at each of J points, as the network sees them. Pairs are made within one such set."""

    theta: np.ndarray
    """(point, parameter)."""
    images: np.ndarray
    """(point, draw, channel, y, x), in half precision."""
    linear: np.ndarray
    """(point, draw, output)."""

    def __len__(self) -> int:
        return len(self.theta)

    def select(self, points: np.ndarray | slice) -> "PairedFields":
        return PairedFields(self.theta[points], self.images[points], self.linear[points])


def sample_pairs(points: int, draws: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Distinct points (count,), and two distinct draws of each (count, 2).

    A point's two draws are a matched pair. Its first and the next point's second are an unmatched one, so the
    classes are balanced and every encoded field serves twice.
    """
    chosen = rng.choice(points, min(count, points), replace=False)
    return chosen, rng.permuted(np.tile(np.arange(draws), (len(chosen), 1)), axis=1)[:, :2]


def train_siamese(
    network: SiameseNetwork, sets: list[PairedFields], steps: int, settings: SiameseSettings, rng: np.random.Generator
) -> None:
    """Go on from the network's weights, and stop early by the loss on points held out from the newest set."""
    held = max(2, round(_HELD_OUT_SHARE * len(sets[-1])))
    held_out, sets = sets[-1].select(slice(held)), [*sets[:-1], sets[-1].select(slice(held, None))]
    sets = [draws for draws in sets if len(draws) > 1]
    if not sets:
        return
    optimiser = torch.optim.AdamW(network.parameters(), settings.learning_rate, fused=True)
    review_seed = rng.integers(2**63)
    best, least, reviews_since = weights_of(network), math.inf, 0
    for step in range(steps + 1):
        if step % _STEPS_BETWEEN_REVIEWS == 0 or step == steps:
            with torch.no_grad():
                loss = _loss(network, held_out, len(held_out), np.random.default_rng(review_seed))
            reviews_since += 1
            if loss < least:
                best, least, reviews_since = weights_of(network), float(loss), 0
            if reviews_since == _PATIENCE or step == steps:
                break
        # Every other step is on the newest set, whose pairs are the hardest.
        draws = sets[-1] if step % 2 else sets[step // 2 % max(len(sets) - 1, 1)]
        optimiser.zero_grad()
        _loss(network, draws, settings.batch, rng).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    load_weights(network, best)


@torch.no_grad()
def set_gate(network: SiameseNetwork, real: PairedFields) -> None:
    """Trust the parameter head only as far as it helps on real runs (draw 0) that it was not trained on."""
    images, linear, theta = _tensors(network, real.images[:, 0], real.linear[:, 0], real.theta)
    correction = network.encode(images, linear).correction
    gains = correction * (theta - linear[:, : network.estimates])
    # Some standard errors are taken off, so that chance alone opens no gate.
    sure_gain = gains.sum(dim=0) - _GATE_EVIDENCE * gains.square().sum(dim=0).sqrt()
    network.gate = (sure_gain / correction.square().sum(dim=0).clamp(min=1e-30)).clamp(0, 1)


def _loss(network: SiameseNetwork, draws: PairedFields, count: int, rng: np.random.Generator) -> Tensor:
    points, pairs = sample_pairs(len(draws), draws.images.shape[1], count, rng)
    rows = (np.tile(points, 2), pairs.T.ravel())
    images, linear, theta = _tensors(network, draws.images[rows], draws.linear[rows], draws.theta[rows[0]])
    encoding = network.encode(images, linear, on_trust=True)
    first, second = encoding.embedding.chunk(2)
    loss = pair_loss(network.logit(first, second), network.logit(first, second.roll(1, 0)))
    if network.estimates:
        missed = theta - linear[:, : network.estimates]
        loss = loss + ((encoding.correction - missed).square().mean(0) / (missed.square().mean(0) + 1e-8)).mean()
    if not loss.isfinite():
        raise ScdcError("the Siamese network's loss is not finite. Lower siamese.learning_rate.")
    return loss


def _tensors(network: SiameseNetwork, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.as_tensor(array, device=network.gate.device).float() for array in arrays]
