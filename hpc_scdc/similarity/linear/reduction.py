"""Many values as a few: matched filters, fitted to the pairs themselves. They serve series, and all features joined."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from hpc_scdc.similarity.linear.filters import FOLDS, fit_filters, most_patterns
from hpc_scdc.storage.arrays import Arrays


@dataclass(frozen=True)
class Reduction:
    arrays: Arrays
    """`filters` (fold + 1, value, feature); empty if the values are kept as they are."""

    @classmethod
    def fit(cls, values: np.ndarray, inputs: np.ndarray, folds: np.ndarray, rng: torch.Generator) -> Self:
        """From real pairs (point, draw, value), at `inputs` (point, input)."""
        # Single precision will do for values that are centred and scaled.
        centre, scale = values[:, 0].mean(axis=0), values[:, 1:].std(axis=(0, 1))
        scale = np.where(scale > 0, scale, np.inf)
        scaled, count = torch.from_numpy((values - centre) / scale).float(), most_patterns(inputs.shape[1])
        errors, trust = scaled[:, 1:] - scaled[:, :1], torch.ones(values.shape[2])
        fitted = fit_filters(scaled[:, 0], errors, inputs, trust, folds, count, rng)
        return cls({"filters": fitted["filters"] / scale[:, None], "centre": centre})

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.arrays["centre"]) @ self.arrays["filters"][-1] if self.arrays else values

    def held_out(self, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """(point, draw, feature), each by the filters that left the point's fold out."""
        if not self.arrays:
            return values
        reduced = np.empty((*values.shape[:2], self.arrays["filters"].shape[-1]))
        for fold, filters in enumerate(self.arrays["filters"][:FOLDS]):
            reduced[folds % FOLDS == fold] = (values[folds % FOLDS == fold] - self.arrays["centre"]) @ filters
        return reduced
