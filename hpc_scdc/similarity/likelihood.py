"""The Siamese network as a likelihood: a sequential neural likelihood (Papamakarios et al. 2019) of learned summaries.

One branch encodes the observations, and the other the emulator's prediction at theta. The head is the density of the
first given the second. It is conditional on theta, so it does not matter where the pairs' points came from: retraining
near the particles sharpens it, and biases nothing.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from scipy.special import ndtri, softmax

from hpc_scdc import decisions
from hpc_scdc.arrays import Arrays, as_arrays, from_arrays, in_pieces, numbered, unnest
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.errors import ScdcError
from hpc_scdc.observations.measured import Models, OneOf, all_finite
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.quantities.runs import JointRuns, JointSource, Values
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.covariance import ExpectedErrors, Factors
from hpc_scdc.similarity.density import MEMBERS, Density
from hpc_scdc.similarity.encoders import Encoder, MapEncoder
from hpc_scdc.similarity.head import Compression, Features, Head, standardised, weights_pay
from hpc_scdc.similarity.pairs import PairMaker, Pairs
from hpc_scdc.stats.folds import members_of
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.study.method import AGREEING_STAGES, SiameseSettings
from hpc_scdc.workers import Workers

# Retraining gives most of the weight to this share of the pairs, those nearest the particles; but to no fewer than a
# density needs. The even share stays on all pairs alike, so that the likelihood remains right far away.
_NEAR_SHARE, _FEWEST_NEAR, _EVEN_SHARE = 0.25, 250, 0.2
_RARELY, _PRIOR_DRAWS, _AT_ONCE = 1e-3, 256, 1024
_HEAD_STEPS = 5  # For each update of the convolutions' first training: the head's are so much cheaper.


@dataclass
class SiameseLikelihood:
    """Implements the sampler's `Likelihood`, on measured values."""

    source: JointSource
    runs: JointRuns
    prior: Prior
    models: Models
    settings: SiameseSettings
    seed: int
    workers: Workers
    observed: Mapping[str, np.ndarray]
    others: JointRuns | None = None
    """Runs beyond those that the encoders are fitted to. They make pairs too."""
    crowded: np.ndarray = field(default_factory=lambda: np.arange(0))
    """The places of the runs that lie in clusters, as waves leave them."""
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    pairs: dict[str, Pairs] = field(init=False, default_factory=dict)
    expected: ExpectedErrors | None = field(init=False, default=None)
    head: Head = field(init=False)
    target: np.ndarray = field(init=False)
    """The observations' summaries, (1, summary)."""

    def __post_init__(self) -> None:
        self.encoders: dict[str, Encoder] = {}
        # The head wants the ranges last.
        for number, (name, model) in enumerate(sorted(self.models.items(), key=lambda each: each[1].half_width > 0)):
            given = (OneOf(self.source, name), self.runs.of(name), self.prior.space, model, self.settings)
            self.encoders[name] = (MapEncoder if model.is_picture else Encoder)(
                *given, self.seed + number, self.crowded
            )

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """The paper's steps 1 and 7."""
        if not self.pairs:
            self._start()
        if particles is None:
            return
        if self._maker().drawn_are_real or self._is_learning:
            self._add_pairs(stage, particles)
        self._learn(stage, particles)

    def is_settled(self, stage: int, particles: np.ndarray) -> bool:
        """Fresh pairs at the `particles` put the head to the test. Without any, only new weights could change it.

        The test misses small faults. So what gains from every new pair is first retrained twice: convolutions that
        still learn, a function's head, and the head of a cheap score, whose posterior is far narrower than the prior.
        """
        if stage < AGREEING_STAGES and (self._is_learning or self.source.is_simulator or self.is_cheap):
            return False
        if self._maker().drawn_are_real:
            fresh = self._add_pairs(stage, particles)
            if len(np.unique(self.points.folds[fresh])) < MEMBERS:
                return False
            return not self.workers.once(lambda: self.head.misfits(self._of_the_head(fresh), self.seed), bool)
        real = self.points.real
        given = self._weights(particles)[real], self.head.weights, self.seed
        return not self.workers.once(lambda: weights_pay(self._of_the_head(real), *given), bool)

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps 3 and 4: the log likelihood (row,) of `theta` (row, parameter); NaN where its values are not finite."""
        with self.stopwatch.timing("emulating"):
            values = self.source.predict(theta, rng)
        with self.stopwatch.timing("scoring"):
            scores = self._log_likelihood(theta, self.encode(values))
            return np.where(all_finite(values.values(), len(theta)), scores, np.nan)

    def guide(self, theta: np.ndarray) -> np.ndarray:
        logs = self.head.guide.log_density(self._inputs(theta), self.target, self.half_widths)
        return logs + self.prior.log_cut(theta)

    def implausibility(self, theta: np.ndarray) -> np.ndarray:
        """(row,): the largest gap of any summary from what is expected at `theta`, in its sds (Craig et al. 1997).

        A cheap score gives the expectation itself. Otherwise that is like the first guide's: from the pairs that span
        the prior, with equal weights. So the `crowded` runs are left out.
        """
        if self.is_cheap:
            rng = generator(self.seed, Purpose.SCORING)
            return np.concatenate([self._gaps(each, rng).max(axis=1, initial=0) for each in in_pieces(theta, _AT_ONCE)])
        if not (self.head.retrained or len(self.crowded)):
            return self.head.guide.gaps(self._inputs(theta), self.target, self.half_widths).max(axis=1, initial=0)
        rows = self.points.real & (self.points.stages <= 0) & ~np.isin(self.points.runs, self.crowded)
        steps = _HEAD_STEPS * self.settings.steps
        inputs, folds, noisy = (
            self._inputs(self.points.theta[rows]),
            self.points.folds[rows],
            self.summaries(rows)[:, 1:],
        )
        with decisions.recording(aloud=False):
            expected = Density.fit(
                inputs, noisy, folds, np.ones(len(folds)), steps, generator(self.seed, Purpose.SIAMESE)
            )
        return expected[0].gaps(self._inputs(theta), self.target, self.half_widths).max(axis=1, initial=0)

    def misfits(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row,): the largest gap of a summary from its prediction, over what errors pass once in a thousand times."""
        gaps = self._gaps(theta, rng)
        return np.asarray(gaps.max(axis=1, initial=0) / -ndtri(_RARELY / 2 / max(gaps.shape[1], 1)))

    def scouts(self) -> tuple[np.ndarray, np.ndarray]:
        theta = self.points.theta[first := self.points.stages == 0]
        if not len(theta):
            return theta, np.empty(0)
        return theta, self._log_likelihood(theta, self.summaries(first)[:, 0])

    def encode(self, values: Values, errors: torch.Generator | None = None) -> np.ndarray:
        """Either branch: the summaries (row, summary) of measured values; with `errors`, as they might be observed."""
        # All of a device's work is queued before the host waits for any of it.
        features = [encoder.features(values[name], errors) for name, encoder in self.encoders.items()]
        return self.head.compression([each.cpu().numpy().astype(np.float64) for each in features])

    def summaries(self, points: np.ndarray) -> np.ndarray:
        """(point, draw, summary) of some of the pairs, from parts of the network that did not learn from the point."""
        return self.head.compression(list(self._features(points).values()), self.points.folds[points])

    @property
    def points(self) -> Pairs:
        """Any quantity's pairs, for what all of them share."""
        return next(iter(self.pairs.values()))

    @property
    def has_discrepancy(self) -> bool:
        return any(each.discrepancy and not each.discrepancy.is_zero for each in self.models.values())

    @property
    def is_cheap(self) -> bool:
        return self.expected is not None

    @property
    def half_widths(self) -> np.ndarray:
        """Of the last summaries, which are those of ranges."""
        return np.array([each.model.half_width for each in self.encoders.values() if each.model.half_width])

    def observing(self, observed: Mapping[str, np.ndarray]) -> Self:
        """The same network for other observations."""
        other = copy.copy(self)
        other.observed = observed
        other.target = other._encode_observed()
        return other

    def without_discrepancy(self) -> Self:
        """The same, but `encode` adds only the stated errors."""
        other = copy.copy(self)
        other.encoders = {name: each.without_discrepancy() for name, each in self.encoders.items()}
        return other

    def only(self, names: Iterable[str]) -> Self:
        """The same encoders of some quantities alone, under a head of their own, for a rough look.

        Its networks are briefly trained, and a cheap score needs none.
        """
        other, names = copy.copy(self), set(names)
        other.encoders = {name: each for name, each in self.encoders.items() if name in names}
        other.models = {name: each.model for name, each in other.encoders.items()}
        other.source, other.pairs = self.source.only(other.models), {n: p for n, p in self.pairs.items() if n in names}
        with self.stopwatch.timing("retraining"):
            other._expect()
            other._fit_head(np.ones(len(self.points)), 0 if other.is_cheap else self.settings.steps)
        return other

    def fixed(self) -> Arrays:
        """What is fitted once."""
        return numbered(each.fixed() for each in self.encoders.values())

    def save(self) -> Arrays:
        learned = tuple(each.learned() for each in self.encoders.values())
        return as_arrays({"head": self.head, "encoders": learned, "pairs": tuple(self.pairs.values())})

    def restore(self, fixed: Arrays, saved: Arrays) -> None:
        for number, (name, encoder) in enumerate(self.encoders.items()):
            encoder.restore(unnest(str(number), fixed), unnest(f"encoders/{number}", saved))
            self.pairs[name] = Pairs(**unnest(f"pairs/{number}", saved))
        self._expect()
        self._use(from_arrays(Head, unnest("head", saved)))

    def _start(self) -> None:
        for name, encoder in self.encoders.items():
            with self.stopwatch.timing("fitting"), decisions.about(name):
                encoder.start(self.workers)
        design = self.prior.latin_hypercube(self.settings.points, generator(self.seed, Purpose.SIAMESE, 0))
        maker = self._maker()
        self.pairs = maker.of_runs(self.runs)
        others = maker.of_runs(self.others, stream=3) if self.others else {}
        for more in (others, maker.at(design, 0)):
            self.pairs |= {name: self.pairs[name] + each for name, each in more.items()}
        if len(np.unique(self.points.folds[self.points.real])) < min(MEMBERS, len(np.unique(self.runs.folds))):
            raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
        self._expect()
        self._learn(0, None)

    @property
    def _series(self) -> dict[str, SeriesEmulator]:
        whole = getattr(self.source, "whole", None)
        parts = whole.parts if isinstance(whole, JointEmulator) else {}
        return {name: each for name, each in parts.items() if isinstance(each, SeriesEmulator)}

    def _expect(self) -> None:
        """Only an emulator of series and scalars knows the size of its errors."""
        series, rng, self.expected = self._series, generator(self.seed, Purpose.REFERENCE), None
        if series.keys() >= self.encoders.keys():
            inputs = self._inputs(self.prior.sample(_PRIOR_DRAWS, rng))
            self.expected = ExpectedErrors.of(series, self.encoders, inputs, rng)

    @property
    def _is_learning(self) -> bool:
        return any(each.wants_pairs for each in self.encoders.values())

    def _add_pairs(self, stage: int, particles: np.ndarray) -> np.ndarray:
        """(point,): which pairs are at this stage's `particles`. They are drawn once."""
        if not (self.points.stages == stage).any():
            theta = generator(self.seed, Purpose.SIAMESE, stage).permutation(np.unique(particles, axis=0))
            for name, pairs in self._maker().at(theta[: self.settings.retraining_points], stage).items():
                self.pairs[name] += pairs
        return np.asarray(self.points.stages == stage)

    def _weights(self, particles: np.ndarray | None) -> np.ndarray:
        points, weights = self.points, np.ones(len(self.points))
        for rows in members_of(points.real):  # Real pairs and drawn ones each have a whole share.
            own = self._inputs(points.theta[rows])
            weights[rows] = 1 / len(rows) if particles is None else local_weights(own, self._inputs(particles))
        return weights

    def _learn(self, stage: int, particles: np.ndarray | None) -> None:
        weights = self._weights(particles)
        with self.stopwatch.timing("retraining"):
            for name, encoder in self.encoders.items():
                with decisions.about(name):
                    encoder.learn(self.pairs[name], weights, stage, self.workers)
            self._fit_head(weights, _HEAD_STEPS * self.settings.steps)

    def _fit_head(self, weights: np.ndarray, steps: int) -> None:
        """From the real pairs alone."""
        # Where scores are cheap, more moves cost less than a better guide.
        real, both = self.points.real, (steps, steps // _HEAD_STEPS if self.is_cheap else steps)
        self._use(Head.fit(self._of_the_head(real), weights[real], both, self.seed, self.workers))

    def _of_the_head(self, rows: np.ndarray) -> Features:
        points, raw = self.points, [name for name, each in self.models.items() if not each.is_picture]
        inputs = self._inputs(points.theta[rows])

        def factors(compression: Compression) -> np.ndarray | None:
            return self._factors_for(compression)(inputs, points.runs[rows])

        most = self.expected.most_values if self.expected else 0
        return Features(self._features(rows), raw, len(self.half_widths), inputs, points.folds[rows], most, factors)

    def _gaps(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row, summary): the distance of each observed summary from its prediction, in its own sds."""
        inputs, predicted = self._inputs(theta), self.encode(self.source.predict(theta, rng))
        errors = standardised((self.target - predicted)[:, None], self._factors(inputs, None))[:, 0]
        return self.head.density.gaps(np.hstack([inputs, predicted]), errors, self.half_widths)

    def _use(self, head: Head) -> None:
        self.head, self._factors = head, self._factors_for(head.compression)
        self.target = self._encode_observed()

    def _encode_observed(self) -> np.ndarray:
        return self.encode({name: torch.as_tensor(self.observed[name][None]) for name in self.encoders})

    def _factors_for(self, compression: Compression) -> Factors:
        return self.expected.factors(compression.of_changes) if self.expected else lambda *_: None

    def _log_likelihood(self, theta: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        factors = self._factors(self._inputs(theta), None)
        logs = self.head.log_likelihood(self._inputs(theta), predicted, self.target, self.half_widths, factors)
        return logs + self.prior.log_cut(theta)

    def _features(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each encoder's (point, draw, feature)."""
        return {name: encoder.held_out(self.pairs[name][points]) for name, encoder in self.encoders.items()}

    def _maker(self) -> PairMaker:
        looks = {name: encoder.look for name, encoder in self.encoders.items()}
        # Features that were fitted to real maps answer differently to emulated ones. A series has no such features.
        real = self.source.is_simulator or not any(model.is_picture for model in self.models.values())
        given = self.settings.draws, self.seed, self.workers, self.stopwatch
        return PairMaker(self.source, looks, real, *given, scarce=any(each.donors for each in self._series.values()))

    def _inputs(self, theta: np.ndarray) -> np.ndarray:
        return self.prior.space.inputs(theta)


def local_weights(points: np.ndarray, particles: np.ndarray) -> np.ndarray:
    """Weights (point,) for a local likelihood (Tibshirani and Hastie 1987) round the `particles` (particle, input).

    They fall as a power of 1 + the squared Mahalanobis distance. They depend on theta alone, and so leave the density
    of the summaries given theta as it is.
    """
    gaps, size = points - particles.mean(axis=0), points.shape[1]
    covariance = np.atleast_2d(np.cov(particles.T, bias=True)) + 1e-3 * np.diag(points.var(axis=0) + 1e-9)
    remoteness = np.log1p((np.linalg.solve(covariance, gaps.T).T * gaps).sum(axis=1) / size)
    trials = [softmax(-power * remoteness) for power in np.r_[0, np.geomspace(0.01, 100, 60)]]
    near = min(trials, key=lambda each: abs(1 / (each @ each) - max(_NEAR_SHARE * len(points), _FEWEST_NEAR)))
    return _EVEN_SHARE / len(points) + (1 - _EVEN_SHARE) * near
