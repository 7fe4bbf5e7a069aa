"""The emulator as mathematics: parameters in the unit cube go in, and fields eta(theta) come out."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.diffusion.denoiser import Denoiser, FirstGuess, to_state
from hpc_scdc.emulators.diffusion.process import STEPS, ddim
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank.path import LowRankPath, decode
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.map.ice_bit import Scaling
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.study.method import EmulatorSettings
from hpc_scdc.tensors import load_weights, mixed_precision, seeded_initialisation, torch_generator, weights_of


class Model:
    """The emulator of one map: a `Source`, and a `Part` of the joint emulator."""

    is_simulator = False
    precision = "auto"
    """It draws in the precision that it was trained in."""

    def __init__(
        self,
        tiling: Tiling,
        parameters: int,
        settings: EmulatorSettings,
        scaling: Scaling,
        path: LowRankPath | None,
        device: torch.device,
        seed: int = 0,
        space: ParameterSpace | None = None,
    ) -> None:
        """`parameters` counts the networks' inputs. Only choices need a `space`, to make those from theta."""
        self.space = space if space and space.has_choices else None
        self.tiling, self.parameters, self.settings, self.scaling = tiling, parameters, settings, scaling
        self.device = device
        self.path = path
        with seeded_initialisation(generator(seed, Purpose.INITIAL_WEIGHTS)):
            self.denoiser = Denoiser(tiling, parameters, settings).requires_grad_(False).to(device)
        self.recipe: Arrays = {}
        """For a model of a thinned grid, until every cell has its patterns."""
        self.spread = (1.0, 1.0) if settings.spread else None
        """How much of the low-rank path's own errors a draw gets, in its value and in its margin."""

    def inputs(self, theta: np.ndarray) -> Tensor:
        """(row, input): what the networks and the Gaussian processes are given for `theta` (row, parameter)."""
        inputs = self.space.inputs(theta) if self.space else theta
        return torch.as_tensor(inputs, dtype=torch.float32, device=self.device)

    def first_guess(self, inputs: Tensor, runs: np.ndarray | None = None) -> FirstGuess | None:
        """`runs`, if given, are the ensemble's runs at `inputs`: each is then guessed as if it were unseen."""
        return self.path.first_guess(self.path.coefficients(inputs, runs)) if self.path else None

    @torch.no_grad()
    def draw(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Tensor:
        """Fields (row * repeats, y, x) in physical units, for `theta` (row, parameter); a row's are adjacent."""
        clean, errors = self.draw_parts(theta, rng, repeats, runs)
        return self.combine(clean, errors, self.spread)

    def reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        """One field a row, without the spread; and without a single pass of the U-Net, which sharpens no posterior."""
        return self.combine(self.clean_reference(theta, rng, runs), None, None)

    @torch.no_grad()
    def clean_reference(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None) -> Tensor:
        """The same as Y* (row, 2, *tiled)."""
        rows = self.inputs(theta)
        if self.path and self.settings.sampling_steps == 1:
            return decode(self.path.guess, self.path.coefficients(rows, runs), self.path.mean[None])
        return self._sample(rows, self.first_guess(rows, runs), rng)

    @property
    def missed_runs(self) -> np.ndarray:
        return self.path.runs[self.path.missed_runs].cpu().numpy() if self.path else np.arange(0)

    @torch.no_grad()
    def distances(self, theta: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
        if not self.path:
            return np.empty((len(theta), 0))
        known = self.path.missed_latents
        guessed = self.path.coefficients(self.inputs(theta), runs)[:, -known.shape[1] :]
        return (torch.cdist(guessed, known).square() / (known.var(dim=0).sum() + 1e-30)).cpu().numpy()

    @torch.no_grad()
    def mixed(
        self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None, mixtures: np.ndarray
    ) -> Tensor:
        return self.combine(*self.draw_parts(theta, rng, mixtures.shape[1], runs, mixtures), self.spread)

    @torch.no_grad()
    def draw_parts(
        self,
        theta: np.ndarray,
        rng: np.random.Generator,
        repeats: int,
        runs: np.ndarray | None = None,
        mixtures: np.ndarray | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """What `draw` adds up: the diffusion's Y* (pass, 2, *tiled), and the errors' coefficients for each draw."""
        rows = self.inputs(theta)
        coefficients = self.path.coefficients(rows, runs) if self.path else None
        # A single step from a guess does not look at its noise, so one pass serves every repeat.
        passes = 1 if self.path and self.settings.sampling_steps == 1 else repeats
        first_guess = None
        if self.path and coefficients is not None:
            first_guess = self.path.first_guess(coefficients.repeat_interleave(passes, 0))
        clean = self._sample(rows.repeat_interleave(passes, 0), first_guess, rng)
        if not (self.path and self.spread and coefficients is not None):
            return clean.repeat_interleave(repeats // passes, 0), None
        if mixtures is not None:
            return clean, (torch.from_numpy(mixtures).to(self.path.misses) @ self.path.misses).flatten(0, 1)
        return clean, self.path.errors(coefficients, repeats, rng, runs).flatten(0, 1)

    def combine(self, clean: Tensor, errors: Tensor | None, spread: tuple[float, float] | None) -> Tensor:
        """Physical fields (draw, y, x). Without `errors` there is one for each pass."""
        if self.path and errors is not None and spread:
            clean = decode(self.path.error, errors, clean, spread)
        return self.tiling.join(self.scaling.decode(clean))

    def save(self) -> tuple[Arrays, dict[str, Any]]:
        arrays = nest("denoiser", weights_of(self.denoiser)) | nest("path", self.path.arrays() if self.path else {})
        arrays |= nest("recipe", self.recipe) | {"patches": self.tiling.kept}
        notes = {
            "shape": self.tiling.shape,
            "patch": self.tiling.patch,
            "parameters": self.parameters,
            "spread": self.spread,
            **({"precision": self.precision} if self.precision != "auto" else {}),
            **({"space": self.space.to_json()} if self.space else {}),
        }
        return arrays, notes | {
            "settings": self.settings.model_dump(mode="json", exclude_none=True),
            "scaling": self.scaling.notes(),
        }

    @classmethod
    def restore(cls, arrays: Arrays, notes: dict[str, Any], device: torch.device) -> Self:
        settings = EmulatorSettings.model_validate(notes["settings"])
        path = LowRankPath.from_arrays(unnest("path", arrays), device) if settings.components else None
        tiling = Tiling(tuple(notes["shape"]), notes["patch"], arrays["patches"])
        space = ParameterSpace.from_json(notes.get("space", ()))
        model = cls(tiling, notes["parameters"], settings, Scaling(**notes["scaling"]), path, device, space=space)
        load_weights(model.denoiser, unnest("denoiser", arrays))
        model.spread = notes["spread"] and tuple(notes["spread"])
        model.precision, model.recipe = notes.get("precision", "auto"), unnest("recipe", arrays)
        return model

    def _sample(self, theta: Tensor, first_guess: FirstGuess | None, rng: np.random.Generator) -> Tensor:
        steps, shape = self.settings.sampling_steps, (len(theta), 2, *self.tiling.tiled)

        def denoise(state: Tensor | None, t: int) -> Tensor:
            with mixed_precision(self.precision, self.device, self.settings.channels):
                return self.denoiser(state, theta, torch.full((len(theta),), t, device=self.device), first_guess)

        if first_guess and steps == 1:
            return denoise(None, STEPS)
        noise = torch.randn(shape, generator=torch_generator(rng, self.device), device=self.device)
        return ddim(denoise, lambda clean: to_state(clean, first_guess), noise, steps)
