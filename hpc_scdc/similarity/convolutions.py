"""The encoder's convolutions, which learn what a map's other features leave unexplained of each parameter.

They are trained by least squares, as the summary networks of Jiang et al. (2017) are. An output becomes a feature only
if it tells more on real runs that it did not learn from, because a network can learn an emulator's quirks.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from hpc_scdc.arrays import Arrays
from hpc_scdc.decisions import decided
from hpc_scdc.emulators.diffusion.blocks import zeroed
from hpc_scdc.errors import ScdcError
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.pairs import Pairs
from hpc_scdc.stats.folds import beyond_chance, members_of, spanning_sample
from hpc_scdc.stats.neighbours import squared_distances
from hpc_scdc.stats.networks import Descent, NotFinite, train
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import AveragePool, load_weights, seeded_initialisation, weights_of
from hpc_scdc.workers import Workers

# Each learns from half of the real pairs, so that the other half shows what it does on a run that it never saw.
_MEMBERS = 2
_LEAST_GAIN = 0.1  # Each feature costs the density some accuracy, so it must take this share off a squared error.
_CENTRES = 96  # Of the radial basis functions: what a few hundred runs can support.
_IMAGES_AT_ONCE = 256


class Convolutions(nn.Module):
    centre: Tensor
    scale: Tensor

    def __init__(self, shape: tuple[int, ...], inputs: int, settings: SiameseSettings, seed: int) -> None:
        """`shape` is an image's: (channel, y, x). There is an output for each of the emulator's `inputs`."""
        super().__init__()
        with seeded_initialisation(generator(seed, Purpose.SIAMESE)):
            members = nn.ModuleList(_network(shape[0], inputs, settings) for _ in range(_MEMBERS))
        self.members = members.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.register_buffer("centre", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape[0], 1, 1))
        self.settings, self.seed = settings, seed
        self.outputs: list[int] = []
        """Those that are features."""
        self.learning = True
        """Whether more pairs could teach them anything."""

    def forward(self, images: Tensor, member: int | None = None) -> Tensor:
        """(image, output): one member's, or the mean of all."""
        scaled = ((images.float() - self.centre) / self.scale).contiguous(memory_format=torch.channels_last)
        return torch.stack([each(scaled) for i, each in enumerate(self.members) if member in (i, None)]).mean(dim=0)

    def standardise(self, pairs: Pairs) -> None:
        images = self._tensor(pairs.images[:, 1])
        self.centre = images.mean(dim=0)
        self.scale = (images - self.centre).square().mean(dim=(0, 2, 3)).sqrt()[:, None, None] + 1e-6

    def learn(
        self, pairs: Pairs, inputs: np.ndarray, weights: np.ndarray, steps: int, stage: int, workers: Workers
    ) -> None:
        """Go on from the present weights, on `pairs` at `inputs` (point, input), and judge the outputs anew."""
        # An emulator's draws have faults of their own, so each kind of pair is explained by itself.
        kinds, targets = members_of(pairs.real), np.empty((len(pairs), pairs.features.shape[1] - 1, inputs.shape[1]))
        parts = [(pairs.features[rows, 1:], inputs[rows], pairs.folds[rows]) for rows in kinds]
        targets[np.concatenate(kinds)] = workers.rows(lambda n: {"left": unexplained(*parts[n])}, len(kinds))["left"]

        def trained(member: int) -> Arrays:
            rng = generator(self.seed, Purpose.SIAMESE, stage, 1, member)
            self._train(member, pairs, targets / UNIFORM_SD, weights, steps, rng)
            return weights_of(self.members[member])

        for member, arrays in zip(self.members, workers.map(trained, _MEMBERS), strict=True):
            load_weights(member, arrays)
        self._take(workers.once(lambda: self._judge(pairs, targets[pairs.real], weights[pairs.real])))

    @torch.no_grad()
    def held_out(self, pairs: Pairs) -> np.ndarray:
        """(point, draw, output), each from the member that does not learn from the point."""
        found = []
        for rows in (groups := members_of(pairs.folds % _MEMBERS)):
            pieces, member = self._tensor(pairs.images[rows]).flatten(0, 1), pairs.folds[rows[0]] % _MEMBERS
            found += [self(each, member).cpu().numpy() for each in pieces.split(_IMAGES_AT_ONCE)]
        return np.concatenate(found).reshape(*pairs.images.shape[:2], -1)[np.argsort(np.concatenate(groups))]

    def save(self) -> Arrays:
        return weights_of(self) | {"outputs": np.array(self.outputs, int), "learning": np.array(self.learning)}

    def restore(self, arrays: Arrays) -> None:
        load_weights(self, {name: arrays[name] for name in self.state_dict()})
        self._take(arrays)

    def _take(self, verdict: Arrays) -> None:
        self.outputs, self.learning = verdict["outputs"].tolist(), bool(verdict["learning"])

    def _train(
        self, member: int, pairs: Pairs, targets: np.ndarray, weights: np.ndarray, steps: int, rng: np.random.Generator
    ) -> None:
        chances, settings = weights * (~pairs.real | (pairs.folds % _MEMBERS != member)) + 1e-300, self.settings

        def loss(_step: int) -> Tensor:
            points = rng.choice(len(pairs), settings.batch, p=chances / chances.sum())
            draws = rng.integers(targets.shape[1], size=len(points))
            outputs = self(self._tensor(pairs.images[points, 1 + draws]), member)
            return (outputs - self._tensor(targets[points, draws])).square().mean()

        descent = Descent(self.members[member].parameters(), second_beta=0.999, clip=True)
        try:
            train(descent, loss, steps, lambda n: settings.learning_rate * min(1, 1 + math.cos(math.pi * n / steps)))
        except NotFinite:
            raise ScdcError("the Siamese network's loss is not finite. Lower siamese.learning_rate.") from None

    def _judge(self, pairs: Pairs, left: np.ndarray, weights: np.ndarray) -> Arrays:
        """By how much the outputs lessen what is `left` (real point, draw, input) of the inputs."""
        learned = self.held_out(pairs[pairs.real])[:, 1:]
        slopes = (left * learned).sum(axis=(0, 1)) / (np.square(learned).sum(axis=(0, 1)) + 1e-30)
        before, after = (np.square(each).mean(axis=1) for each in (left, left - slopes.clip(min=0) * learned))
        real, gains = beyond_chance(before - after, weights), 1 - weights @ after / (weights @ before + 1e-30)
        outputs = np.union1d(np.flatnonzero(real & (gains > _LEAST_GAIN)), self.outputs).astype(int)
        # With no hint of a gain over the other features, only more real pairs could bring one.
        learning = bool(len(outputs) or real.any() or not self.settings.linear_path or pairs.real.all())
        choice = f"{len(outputs)} of {len(gains)} outputs are summaries" + ("" if learning else ", and they rest")
        decided("convolutions", choice, f"on real runs left out, the best takes {gains.max():.0%} off a squared error")
        return {"outputs": outputs, "learning": np.array(learning)}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.centre.device).float()


def unexplained(features: np.ndarray, inputs: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(point, draw, input): what a smooth function of `features` (point, draw, feature) leaves of `inputs`, held out.

    The function is a ridge regression on the features and on radial basis functions of them. Were it only linear, the
    convolutions would learn a bend of the same features, which tells nothing more.
    """
    points, draws, count = features.shape
    flat, targets, folds = (
        features.reshape(points * draws, count).astype(float),
        inputs.repeat(draws, 0),
        folds.repeat(draws),
    )
    linear = Ridge.fit(flat, targets, folds).held_out(flat, folds)
    centres, scaled = spanning_sample(linear, _CENTRES, np.random.default_rng(0)), flat / (flat.std(axis=0) + 1e-30)
    # Features that are mostly noise would swamp a distance, so it is also taken between the linear estimates.
    design = np.hstack([flat, *(np.exp(-squared_distances(each, each[centres])) for each in (scaled, linear))])
    curved = Ridge.fit(design, targets, folds).held_out(design, folds) if count else linear
    best = np.where(np.square(targets - curved).sum(axis=0) < np.square(targets - linear).sum(axis=0), curved, linear)
    return (targets - best.clip(0, 1)).reshape(points, draws, -1)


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
