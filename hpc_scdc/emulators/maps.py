"""The emulator of a map: a conditional diffusion model (the paper's section 3), round a low-rank first guess.

    Y* = g_phi(noise, x, guess(x)) + sum_i w_i r_i        eta = value(Y*) where its ice bit is not negative, or else 0

Without the low-rank model there is no guess and no residual r, which is the emulator as published.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays, as_arrays, from_arrays, nest, unnest
from hpc_scdc.emulators.diffusion.denoiser import Denoiser, FirstGuess, to_state
from hpc_scdc.emulators.diffusion.process import STEPS, ddim
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank.model import LowRankModel, decode
from hpc_scdc.quantities.map.ice_bit import Scaling
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study.method import EmulatorSettings
from hpc_scdc.tensors import load_weights, mixed_precision, seeded_initialisation, torch_generator, uploaded, weights_of


@dataclass(eq=False)
class MapEmulator:
    """A `QuantityEmulator`. `map_fitting.py` fits all but its U-Net, which `diffusion/training.py` then trains."""

    tiling: Tiling
    width: int
    """Of its inputs."""
    settings: EmulatorSettings
    scaling: Scaling
    low_rank: LowRankModel | None
    device: torch.device
    seed: int = 0
    precision: str = "auto"
    """It draws in the precision that it was trained in."""
    fixed: np.ndarray | None = None
    """The last inputs may be held at these values, such as a scenario's. Its callers then leave them out."""
    denoiser: Denoiser = field(init=False)

    def __post_init__(self) -> None:
        with seeded_initialisation(generator(self.seed, Purpose.INITIAL_WEIGHTS)):
            self.denoiser = Denoiser(self.tiling, self.width, self.settings).requires_grad_(False).to(self.device)

    @property
    def residual_runs(self) -> np.ndarray:
        return self.low_rank.residual_runs if self.low_rank else np.arange(0)

    def predict(self, inputs: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        return self.physical(self.clean_prediction(inputs, rng, runs))

    def sample(
        self, inputs: np.ndarray, weights: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None
    ) -> Tensor:
        clean, residuals = self.clean_sample(inputs, weights, rng, runs)
        if self.low_rank and residuals is not None:
            clean = decode(self.low_rank.residual_patterns, residuals, clean)
        return self.physical(clean)

    def distances(self, inputs: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray | None:
        return self.low_rank.distances(self._whole(inputs), runs) if self.low_rank else None

    @torch.no_grad()
    def clean_prediction(self, inputs: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None) -> Tensor:
        """Y* (row, 2, *tiled). A single step of the U-Net sharpens no posterior, and so is left out."""
        rows = self.tensor(inputs)
        if self.low_rank and self.settings.sampling_steps == 1:
            return self.low_rank.guess(self.low_rank.coefficients(rows, runs))
        return self._diffuse(rows, self.first_guess(rows, runs), rng)

    @torch.no_grad()
    def clean_sample(
        self, inputs: np.ndarray, weights: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None
    ) -> tuple[Tensor, Tensor | None]:
        """What `sample` adds up: the diffusion's Y* (pass, 2, *tiled), and each draw's residual coefficients."""
        model, rows, repeats = self.low_rank, self.tensor(inputs), weights.shape[1]
        # A single step from a guess does not look at its noise, so one pass serves every repeat.
        passes = 1 if model and self.settings.sampling_steps == 1 else repeats
        guess = model.first_guess(model.coefficients(rows, runs).repeat_interleave(passes, 0)) if model else None
        clean = self._diffuse(rows.repeat_interleave(passes, 0), guess, rng)
        if not (model and self.settings.spread):
            return clean.repeat_interleave(repeats // passes, 0), None
        return clean, (uploaded(weights, self.device, torch.float32) @ model.residuals).flatten(0, 1)

    def first_guess(self, inputs: Tensor, runs: np.ndarray | None = None) -> FirstGuess | None:
        return self.low_rank.first_guess(self.low_rank.coefficients(inputs, runs)) if self.low_rank else None

    def tensor(self, inputs: np.ndarray) -> Tensor:
        return uploaded(self._whole(inputs), self.device, torch.float32)

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays = nest("denoiser", weights_of(self.denoiser)) | nest("low_rank", as_arrays(self.low_rank))
        return arrays | {"patches": self.tiling.kept}, {
            "shape": self.tiling.shape,
            "patch": self.tiling.patch,
            "parameters": self.width,
            "precision": self.precision,
            "settings": self.settings.model_dump(mode="json", exclude_none=True),
            "scaling": self.scaling.notes(),
        }

    @classmethod
    def restore(cls, arrays: Arrays, notes: dict[str, Any], device: torch.device, **more: Any) -> Self:
        settings = EmulatorSettings.model_validate(notes["settings"])
        low_rank = from_arrays(LowRankModel, unnest("low_rank", arrays), device) if settings.components else None
        tiling, scaling = Tiling(tuple(notes["shape"]), notes["patch"], arrays["patches"]), Scaling(**notes["scaling"])
        given = tiling, notes["parameters"], settings, scaling, low_rank, device, 0, notes.get("precision", "auto")
        model = cls(*given, **more)
        load_weights(model.denoiser, unnest("denoiser", arrays))
        return model

    def physical(self, clean: Tensor) -> Tensor:
        return self.tiling.join(self.scaling.decode(clean))

    def _whole(self, inputs: np.ndarray) -> np.ndarray:
        return inputs if self.fixed is None else np.hstack([inputs, np.tile(self.fixed, (len(inputs), 1))])

    def _diffuse(self, inputs: Tensor, first_guess: FirstGuess | None, rng: np.random.Generator) -> Tensor:
        steps, shape = self.settings.sampling_steps, (len(inputs), 2, *self.tiling.tiled)

        def denoise(state: Tensor | None, t: int) -> Tensor:
            with mixed_precision(self.precision, self.device, self.settings.channels):
                return self.denoiser(state, inputs, torch.full((len(inputs),), t, device=self.device), first_guess)

        if first_guess and steps == 1:
            return denoise(None, STEPS)
        noise = torch.randn(shape, generator=torch_generator(rng, self.device), device=self.device)
        return ddim(denoise, lambda clean: to_state(clean, first_guess), noise, steps)
