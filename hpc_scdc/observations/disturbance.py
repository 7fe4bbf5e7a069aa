"""Make a run look like a real observation: noise that is stated, and a local bias that is not."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.noise.fields import ObservationError, in_cells
from hpc_scdc.study.method import ValidationSettings
from hpc_scdc.study.observation import DEFAULT_SHARE
from hpc_scdc.tensors import torch_generator

# The default bias: on West Antarctica, a bump of some 300 m that is 300 km wide.
_BIAS_SHARE, _BIAS_WIDTH = 0.2, 0.085


@dataclass(frozen=True)
class MapDisturbance:
    stated: MapObservationModel
    bias: float
    """The bump's peak, in the field's units. Its sign is random."""
    widths: tuple[float, float]
    """Its full width at half height along y and x, in cells."""

    @classmethod
    def of(
        cls,
        observed_as: MapObservationModel,
        margin: int,
        settings: ValidationSettings,
        some_runs: np.ndarray,
    ) -> Self:
        """An observation without any error gets the default share, and this `margin`, as real ones have."""
        error, bias = observed_as.error, settings.bias
        if settings.noise is not None:
            error = replace(error, sd=settings.noise, share=0)
        elif error.exact and not observed_as.model_error:
            error = replace(error, share=DEFAULT_SHARE, margin=0 if error.signed else margin)
        if bias is None:
            sizes = np.abs(some_runs)
            bias = _BIAS_SHARE * float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0
        widths = in_cells(settings.bias_width, _BIAS_WIDTH, observed_as.quantity)
        return cls(replace(observed_as, error=error), bias, widths)

    def apply(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A map (y, x), disturbed where it has ice and known where the real observation is."""
        if len(ice := np.argwhere(np.abs(values) > 0)):
            offsets = (np.moveaxis(np.indices(values.shape), 0, -1) - rng.choice(ice)) / self.widths
            bump = rng.choice([-1, 1]) * self.bias * 0.5 ** (4 * np.square(offsets).sum(axis=-1))
            error, noise = self.stated.error, torch_generator(rng)
            own = ObservationError(self.stated.model_error, lengths=error.lengths, signed=error.signed)
            noisy = own.added_to(error.added_to(torch.from_numpy(values)[None], noise), noise)[0].numpy()
            values = np.maximum(noisy + bump * (values != 0), -np.inf if self.stated.error.signed else 0).astype(
                np.float32
            )
        return np.where(self.stated.weights > 0, values, np.nan)

    def notes(self) -> dict[str, Any]:
        error = self.stated.error
        return {
            "noise_sd": float(np.mean(error.sd)),
            "noise_share": error.share,
            "correlation_cells": error.lengths,
            "margin_cells": error.margin,
            "bias": self.bias,
            "bias_width_cells": self.widths,
        }
