"""The similarity of SC-DS: emulate, preprocess, encode, and compare with the observation."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from torch.nn import functional

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log
from hpc_scdc.quantities.quantity import ObservationModel
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.network import Encoding, SiameseNetwork
from hpc_scdc.similarity.pairs import PairedFields, set_gate, train_siamese
from hpc_scdc.similarity.run_features import RunFeatureFit, RunFeatures
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import load_weights, seeded_initialisation, torch_generator, weights_of

_POINTS_AT_ONCE = 16
_FEWEST_POINTS = 4


class SiameseSimilarity:
    """Implements the sampler's `Similarity`. Every rank has one; only the leader's holds the pairs."""

    def __init__(
        self,
        source: Source,
        runs: RealRuns,
        model: ObservationModel,
        settings: SiameseSettings,
        seed: int,
        world: World,
        observed: np.ndarray | None = None,
    ) -> None:
        self.source, self.runs, self.model, self.observed = source, runs, model, observed
        self.settings, self.seed, self.world = settings, seed, world
        self.stopwatch = Stopwatch()
        self.features: RunFeatures
        self.network: SiameseNetwork
        self._first: PairedFields | None = None
        self._target: Encoding | None = None

    def train(self, stage: int, particles: np.ndarray | None) -> None:
        """Steps 1 and 7: the ranks emulate the pairs, and the leader trains and hands out the weights."""
        rng = generator(self.seed, Purpose.SIAMESE, stage)
        if particles is None:
            self.features = RunFeatureFit(
                self.source, self.runs, self.model, self.settings, self.seed, self.world, self.stopwatch
            ).run()
            self._build()
            theta = qmc.LatinHypercube(self.runs.theta.shape[1], rng=rng).random(self.settings.points)
        else:
            theta = np.unique(particles, axis=0)
            theta = rng.permutation(theta)[: self.settings.retraining_points]
        draws = self._emulate_pairs(theta, stage)
        if draws is not None:
            with self.stopwatch.timing("retraining"), idle_cores(self.world):
                self._learn(draws, rng)
        load_weights(self.network, self.world.broadcast(weights_of(self.network)))
        self._target = None

    def score(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Steps 3 and 4: log rho(delta eta(theta), delta Z), and the features less the observation's."""
        with self.stopwatch.timing("emulating"):
            fields = self.source.draw(theta, rng)
        with self.stopwatch.timing("scoring"):
            if self._target is None:
                assert self.observed is not None
                self._target = self.encode_observed(self.observed[None])
            return self.compare(self.encode_emulated(fields, theta, rng), self._target)

    @torch.no_grad()
    def compare(self, proposals: Encoding, target: Encoding) -> tuple[np.ndarray, np.ndarray]:
        log_similarity = functional.logsigmoid(self.network.logit(proposals.embedding, target.embedding))
        return log_similarity.cpu().numpy(), (proposals.features - target.features).cpu().numpy()

    @torch.no_grad()
    def encode_emulated(self, fields: Tensor, theta: np.ndarray, rng: np.random.Generator) -> Encoding:
        encoding = self.network.encode(*self._inputs(fields, theta, rng))
        # Whatever the network made of a field that is not finite, the sampler must see it as such.
        return replace(encoding, features=encoding.features + 0 * fields.sum(dim=(1, 2))[:, None])

    @torch.no_grad()
    def encode_observed(self, observations: np.ndarray) -> Encoding:
        """Observations (field, y, x) hold their error already, and need no bridge."""
        maps = self.features.preprocessor.prepare(torch.as_tensor(observations, device=self.source.device))
        return self.network.encode(self.features.preprocessor.image(maps), self.features.linear_outputs(maps))

    def save(self) -> Arrays:
        """What changes from stage to stage. Each retraining makes its own new pairs, so only the first are kept."""
        return nest("network", weights_of(self.network)) | nest("first", vars(self._first) if self._first else {})

    def restore(self, features: Arrays, saved: Arrays) -> None:
        self.features = RunFeatures.from_arrays(features, self.model, self.source.device)
        self._build()
        load_weights(self.network, unnest("network", saved))
        self._first = PairedFields(**unnest("first", saved)) if self.world.leads else None

    def _build(self) -> None:
        sizes = (self.features.outputs, self.runs.theta.shape[1])
        with seeded_initialisation(generator(self.seed, Purpose.SIAMESE)):
            self.network = SiameseNetwork(*sizes, self.settings).to(self.source.device)

    def _inputs(self, fields: Tensor, theta: np.ndarray, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        maps = self.features.preprocessor.prepare(fields, torch_generator(rng))
        linear = self.features.linear_outputs(maps)
        if self.features.bridge:
            linear = torch.from_numpy(self.features.bridge.cross(linear.cpu().numpy(), theta, rng)).to(maps)
        return self.features.preprocessor.image(maps), linear

    def _emulate_pairs(self, theta: np.ndarray, stage: int) -> PairedFields | None:
        count = self.settings.draws

        def emulate(piece: int) -> Arrays:
            rng = generator(self.seed, Purpose.PAIRS, stage, piece)
            points = theta[piece * _POINTS_AT_ONCE : (piece + 1) * _POINTS_AT_ONCE]
            with self.stopwatch.timing("emulating"):
                fields = self.source.draw(points, rng, count)
            with self.stopwatch.timing("scoring"):
                images, linear = self._inputs(fields, np.repeat(points, count, axis=0), rng)
            finite = fields.unflatten(0, (-1, count)).sum(dim=(1, 2, 3)).isfinite()
            seen = {"images": images.half(), "linear": linear}
            kept = {name: each.unflatten(0, (len(points), count))[finite].cpu().numpy() for name, each in seen.items()}
            return kept | {"theta": points[finite.cpu().numpy()]}

        gathered = concatenate(self.world.share(math.ceil(len(theta) / _POINTS_AT_ONCE), emulate))
        if not gathered:
            return None
        draws = PairedFields(**gathered)
        if len(draws) < len(theta):
            log(f"{len(theta) - len(draws)} of {len(theta)} points gave fields that are not finite, and make no pairs")
        if stage == 0 and len(draws) < _FEWEST_POINTS:
            raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
        return draws if len(draws) >= _FEWEST_POINTS else None

    def _learn(self, draws: PairedFields, rng: np.random.Generator) -> None:
        real, folds = self.features.real, self.features.real_folds
        # The first set stays, so that the network remains right far from the particles.
        if self._first:
            sets, steps = [self._first, draws], self.settings.retraining_steps
        else:
            sets, steps, self._first = [draws], self.settings.steps, draws
            if real:
                self.network.start_from(torch.as_tensor(draws.linear, device=self.source.device))
        if real and folds is not None:
            # Half of the real runs make pairs, and the other half judge the parameter head.
            sets.insert(0, real.select(folds % 2 == 0))
        train_siamese(self.network, sets, steps, self.settings, rng)
        if real and folds is not None:
            set_gate(self.network, real.select(folds % 2 == 1))
