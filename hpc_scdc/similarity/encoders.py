"""The Siamese network's encoders, one for each observed quantity. Both branches pass through the same one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.quantity import ObservationModel, PicturePreprocessor, Preprocessor
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.convolutions import MEMBERS, Convolutions
from hpc_scdc.similarity.linear.path import LinearPath, PathFit
from hpc_scdc.similarity.linear.reduction import Reduction
from hpc_scdc.similarity.pairs import Pairs
from hpc_scdc.similarity.selection import beyond_chance, choose_linear, gains, unexplained
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import load_weights, seeded_initialisation, torch_generator, weights_of


@dataclass
class Encoder(ABC):
    """It is fitted in three steps: `start` on the real runs, `settle` on the first pairs, and `learn` at each stage."""

    source: Source
    runs: RealRuns
    space: ParameterSpace
    model: ObservationModel
    settings: SiameseSettings
    seed: int
    preprocessor: Preprocessor = field(init=False)

    learns = False
    """Whether it has any use for more of an emulator's pairs."""

    def start(self, world: World, stopwatch: Stopwatch) -> None:
        """On every rank."""
        with stopwatch.timing("retraining"), idle_cores(world):
            errors = torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 0))
            fitted = self.model.fit_preprocessor(self.runs, self.settings, errors) if world.leads else None
        self.preprocessor = self.model.preprocessor(world.broadcast(fitted), self.source.device)

    def look(self, reference: Tensor, draws: list[Tensor], errors: torch.Generator, fold: int | None) -> Arrays:
        """As the pair maker's `Look`."""
        own = self.preprocessor
        prepared = torch.stack([own.prepare(reference), *(own.prepare(each, errors) for each in draws)], dim=1)
        seen = self._look(prepared.flatten(0, 1), fold)
        return {name: each.unflatten(0, prepared.shape[:2]).cpu().numpy() for name, each in seen.items()}

    @abstractmethod
    def settle(self, pairs: Pairs, world: World) -> Pairs:
        """On every rank: choose the linear features, and return the pairs as they now are."""

    def learn(self, pairs: Pairs, nearness: np.ndarray, stage: int, world: World) -> Arrays:
        """On every rank: go on from the present weights, and return the new ones for `load`."""
        return {}

    def load(self, weights: Arrays) -> None:  # noqa: B027
        """Take what `learn` gave."""

    @abstractmethod
    def __call__(self, values: Tensor) -> np.ndarray:
        """Features (row, feature) of measured values."""

    @abstractmethod
    def features(self, pairs: Pairs) -> np.ndarray:
        """(point, draw, feature), from parts that did not learn from the point."""

    def follows(self, count: int) -> np.ndarray:
        """(2, feature): the input that each of the `count` follows, and that it estimates as it is; or -1."""
        return np.full((2, count), -1)

    @abstractmethod
    def fixed(self) -> Arrays:
        """What is fitted once."""

    @abstractmethod
    def restore(self, fixed: Arrays) -> None: ...

    @abstractmethod
    def _look(self, prepared: Tensor, fold: int | None) -> dict[str, Tensor]: ...


class ValueEncoder(Encoder):
    """For a series, its matched filters' amplitudes. A number is its own feature."""

    def settle(self, pairs: Pairs, world: World) -> Pairs:
        fitted = None
        if world.leads and pairs.linear.shape[-1] > 1:
            real, rng = pairs[pairs.real], torch_generator(generator(self.seed, Purpose.FILTERS))
            fitted = Reduction.fit(real.linear, self.space.inputs(real.theta), real.folds, rng).arrays
        self._reduction = Reduction(world.broadcast(fitted))
        return pairs

    def __call__(self, values: Tensor) -> np.ndarray:
        return self._reduction(self.preprocessor.prepare(values).cpu().numpy())

    def features(self, pairs: Pairs) -> np.ndarray:
        return self._reduction.held_out(pairs.linear, pairs.folds)

    def fixed(self) -> Arrays:
        return nest("preprocessor", self.preprocessor.arrays) | nest("reduction", self._reduction.arrays)

    def restore(self, fixed: Arrays) -> None:
        self.preprocessor = self.model.preprocessor(unnest("preprocessor", fixed), self.source.device)
        self._reduction = Reduction(unnest("reduction", fixed))

    def _look(self, prepared: Tensor, fold: int | None) -> dict[str, Tensor]:
        return {"linear": prepared, "images": prepared[:, :0]}


