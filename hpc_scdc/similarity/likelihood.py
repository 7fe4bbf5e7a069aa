"""The Siamese network as a likelihood.

One encoder sees the observation and the emulator's noise-free values at theta. The head is the density of the
first branch's features given the second's. That is p(observation | theta) wherever the pairs' points came from,
so retraining near the particles sharpens it and biases nothing.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from scipy.special import softmax
from scipy.stats import qmc
from torch import Tensor

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import UNIFORM_SD, Prior
from hpc_scdc.quantities.quantity import ObservationModel, Preprocessor
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.convolutions import Convolutions
from hpc_scdc.similarity.density import MEMBERS, Density
from hpc_scdc.similarity.linear.path import LinearPath, PathFit
from hpc_scdc.similarity.pairs import PairMaker, Pairs
from hpc_scdc.similarity.selection import beyond_chance, choose_linear, gains, unexplained
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import load_weights, seeded_initialisation, torch_generator, weights_of

# Retraining leaves this share of the weight on all pairs alike, so that the likelihood stays right far away.
_EVEN_SHARE = 0.2
# The rest goes to about this share of the pairs, those nearest the particles.
_NEAR_SHARE = 0.25
# For each update of the convolutions' first training: the head's are so much cheaper.
_HEAD_STEPS = 5


@dataclass
class SiameseLikelihood:
    """Implements the sampler's `Likelihood`. Every rank has one; only the leader's holds the pairs."""

    source: Source
    runs: RealRuns
    prior: Prior
    model: ObservationModel
    settings: SiameseSettings
    seed: int
    world: World
    observed: np.ndarray | None = None
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    pairs: Pairs | None = None
    preprocessor: Preprocessor = field(init=False)
    path: LinearPath | None = field(init=False, default=None)
    weights: Arrays = field(init=False, default_factory=dict)
    """Of the convolutions, the head and the guide; `used` marks the convolutions' outputs that are features."""

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7: the ranks emulate the pairs, and the leader trains and hands out the weights."""
        if not self.weights:
            self._start()
        if particles is not None:
            theta = generator(self.seed, Purpose.SIAMESE, stage).permutation(np.unique(particles, axis=0))
            pairs = self._maker(self.path).at(theta[: self.settings.retraining_points], stage)
            if self.pairs and pairs:
                self.pairs += pairs
            self._learn(stage, particles)

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps 3 and 4: log p(the observation's features | theta)."""
        with self.stopwatch.timing("emulating"):
            values = self.source.reference(theta, rng)
        with self.stopwatch.timing("scoring"):
            scores = self._head(np.hstack([self._inputs(theta), self.encode(values)]), self._target)
            return np.where(values.flatten(1).sum(dim=1).isfinite().cpu().numpy(), scores, np.nan)

    def guide(self, theta: np.ndarray) -> np.ndarray:
        """The same density given the parameters alone. It is wider, and needs no emulator."""
        return self._guide(self._inputs(theta), self._target)

    def scouts(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.pairs is not None
        first = self.pairs[self.pairs.stages == 0]
        if not len(first):
            return first.theta, np.empty(0)
        references = np.hstack([self._inputs(first.theta), self.features(first)[:, 0]])
        return first.theta, self._head(references, self._target)

    @torch.no_grad()
    def encode(self, values: Tensor) -> np.ndarray:
        """Either branch: features (row, feature) of physical values."""
        prepared = self.preprocessor.prepare(values)
        parts = [self.path(prepared) if self.path else prepared.new_empty(len(prepared), 0)]
        if (used := self.weights["used"]).any():
            parts.append(
                self.convolutions(self.preprocessor.image(prepared, detail=True))[:, np.flatnonzero(used).tolist()]
            )
        return torch.cat(parts, dim=1).cpu().numpy().astype(np.float64)

    def observing(self, observed: np.ndarray, world: World) -> Self:
        """The same network for another observation."""
        other = copy.copy(self)
        other.observed, other.world = observed, world
        other._load(self.weights)
        return other

    def fixed(self) -> Arrays:
        """What is fitted once."""
        return nest("preprocessor", self.preprocessor.arrays) | nest("path", self.path.arrays if self.path else {})

    def save(self) -> Arrays:
        return nest("weights", self.weights) | nest("pairs", vars(self.pairs) if self.pairs else {})

    def restore(self, fixed: Arrays, saved: Arrays) -> None:
        self.preprocessor = self.model.preprocessor(unnest("preprocessor", fixed), self.source.device)
        self.path = LinearPath(unnest("path", fixed), self.preprocessor) if self.settings.linear_path else None
        self.pairs = Pairs(**unnest("pairs", saved)) if self.world.leads else None
        self._load(unnest("weights", saved))

    def _start(self) -> None:
        world, rng = self.world, generator(self.seed, Purpose.SIAMESE, 0)
        with self.stopwatch.timing("retraining"), idle_cores(world):
            errors = torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 0))
            fitted = self.model.fit_preprocessor(self.runs, self.settings, errors) if world.leads else None
        self.preprocessor, path = self.model.preprocessor(world.broadcast(fitted), self.source.device), None
        if self.settings.linear_path:
            with self.stopwatch.timing("fitting"):
                path = PathFit(self.preprocessor, self.source, self.runs, self.prior.space, self.seed, world).run()
        theta = self.prior.from_quantiles(
            qmc.LatinHypercube(len(self.prior.space), rng=rng).random(self.settings.points)
        )
        of_runs, drawn, kept = self._maker(path).of_runs(self.runs), self._maker(path).at(theta, 0), None
        if of_runs is not None and drawn is not None:
            self.pairs = pairs = of_runs + drawn
            if len(np.unique((real := pairs[pairs.real]).folds)) < min(MEMBERS, len(np.unique(self.runs.folds))):
                raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
            if path:
                with self.stopwatch.timing("retraining"):
                    arguments = (path.arrays["targets"], self._inputs(real.theta), real.folds, self.source.is_simulator)
                    outputs = choose_linear(real.linear, *arguments)
                self.pairs, kept = replace(pairs, linear=pairs.linear[..., outputs]), path.keeping(outputs)
        self.path = LinearPath(world.broadcast(kept), self.preprocessor) if path else None
        self._learn(0, None)

    def _learn(self, stage: int, particles: np.ndarray | None) -> None:
        trained = None
        if self.pairs:
            with self.stopwatch.timing("retraining"), idle_cores(self.world):
                trained = self._trained(self.pairs, stage, particles)
        self._load(self.world.broadcast(trained))

    def _trained(self, pairs: Pairs, stage: int, particles: np.ndarray | None) -> Arrays:
        inputs, nearness = self._inputs(pairs.theta), np.zeros(len(pairs))
        missed = np.zeros((len(pairs), self.settings.draws, inputs.shape[1]))
        # An emulator's draws have faults of their own, so each kind is weighted and explained by itself.
        for rows in (pairs.real == kind for kind in np.unique(pairs.real)):
            nearness[rows] = _nearness(inputs[rows], None if particles is None else self._inputs(particles))
            missed[rows] = unexplained(pairs.linear[rows, 1:], inputs[rows], pairs.folds[rows]) / UNIFORM_SD
        if not self.weights:
            self._build(pairs.images.shape[2:])
            self.convolutions.standardise(pairs)
        steps = self.settings.retraining_steps if self.weights else self.settings.steps
        self.convolutions.learn(
            pairs, missed, nearness, steps, self.settings, generator(self.seed, Purpose.SIAMESE, stage, 1)
        )

        real, inputs, nearness, missed = pairs[pairs.real], inputs[pairs.real], nearness[pairs.real], missed[pairs.real]
        learned = self.convolutions.held_out(real)
        slopes = (missed * learned[:, 1:]).sum(axis=(0, 1)) / (np.square(learned[:, 1:]).sum(axis=(0, 1)) + 1e-30)
        used = gains(missed, missed - slopes.clip(min=0) * learned[:, 1:], nearness) | self.weights.get("used", False)
        features = np.concatenate([real.linear, learned[..., used]], axis=-1).astype(np.float64)
        follows = np.concatenate([self.path.arrays["targets"] if self.path else np.arange(0), np.flatnonzero(used)])
        own = np.vstack([np.arange(inputs.shape[1])[:, None] == follows, np.eye(len(follows), dtype=bool)])

        head_steps = _HEAD_STEPS * self.settings.steps

        def density(given: np.ndarray, nearness: np.ndarray) -> tuple[Density, np.ndarray]:
            # The same random numbers at every stage, so that stages differ by what was learned, and not by chance.
            rng = generator(self.seed, Purpose.SIAMESE)
            return Density.fit(given, features[:, 1:], own[: given.shape[1]], real.folds, nearness, head_steps, rng)

        both = np.hstack([inputs, features[:, 0]])
        head, scores = density(both, np.ones(len(real)))
        if particles is not None:
            # It learns from fewer pairs in effect, and so must prove itself on those left out.
            near, near_scores = density(both, nearness)
            head = near if beyond_chance((near_scores - scores)[..., None], nearness)[0] else head
        heads = nest("head", head.arrays) | nest("guide", density(inputs, nearness)[0].arrays)
        return heads | nest("convolutions", weights_of(self.convolutions)) | {"used": used}

    def _load(self, weights: Arrays) -> None:
        self.weights, self._head, self._guide = (
            weights,
            Density(unnest("head", weights)),
            Density(unnest("guide", weights)),
        )
        self._build(weights["convolutions/centre"].shape)
        load_weights(self.convolutions, unnest("convolutions", weights))
        if self.observed is not None:
            self._target = self.encode(torch.as_tensor(self.observed[None], device=self.source.device))

    def _build(self, shape: tuple[int, ...]) -> None:
        with seeded_initialisation(generator(self.seed, Purpose.SIAMESE)):
            convolutions = Convolutions(shape, len(self.prior.space.owners), self.settings)
        self.convolutions = convolutions.to(self.source.device)

    def features(self, pairs: Pairs) -> np.ndarray:
        """(point, draw, feature), from parts of the encoder that did not learn from the point."""
        if not (used := self.weights["used"]).any():
            return pairs.linear
        return np.concatenate([pairs.linear, self.convolutions.held_out(pairs)[..., used]], axis=-1)

    def _maker(self, path: LinearPath | None) -> PairMaker:
        return PairMaker(
            self.source, self.preprocessor, path, self.settings.draws, self.seed, self.world, self.stopwatch
        )

    def _inputs(self, theta: np.ndarray) -> np.ndarray:
        return self.prior.space.inputs(theta)


def _nearness(points: np.ndarray, particles: np.ndarray | None) -> np.ndarray:
    """Shares (point,) of the training. They depend on theta alone, and so leave p(features | theta) as it is."""
    even = np.full(len(points), 1 / len(points))
    if particles is None:
        return even
    gaps, size = points - particles.mean(axis=0), points.shape[1]
    covariance = np.atleast_2d(np.cov(particles.T, bias=True)) + 1e-3 * np.diag(points.var(axis=0) + 1e-9)
    remoteness = np.log1p((np.linalg.solve(covariance, gaps.T).T * gaps).sum(axis=1) / size)
    trials = [softmax(-sharpness * remoteness) for sharpness in np.geomspace(0.01, 100, 60)]
    near = min(trials, key=lambda weights: abs(1 / (weights @ weights) - _NEAR_SHARE * len(points)))
    return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * near
