"""Training of the denoiser with DistributedDataParallel.

A sample's run, noise and dropout follow from the seed, the step and its place in the global batch. So the
update is the same at any world size, and the step number is all the random state that there is to save.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from hpc_scdc.arrays import Arrays, in_pieces, nest, unnest
from hpc_scdc.decisions import decided
from hpc_scdc.emulators.diffusion.denoiser import Denoiser, to_state
from hpc_scdc.emulators.diffusion.losses import published_loss, robust_loss
from hpc_scdc.emulators.diffusion.process import add_noise, noise_level
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.warm_start import WarmStart
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.world import World
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.stats.folds import spanning_sample
from hpc_scdc.stats.networks import Descent, NotFinite, warm_cosine
from hpc_scdc.study.method import TrainingSettings
from hpc_scdc.tensors import load_weights, mixed_precision, torch_generator, weights_of

_REVIEWS = 10  # Of the validation loss; more would cost as much as the updates.
_PATIENCE = 3  # Reviews without progress, as one or two may be noise.
_PROGRESS = 0.998  # A smaller fall is no progress.
_MOST_REVIEWED_RUNS = 96  # So that a review's cost stops growing with the ensemble.
_WARM_UP = 0.03  # Of the steps, while Adam's moments settle.


class Trainer:
    """Trains `model.denoiser`, which holds the moving average. `inputs` are (run, input) for all runs."""

    def __init__(
        self,
        model: MapEmulator,
        inputs: np.ndarray,
        settings: TrainingSettings,
        seed: int,
        world: World,
        warm: WarmStart | None = None,
    ) -> None:
        self.model, self.settings, self.seed, self.world = model, settings, seed, world
        self.steps = warm.steps(warm.denoiser_steps) if warm else settings.steps
        if warm:
            load_weights(model.denoiser, warm.denoiser)
        model.precision = settings.precision
        self.inputs = model.tensor(inputs)
        self.network = copy.deepcopy(model.denoiser).requires_grad_()
        if not model.settings.attention:  # Nothing reads the tokens, and the ranks would wait for their gradients.
            for tokens in (self.network.unet.conditioner.value, self.network.unet.conditioner.identity):
                tokens.requires_grad_(False)
        self.shared = DistributedDataParallel(self.network, gradient_as_bucket_view=True) if world.size > 1 else None
        self.descent = Descent(
            self.network.parameters(), settings.weight_decay, clip=True, averages=model.denoiser.parameters()
        )
        self.step = 0
        self.history: list[dict[str, Any]] = []
        self._best = weights_of(model.denoiser)
        self._losses: list[float] = []

    def remaining_batches(self, train: np.ndarray) -> Iterator[np.ndarray]:
        """This rank's runs for each step still to come. Every epoch is a fresh shuffle."""
        epoch, order = -1, train
        for step in range(self.step, self.steps):
            runs = []
            for place in self._places():
                wanted, position = divmod(step * self.settings.batch + place, len(train))
                if wanted != epoch:
                    epoch, order = wanted, generator(self.seed, Purpose.EPOCH, wanted).permutation(train)
                runs.append(order[position])
            yield np.array(runs)

    def update(self, runs: np.ndarray, fields: np.ndarray) -> None:
        """One step, from this rank's share of the batch."""
        settings, places = self.settings, self._places()
        pieces = in_pieces(np.arange(len(runs)), settings.micro_batch)
        total = torch.zeros((), device=self.model.device)
        for piece in pieces:
            rngs = [generator(self.seed, Purpose.TRAINING_SAMPLE, self.step, places[i]) for i in piece]
            with self.shared.no_sync() if self.shared and piece is not pieces[-1] else nullcontext():
                losses = self._sample_losses(self.shared or self.network, runs[piece], fields[piece], rngs)
                # DistributedDataParallel averages over ranks, whose shares may differ in size.
                loss = losses.sum() * self.world.size / settings.batch
                loss.backward()
            total += losses.detach().sum()
        try:
            self.descent.step(self._learning_rate(), min(settings.averaging, (self.step + 1) / (self.step + 10)))
        except NotFinite:
            raise ScdcError(f"the loss is not finite at step {self.step}. Lower training.learning_rate.") from None
        self.step += 1
        self._losses.append(float(total) / len(runs))

    def review_due(self) -> bool:
        reviewed = bool(self.history) and self.history[-1]["step"] == self.step
        every = math.ceil(self.settings.steps / _REVIEWS)
        return not reviewed and (self.step % every == 0 or self.step == self.steps)

    @torch.no_grad()
    def review(self, validation: np.ndarray, stream: RunStream) -> None:
        """Note the averaged weights' loss on the validation runs, and keep them if it is the least yet."""
        rng = generator(self.seed, Purpose.HELD_OUT_LOSS)
        some = spanning_sample(self.inputs[validation].cpu().numpy(), _MOST_REVIEWED_RUNS, rng)
        pieces = in_pieces(validation[some], min(8, self.settings.micro_batch))

        def score(piece: int) -> Arrays:
            runs, fields = next(stream.batches([pieces[piece]]))
            rngs = [generator(self.seed, Purpose.HELD_OUT_LOSS, run) for run in runs]
            return {"losses": self._sample_losses(self.model.denoiser, runs, fields, rngs).cpu().numpy()}

        losses = self.world.joined(len(pieces), score)
        held_out = self.world.decide(lambda: float(losses["losses"].mean()) if pieces else None)
        if held_out is not None and not math.isfinite(held_out):
            raise ScdcError(f"the validation loss is not finite at step {self.step}. Lower training.learning_rate.")
        if self.settings.keep == "last" or all(held_out is None or held_out < e["validation"] for e in self.history):
            self._best = weights_of(self.model.denoiser)
        training = float(np.mean(self._losses)) if self._losses else None
        self.history.append({"step": self.step, "training": training, "validation": held_out})
        self._losses = []

    def stalled(self) -> bool:
        """Whether several reviews in a row have found nothing better, so that more steps would be wasted."""
        losses = [entry["validation"] for entry in self.history]
        if self.settings.keep == "last" or len(losses) <= _PATIENCE or losses[0] is None:
            return False
        return min(losses[-_PATIENCE:]) > _PROGRESS * min(losses[:-_PATIENCE])

    def finish(self) -> None:
        load_weights(self.model.denoiser, self._best)
        if reviews := [
            each for each in self.history if self.settings.keep == "best" and each["validation"] is not None
        ]:
            best = min(reviews, key=lambda each: each["validation"])
            change = f"from {reviews[0]['validation']:.4g} to {best['validation']:.4g}"
            decided("U-Net", f"the weights of step {best['step']} of {self.step}", f"the validation loss went {change}")
        # It must not outlive the process group. As the last owner it would join gloo's threads while holding
        # the GIL, which one of them may need to free its last message: a deadlock.
        self.shared = None

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays = nest("network", weights_of(self.network)) | nest("average", weights_of(self.model.denoiser))
        arrays |= nest("optimiser", self.descent.optimiser.save())
        return arrays | nest("best", self._best), {"step": self.step, "history": self.history, "losses": self._losses}

    def restore(self, arrays: Arrays, notes: dict[str, Any]) -> None:
        load_weights(self.network, unnest("network", arrays))
        load_weights(self.model.denoiser, unnest("average", arrays))
        self._best = unnest("best", arrays)
        self.step, self.history, self._losses = notes["step"], notes["history"], notes["losses"]
        self.descent.optimiser.restore(unnest("optimiser", arrays))

    def _places(self) -> range:
        return range(self.world.rank, self.settings.batch, self.world.size)

    def _learning_rate(self) -> float:
        if self.settings.schedule == "constant":
            return self.settings.learning_rate
        return self.settings.learning_rate * warm_cosine(self.step, self.steps, _WARM_UP)

    def _sample_losses(
        self,
        network: Denoiser | DistributedDataParallel,
        runs: np.ndarray,
        fields: np.ndarray,
        rngs: list[np.random.Generator],
    ) -> Tensor:
        model, device = self.model, self.model.device
        clean = model.scaling.encode(model.tiling.cut(torch.from_numpy(fields).to(device)))
        theta = self.inputs[runs]
        first_guess = model.first_guess(theta, runs)
        t = torch.tensor([noise_level(rng.random(), self.settings.pure_noise) for rng in rngs], device=device)
        generators = [torch_generator(rng, device) for rng in rngs]
        noise = torch.stack([torch.randn(clean.shape[1:], generator=g, device=device) for g in generators])
        state = add_noise(to_state(clean, first_guess).nan_to_num(), noise, t)
        with mixed_precision(self.settings.precision, device, model.settings.channels):
            predicted = network(state, theta, t, first_guess, () if network is model.denoiser else generators)
        if self.settings.loss == "published":
            return published_loss(predicted, clean)
        return robust_loss(predicted, clean, clean.new_ones(2) if first_guess is None else first_guess.unit)
