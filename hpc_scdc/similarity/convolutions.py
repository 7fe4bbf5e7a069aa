"""The encoder's convolutions, which learn what the linear path leaves unexplained of each parameter."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from hpc_scdc.emulators.diffusion.blocks import zeroed
from hpc_scdc.errors import ScdcError
from hpc_scdc.optimiser import AdamW
from hpc_scdc.similarity.pairs import Pairs
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import AveragePool

# Each learns from half of the real pairs, so that the other half shows what it does on a run that it never saw.
MEMBERS = 2
_IMAGES_AT_ONCE = 256


def _network(channels: int, outputs: int, settings: SiameseSettings) -> nn.Sequential:
    """Supplement C's blocks without their group norm, which would hide how rough a map is."""
    layers: list[nn.Module] = []
    for number, (before, after) in enumerate(pairwise((channels, *settings.channels))):
        size = settings.kernels[number]
        layers += [nn.Conv2d(before, after, size, 1 + (number > 0), size // 2), nn.ReLU()]
    layers += [AveragePool(settings.pooled), nn.Flatten()]
    widths = (settings.channels[-1] * math.prod(settings.pooled), *settings.layers)
    for before, after in pairwise(widths):
        layers += [nn.Linear(before, after), nn.SiLU()]
    for layer in layers:
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(*layers[:-1], zeroed(nn.Linear(widths[-1], outputs)))


class Convolutions(nn.Module):
    centre: Tensor
    scale: Tensor

    def __init__(self, shape: tuple[int, ...], outputs: int, settings: SiameseSettings) -> None:
        """`shape` is an image's: (channel, y, x)."""
        super().__init__()
        members = (_network(shape[0], outputs, settings) for _ in range(MEMBERS))
        self.members = nn.ModuleList(members).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.register_buffer("centre", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape[0], 1, 1))

    def forward(self, images: Tensor, member: int | None = None) -> Tensor:
        """(image, output): one member's, or the mean of all."""
        scaled = ((images.float() - self.centre) / self.scale).contiguous(memory_format=torch.channels_last)
        return torch.stack([each(scaled) for i, each in enumerate(self.members) if member in (i, None)]).mean(dim=0)

    def standardise(self, pairs: Pairs) -> None:
        images = self._tensor(pairs.images[:, 1])
        self.centre = images.mean(dim=0)
        self.scale = (images - self.centre).square().mean(dim=(0, 2, 3)).sqrt()[:, None, None] + 1e-6

    @torch.no_grad()
    def unseen_by(self, member: int, pairs: Pairs) -> np.ndarray:
        """(point, draw, output): its outputs at the points that it does not learn from, and 0 at the others."""
        points = np.flatnonzero(pairs.folds % MEMBERS == member)
        pieces = self._tensor(pairs.images[points]).flatten(0, 1).split(_IMAGES_AT_ONCE)
        found = torch.cat([self(each, member) for each in pieces]).cpu().numpy()
        outputs = np.zeros((*pairs.images.shape[:2], found.shape[1]), found.dtype)
        outputs[points] = found.reshape(-1, *outputs.shape[1:])
        return outputs

    def held_out(self, pairs: Pairs) -> np.ndarray:
        """(point, draw, output), each from the member that does not learn from the point."""
        return np.sum([self.unseen_by(member, pairs) for member in range(MEMBERS)], axis=0)

    def learn(
        self,
        member: int,
        pairs: Pairs,
        targets: np.ndarray,
        weights: np.ndarray,
        steps: int,
        settings: SiameseSettings,
        rng: np.random.Generator,
    ) -> None:
        """Go on from a member's present weights, by least squares on `targets` (point, noisy draw, output)."""
        own = list(self.members[member].parameters())
        optimiser = AdamW(own)
        chances = weights * (~pairs.real | (pairs.folds % MEMBERS != member)) + 1e-300
        for step in range(steps):
            points = rng.choice(len(pairs), settings.batch, p=chances / chances.sum())
            draws = rng.integers(targets.shape[1], size=len(points))
            outputs = self(self._tensor(pairs.images[points, 1 + draws]), member)
            (outputs - self._tensor(targets[points, draws])).square().mean().backward()
            if not nn.utils.clip_grad_norm_(own, 1.0).isfinite():
                raise ScdcError("the Siamese network's loss is not finite. Lower siamese.learning_rate.")
            optimiser.step(settings.learning_rate * min(1.0, 1 + math.cos(math.pi * step / steps)))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.centre.device).float()
