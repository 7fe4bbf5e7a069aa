"""rho of equation 6: emulate, weight, encode, and compare with the observation."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from torch.nn import functional

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, in_pieces
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.progress import log
from hpc_scdc.quantities.quantity import ObservationModel, PicturePreprocessor
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.published.network import SiameseNetwork
from hpc_scdc.similarity.published.pairs import train_siamese
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import load_weights, seeded_initialisation, torch_generator, weights_of

_FEWEST_POINTS = 4  # Two to learn from, and two to stop by.


@dataclass
class PublishedSimilarity:
    """Implements the sampler's `Similarity`. Every rank has one; only the leader's holds the pairs."""

    source: Source
    runs: RealRuns
    prior: Prior
    model: ObservationModel
    settings: SiameseSettings
    seed: int
    world: World
    observed: np.ndarray
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    preprocessor: PicturePreprocessor = field(init=False)
    network: SiameseNetwork | None = field(init=False, default=None)
    _first: np.ndarray | None = field(init=False, default=None)

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7: the ranks emulate the pairs, and the leader trains and hands out the weights."""
        if self.network is None:
            errors = torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 0))
            fitted = self.model.fit_preprocessor(self.runs, self.settings, errors) if self.world.leads else None
            self._build(self.world.broadcast(fitted))
            rng = generator(self.seed, Purpose.SIAMESE, 0)
            quantiles = qmc.LatinHypercube(len(self.prior.space), rng=rng).random(self.settings.points)
            self._learn(self.prior.from_quantiles(quantiles), 0, rng)
        if particles is not None:
            rng = generator(self.seed, Purpose.SIAMESE, stage)
            self._learn(rng.permutation(np.unique(particles, axis=0))[: self.settings.retraining_points], stage, rng)

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Steps 3 and 4: log rho(delta eta(theta), delta Z)."""
        return self.compare(self.encode(theta, rng), self._target)

    @torch.no_grad()
    def encode(self, theta: np.ndarray, rng: np.random.Generator) -> Tensor:
        """lambda of one emulated field for each row; NaN if that is not finite."""
        assert self.network is not None
        with self.stopwatch.timing("emulating"):
            values = self.source.draw(theta, rng)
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
        self._first = saved["first/images"] if self.world.leads else None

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
        assert self.network is not None
        if (images := self._emulate(theta, stage)) is not None:
            # The first set stays, so that the network remains right far from the particles.
            if self._first is None:
                sets, steps, self._first = [images], self.settings.steps, images
            else:
                sets, steps = [self._first, images], self.settings.retraining_steps
            with self.stopwatch.timing("retraining"), idle_cores(self.world):
                train_siamese(self.network, sets, steps, self.settings, rng)
        self._load(self.world.broadcast(weights_of(self.network)))

    def _emulate(self, theta: np.ndarray, stage: int) -> np.ndarray | None:
        """On the leader: K images at each point, (point, draw, channel, y, x)."""
        pieces, count = in_pieces(theta, RUNS_AT_ONCE), self.settings.draws

        def emulate(piece: int) -> Arrays:
            rng = generator(self.seed, Purpose.PAIRS, stage, piece)
            with self.stopwatch.timing("emulating"):
                values = self.source.draw(pieces[piece], rng, count)
            with self.stopwatch.timing("scoring"):
                images = self._images(values, rng).half().unflatten(0, (-1, count))
            return {"images": images[values.reshape(len(images), -1).sum(dim=1).isfinite()].cpu().numpy()}

        if (images := self.world.joined(len(pieces), emulate).get("images")) is None:
            return None
        if len(images) < len(theta):
            log(f"{len(theta) - len(images)} of {len(theta)} points gave fields that are not finite, and make no pairs")
        if stage == 0 and len(images) < _FEWEST_POINTS:
            raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
        return images if len(images) >= _FEWEST_POINTS else None
