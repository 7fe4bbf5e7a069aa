"""The Siamese network as a likelihood.

Each quantity's encoder sees its observation and the emulator's noise-free values at theta. One head is the density
of all the first branch's features given the second's, so that errors which quantities share count once.
That is p(observations | theta) wherever the pairs' points came from, so retraining near the particles sharpens it
and biases nothing.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from scipy.special import softmax
from scipy.stats import qmc

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.quantities.measured import Models, OneOf, all_finite
from hpc_scdc.quantities.runs import JointRuns, JointSource, Values
from hpc_scdc.quantities.shift import shift_errors
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.density import MEMBERS, Density
from hpc_scdc.similarity.encoders import Encoder, PictureEncoder, ValueEncoder
from hpc_scdc.similarity.linear.reduction import Reduction
from hpc_scdc.similarity.pairs import PairMaker, Pairs
from hpc_scdc.similarity.selection import beyond_chance
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays, checksum, nest, numbered, unnest
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import torch_generator

# Retraining leaves this share of the weight on all pairs alike, so that the likelihood stays right far away.
_EVEN_SHARE = 0.2
# The rest goes to about this share of the pairs, those nearest the particles.
_NEAR_SHARE = 0.25
# For each update of the convolutions' first training: the head's are so much cheaper.
_HEAD_STEPS = 5


@dataclass
class SiameseLikelihood:
    """Implements the sampler's `Likelihood`, on measured values. Every rank holds the pairs."""

    source: JointSource
    runs: JointRuns
    prior: Prior
    models: Models
    settings: SiameseSettings
    seed: int
    world: World
    observed: Mapping[str, np.ndarray]
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    pairs: dict[str, Pairs] = field(default_factory=dict)
    others: JointRuns | None = None
    """Runs beyond those that the encoders are fitted to. They make pairs too."""
    weights: Arrays = field(init=False, default_factory=dict)
    """Of the encoders, the head and the guide."""

    def __post_init__(self) -> None:
        self.encoders: dict[str, Encoder] = {}
        # The head wants the ranges last.
        for number, (name, model) in enumerate(sorted(self.models.items(), key=lambda each: each[1].reach > 0)):
            given = (OneOf(self.source, name), self.runs.of(name), self.prior.space, model, self.settings)
            self.encoders[name] = (PictureEncoder if model.is_picture else ValueEncoder)(*given, self.seed + number)

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7: the ranks share the pairs and the fits, and the leader hands out the weights."""
        if not self.weights:
            self._start()
        if particles is None:
            return
        if (maker := self._maker()).drawn_are_real or any(each.learns for each in self.encoders.values()):
            theta = generator(self.seed, Purpose.SIAMESE, stage).permutation(np.unique(particles, axis=0))
            for name, pairs in maker.at(theta[: self.settings.retraining_points], stage).items():
                self.pairs[name] += pairs
        self._learn(stage, particles)

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps 3 and 4: log p(the observations' features | theta)."""
        with self.stopwatch.timing("emulating"):
            values = self.source.reference(theta, rng)
        with self.stopwatch.timing("scoring"):
            scores = self._head(np.hstack([self._inputs(theta), self.encode(values)]), self.target, self.reaches)
            return np.where(all_finite(values.values(), len(theta)), scores, np.nan)

    def guide(self, theta: np.ndarray) -> np.ndarray:
        """The same density given the parameters alone. It is wider, and needs no emulator."""
        return self._guide(self._inputs(theta), self.target, self.reaches)

    def implausibility(self, theta: np.ndarray) -> np.ndarray:
        """(row,): the largest gap of any feature from what the guide expects, in its sds."""
        return np.asarray(self._guide.gaps(self._inputs(theta), self.target, self.reaches).max(axis=1, initial=0))

    def scouts(self) -> tuple[np.ndarray, np.ndarray]:
        theta = self.points.theta[first := self.points.stages == 0]
        if not len(theta):
            return theta, np.empty(0)
        references = np.hstack([self._inputs(theta), self.features(first)[:, 0]])
        return theta, self._head(references, self.target, self.reaches)

    def encode(self, values: Values) -> np.ndarray:
        """Either branch: features (row, feature) of measured values."""
        joined = np.hstack([encoder(values[name]) for name, encoder in self.encoders.items()])
        values_end = joined.shape[1] - len(self.reaches)
        return np.hstack([self._reduction(joined[:, :values_end]), joined[:, values_end:]])

    def features(self, points: np.ndarray) -> np.ndarray:
        """(point, draw, feature) of some of the pairs, from parts of the network that did not learn from the point."""
        return self._reduced(self._joined(points)[0], self.points.folds[points], self._reduction)

    @property
    def points(self) -> Pairs:
        """Any quantity's pairs, for what all of them share."""
        return next(iter(self.pairs.values()))

    @property
    def reaches(self) -> np.ndarray:
        """Of the last features, which are those of ranges."""
        return np.array([each.model.reach for each in self.encoders.values() if each.model.reach])

    def observing(self, observed: Mapping[str, np.ndarray], world: World) -> Self:
        """The same network for other observations."""
        other = copy.copy(self)
        other.observed, other.world = observed, world
        other._load_heads(self.weights)
        return other

    def only(self, names: Iterable[str]) -> Self:
        """On every rank: the same encoders of some quantities alone, under a head of their own."""
        other, names = copy.copy(self), set(names)
        other.encoders = {name: each for name, each in self.encoders.items() if name in names}
        other.models = {name: each.model for name, each in other.encoders.items()}
        other.source, other.pairs = self.source.only(other.models), {n: p for n, p in self.pairs.items() if n in names}
        with self.stopwatch.timing("retraining"):
            other._load_heads(other._heads(None))
        return other

    def fixed(self) -> Arrays:
        """What is fitted once."""
        return numbered(each.fixed() for each in self.encoders.values())

    def save(self) -> Arrays:
        return nest("weights", self.weights) | nest("pairs", numbered(map(vars, self.pairs.values())))

    def restore(self, fixed: Arrays, saved: Arrays) -> None:
        for number, (name, encoder) in enumerate(self.encoders.items()):
            encoder.restore(unnest(str(number), fixed))
            encoder.load(unnest(f"weights/{number}", saved))
            self.pairs[name] = Pairs(**unnest(f"pairs/{number}", saved))
        self._load_heads(unnest("weights", saved))

    def _start(self) -> None:
        for encoder in self.encoders.values():
            encoder.start(self.world, self.stopwatch)
        design = qmc.LatinHypercube(len(self.prior.space), rng=generator(self.seed, Purpose.SIAMESE, 0))
        of_runs = self._maker().of_runs(self.runs)
        for name, more in self._maker().of_runs(self.others, 3).items() if self.others else ():
            of_runs[name] += more
        drawn = self._maker().at(self.prior.from_quantiles(design.random(self.settings.points)), 0)
        pairs = {name: of_runs[name] + drawn[name] for name in drawn}
        first = next(iter(pairs.values()))
        if len(np.unique(first.folds[first.real])) < min(MEMBERS, len(np.unique(self.runs.folds))):
            raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
        with self.stopwatch.timing("retraining"):
            self.pairs = {name: encoder.settle(pairs[name], self.world) for name, encoder in self.encoders.items()}
        self._learn(0, None)

    def _learn(self, stage: int, particles: np.ndarray | None) -> None:
        with self.stopwatch.timing("retraining"):
            nearness, learned = self._nearness(particles), []
            for name, encoder in self.encoders.items():
                learned.append(encoder.learn(self.pairs[name], nearness, stage, self.world))
                encoder.load(learned[-1])
            self._load_heads(numbered(learned) | self._heads(particles))

    def _heads(self, particles: np.ndarray | None) -> Arrays:
        """On every rank: the head and the guide, from the real pairs alone."""
        world, given = self.world, self.world.broadcast(self._for_heads(particles) if self.world.leads else None)
        inputs, features, folds, nearness = (given[name] for name in ("inputs", "features", "folds", "nearness"))
        own = np.vstack(
            [np.arange(inputs.shape[1])[:, None] == given["follows"], np.eye(features.shape[-1], dtype=bool)]
        )
        both, pairs = np.hstack([inputs, features[:, 0]]), np.frombuffer(checksum({"": features}).encode(), np.uint8)
        trials = {"guide": (inputs, nearness)} | ({} if particles is None else {"near": (both, nearness)})
        if not np.array_equal(pairs, self.weights.get("pairs", ())):
            trials["even"] = both, np.ones(len(inputs))

        def fit(number: int) -> Arrays:
            # The same random numbers at every stage, so that stages differ by what was learned, and not by chance.
            (known, weights), rng = list(trials.values())[number], generator(self.seed, Purpose.SIAMESE)
            sizes = own[: known.shape[1]], folds, weights, _HEAD_STEPS * self.settings.steps
            density, scores = Density.fit(known, features[:, 1:], *sizes, rng)
            return density.arrays | {"scores": scores}

        if not (fits := dict(zip(trials, world.share(len(trials), fit), strict=False))):
            return world.broadcast(None)
        head = fits.get("even") or unnest("head", self.weights)
        # It learns from fewer pairs in effect, and so must beat the head in use on those left out.
        if (near := fits.get("near")) and beyond_chance((near["scores"] - head["scores"])[..., None], nearness)[0]:
            head = near
        heads = nest("head", head) | nest("guide", fits["guide"]) | {"pairs": pairs}
        return world.broadcast(heads | nest("reduction", unnest("reduction", given)))

    def _for_heads(self, particles: np.ndarray | None) -> Arrays:
        """The real pairs, with all quantities' features joined."""
        real = self.points.real
        inputs, folds = self._inputs(self.points.theta[real]), self.points.folds[real]
        (joined, (follows, estimated)), reduction = self._joined(real), Reduction({})
        if len(self.encoders) > 1:
            rng, end = torch_generator(generator(self.seed, Purpose.FILTERS, 1)), len(follows) - len(self.reaches)
            reduction, follows = Reduction.joining(joined[..., :end], estimated[:end], inputs, folds, rng)
            follows = np.append(follows, [-1] * len(self.reaches))
        arrays = {"inputs": inputs, "features": self._reduced(joined, folds, reduction), "folds": folds}
        return (
            arrays
            | {"nearness": self._nearness(particles)[real], "follows": follows}
            | nest("reduction", reduction.arrays)
        )

    def _load_heads(self, weights: Arrays) -> None:
        self.weights, self._reduction = weights, Reduction(unnest("reduction", weights))
        self._head, self._guide = Density(unnest("head", weights)), Density(unnest("guide", weights))
        self.target = self.encode({name: torch.as_tensor(self.observed[name][None]) for name in self.encoders})

    def _joined(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every encoder's features (point, draw, feature), and what each `follows`."""
        parts = {name: encoder.features(self.pairs[name][points]) for name, encoder in self.encoders.items()}
        first = self.points.stages[points] <= 0
        for number, (name, part) in enumerate(parts.items()):
            # Added to the values, it would teach the encoder to tell a sum of two runs from a run.
            if first.any() and (sizes := self.encoders[name].model.shifts).any():
                rng, noisy = generator(self.seed, Purpose.MISFIT, number, 1), part[:, 1:]
                noisy += shift_errors(part[first, 0], sizes, len(part) * noisy.shape[1], rng).reshape(noisy.shape)
        follows = [self.encoders[name].follows(part.shape[-1]) for name, part in parts.items()]
        return np.concatenate(list(parts.values()), axis=-1), np.hstack(follows)

    def _reduced(self, joined: np.ndarray, folds: np.ndarray, reduction: Reduction) -> np.ndarray:
        values, ranges = np.split(joined, [joined.shape[-1] - len(self.reaches)], axis=-1)
        return np.concatenate([reduction.held_out(values, folds), ranges], axis=-1)

    def _nearness(self, particles: np.ndarray | None) -> np.ndarray:
        """(point,): real pairs and drawn ones each have a whole share."""
        points, nearness = self.points, np.zeros(len(self.points))
        for rows in (points.real == kind for kind in np.unique(points.real)):
            nearness[rows] = _shares(
                self._inputs(points.theta[rows]), None if particles is None else self._inputs(particles)
            )
        return nearness

    def _maker(self) -> PairMaker:
        looks = {name: encoder.look for name, encoder in self.encoders.items()}
        # Features that were fitted to real maps answer differently to emulated ones. A series has no such features.
        real = self.source.is_simulator or not any(model.is_picture for model in self.models.values())
        return PairMaker(self.source, looks, real, self.settings.draws, self.seed, self.world, self.stopwatch)

    def _inputs(self, theta: np.ndarray) -> np.ndarray:
        return self.prior.space.inputs(theta)


def _shares(points: np.ndarray, particles: np.ndarray | None) -> np.ndarray:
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
