"""rho of equation 6: emulate, weight, encode, and compare with the observation."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.arrays import Arrays, in_pieces, nest, unnest
from hpc_scdc.errors import ScdcError
from hpc_scdc.observations.model import ObservationModel, PicturePreprocessor
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.progress import log
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.published.network import SiameseNetwork
from hpc_scdc.similarity.published.pairs import train_siamese
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import load_weights, seeded_initialisation, torch_generator, weights_of
from hpc_scdc.workers import RUNS_AT_ONCE, Workers

_FEWEST_POINTS = 4  # Two to learn from, and two to stop by.


@dataclass
class PublishedSimilarity:
    """Implements the sampler's `Similarity`."""

    source: Source
    runs: RealRuns
    prior: Prior
    model: ObservationModel
    settings: SiameseSettings
    seed: int
    workers: Workers
    observed: np.ndarray
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    preprocessor: PicturePreprocessor = field(init=False)
    network: SiameseNetwork | None = field(init=False, default=None)
    _first: np.ndarray | None = field(init=False, default=None)

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7."""
        if self.network is None:
            self._build(self.workers.once(lambda: self.model.fit_preprocessor(self.runs, self.settings)))
            rng = generator(self.seed, Purpose.SIAMESE, 0)
            self._learn(self.prior.latin_hypercube(self.settings.points, rng), 0, rng)
        if particles is not None:
            rng = generator(self.seed, Purpose.SIAMESE, stage)
            self._learn(rng.permutation(np.unique(particles, axis=0))[: self.settings.retraining_points], stage, rng)

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps 3 and 4: log rho(delta eta(theta), delta Z)."""
        scores = self.compare(self.encode(theta, rng), self._target)
        return scores + self.prior.log_cut(theta).astype(scores.dtype)

    @torch.no_grad()
    def encode(self, theta: np.ndarray, rng: np.random.Generator) -> Tensor:
        """lambda of one emulated field for each row; NaN if that is not finite."""
        assert self.network is not None
        with self.stopwatch.timing("emulating"):
            values = self.source.sample(theta, rng)
        with self.stopwatch.timing("scoring"):
            return self.network.encode(self._images(values, rng)) + 0 * values.flatten(1).sum(dim=1, keepdim=True)

    @torch.no_grad()
    def encode_observed(self, observed: np.ndarray) -> Tensor:
        assert self.network is not None
        return self.network.encode(self._images(torch.as_tensor(observed[None], device=self.source.device), None))

    @torch.no_grad()
    def compare(self, encoded: Tensor, target: Tensor) -> np.ndarray:
        assert self.network is not None
        return functional.logsigmoid(self.network.logit(encoded, target)).cpu().numpy()

    def fixed(self) -> Arrays:
        return nest("preprocessor", self.preprocessor.arrays)

    def save(self) -> Arrays:
        """Each retraining makes its own new pairs, so only the first are kept."""
        assert self.network is not None and self._first is not None
        return nest("network", weights_of(self.network)) | {"first/images": self._first}

    def restore(self, fixed: Arrays, saved: Arrays) -> None:
        self._build(unnest("preprocessor", fixed))
        self._load(unnest("network", saved))
        self._first = saved["first/images"]

    def _build(self, fitted: Arrays) -> None:
        self.preprocessor = self.model.preprocessor(fitted, self.source.device)
        with seeded_initialisation(generator(self.seed, Purpose.SIAMESE)):
            network = SiameseNetwork(self.settings)
        self.network = network.to(self.source.device)

    def _load(self, weights: Arrays) -> None:
        assert self.network is not None
        load_weights(self.network, weights)
        self._target = self.encode_observed(self.observed)

    def _images(self, values: Tensor, rng: np.random.Generator | None) -> Tensor:
        return self.preprocessor.image(self.preprocessor.prepare(values, torch_generator(rng) if rng else None))

    def _learn(self, theta: np.ndarray, stage: int, rng: np.random.Generator) -> None:
        if (images := self._emulate(theta, stage)) is None:
            return
        # The first set stays, so that the network remains right far from the particles.
        if self._first is None:
            sets, steps, self._first = [images], self.settings.steps, images
        else:
            sets, steps = [self._first, images], self.settings.retraining_steps

        def trained() -> Arrays:
            assert self.network is not None
            train_siamese(self.network, sets, steps, self.settings, rng)
            return weights_of(self.network)

        with self.stopwatch.timing("retraining"):
            self._load(self.workers.once(trained))

    def _emulate(self, theta: np.ndarray, stage: int) -> np.ndarray | None:
        """K images at each point, (point, draw, channel, y, x)."""
        pieces, count = in_pieces(theta, RUNS_AT_ONCE), self.settings.draws

        def emulate(piece: int) -> Arrays:
            rng = generator(self.seed, Purpose.PAIRS, stage, piece)
            with self.stopwatch.timing("emulating"):
                values = self.source.sample(pieces[piece], rng, count)
            with self.stopwatch.timing("scoring"):
                images = self._images(values, rng).half().unflatten(0, (-1, count))
            return {"images": images[values.reshape(len(images), -1).sum(dim=1).isfinite()].cpu().numpy()}

        if (images := self.workers.rows(emulate, len(pieces)).get("images")) is None:
            return None
        if len(images) < len(theta):
            log(f"{len(theta) - len(images)} of {len(theta)} points gave fields that are not finite, and make no pairs")
        if stage == 0 and len(images) < _FEWEST_POINTS:
            raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
        return images if len(images) >= _FEWEST_POINTS else None