class PictureEncoder(Encoder):
    """The linear path, and those of the convolutions' outputs that tell more than it does."""

    preprocessor: PicturePreprocessor
    path: LinearPath | None = None
    convolutions: Convolutions | None = None
    used: np.ndarray = np.zeros(1, bool)
    learns = True

    def start(self, world: World, stopwatch: Stopwatch) -> None:
        super().start(world, stopwatch)
        if self.settings.linear_path:
            with stopwatch.timing("fitting"):
                self.path = PathFit(self.preprocessor, self.source, self.runs, self.space, self.seed, world).run()

    def settle(self, pairs: Pairs, world: World) -> Pairs:
        if not self.path:
            return pairs
        real = pairs[pairs.real]
        given = (self.path.arrays["targets"], self.space.inputs(real.theta), real.folds, self.source.is_simulator)
        outputs = np.array(world.decide(lambda: choose_linear(real.linear, *given).tolist()), bool)
        self.path = LinearPath(self.path.keeping(outputs), self.preprocessor)
        return replace(pairs, linear=pairs.linear.compress(outputs, axis=-1))

    def learn(self, pairs: Pairs, nearness: np.ndarray, stage: int, world: World) -> Arrays:
        if not self.learns:
            return self._weights
        inputs, steps = self.space.inputs(pairs.theta), self.settings.retraining_steps
        # An emulator's draws have faults of their own, so each kind is explained by itself.
        kinds = [pairs.real == kind for kind in np.unique(pairs.real)]

        def explain(kind: int) -> Arrays:
            rows = kinds[kind]
            return {"left": unexplained(pairs.linear[rows, 1:], inputs[rows], pairs.folds[rows]) / UNIFORM_SD}

        missed = world.broadcast(world.joined(len(kinds), explain))["left"]
        missed = missed[np.argsort(np.argsort(pairs.real, kind="stable"))]
        if (network := self.convolutions) is None:
            network, steps = self._built(pairs.images.shape[2:]), self.settings.steps
            network.standardise(pairs)

        def train(member: int) -> Arrays:
            rng = generator(self.seed, Purpose.SIAMESE, stage, 1, member)
            network.learn(member, pairs, missed, nearness, steps, self.settings, rng)
            own = {f"members.{member}.{name}": each for name, each in weights_of(network.members[member]).items()}
            return own | {"outputs": network.unseen_by(member, pairs[pairs.real])[:, 1:]}

        if not (members := world.share(MEMBERS, train)):
            return world.broadcast(None)
        learned, left = np.sum([each.pop("outputs") for each in members], axis=0), missed[pairs.real]
        slopes = (left * learned).sum(axis=(0, 1)) / (np.square(learned).sum(axis=(0, 1)) + 1e-30)
        after, near = left - slopes.clip(min=0) * learned, nearness[pairs.real]
        used = gains(left, after, near) | self.used
        # With no hint of a gain over the linear path, only more real pairs could bring one.
        hinted = used.any() or beyond_chance(np.square(left) - np.square(after), near).any()
        learns = np.array(hinted or not self.path or pairs.real.all())
        weights = weights_of(network) | {name: each for own in members for name, each in own.items()}
        return world.broadcast(nest("convolutions", weights) | {"used": used, "learns": learns})

    def load(self, weights: Arrays) -> None:
        self.convolutions, self.used = self._built(weights["convolutions/centre"].shape), weights["used"]
        self._weights, self.learns = weights, bool(weights["learns"])
        load_weights(self.convolutions, unnest("convolutions", weights))

    @torch.no_grad()
    def __call__(self, values: Tensor) -> np.ndarray:
        prepared = self.preprocessor.prepare(values.to(self.source.device))
        parts = [self.path(prepared) if self.path else prepared.new_empty(len(prepared), 0)]
        if self.convolutions and self.used.any():
            outputs = self.convolutions(self.preprocessor.image(prepared, detail=True))
            parts.append(outputs[:, np.flatnonzero(self.used).tolist()])
        return torch.cat(parts, dim=1).cpu().numpy().astype(np.float64)

    def features(self, pairs: Pairs) -> np.ndarray:
        if not (self.convolutions and self.used.any()):
            return pairs.linear.astype(np.float64)
        return np.concatenate([pairs.linear, self.convolutions.held_out(pairs)[..., self.used]], -1, dtype=np.float64)

    def follows(self, count: int) -> np.ndarray:
        learned = np.tile(np.flatnonzero(self.used), (2, 1))
        if not self.path:
            return learned
        targets = self.path.arrays["targets"]
        return np.hstack([[targets, np.where(self.path.arrays["squares"], -1, targets)], learned])

    def fixed(self) -> Arrays:
        return nest("preprocessor", self.preprocessor.arrays) | nest("path", self.path.arrays if self.path else {})

    def restore(self, fixed: Arrays) -> None:
        self.preprocessor = self.model.preprocessor(unnest("preprocessor", fixed), self.source.device)
        self.path = LinearPath(unnest("path", fixed), self.preprocessor) if self.settings.linear_path else None

    def _look(self, prepared: Tensor, fold: int | None) -> dict[str, Tensor]:
        linear = self.path(prepared, fold) if self.path else prepared.new_empty(len(prepared), 0)
        return {"linear": linear, "images": self.preprocessor.image(prepared, detail=True).half()}

    def _built(self, shape: tuple[int, ...]) -> Convolutions:
        with seeded_initialisation(generator(self.seed, Purpose.SIAMESE)):
            convolutions = Convolutions(shape, len(self.space.owners), self.settings)
        return convolutions.to(self.source.device)
