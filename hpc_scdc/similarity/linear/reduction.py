"""Many values as a few, by a linear map that is fitted to the pairs: for a series, and for all features joined."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import torch
from scipy.optimize import nnls

from hpc_scdc.similarity.linear.filters import FOLDS, fit_filters, most_patterns
from hpc_scdc.storage.arrays import Arrays


@dataclass(frozen=True)
class Reduction:
    arrays: Arrays
    """`filters` (fold + 1, value, feature); empty if the values are kept as they are."""

    @classmethod
    def fit(cls, values: np.ndarray, inputs: np.ndarray, folds: np.ndarray, rng: torch.Generator) -> Self:
        """Matched filters, from real pairs (point, draw, value), at `inputs` (point, input)."""
        # Single precision will do for values that are centred and scaled.
        centre, scale = values[:, 0].mean(axis=0), values[:, 1:].std(axis=(0, 1))
        scale = np.where(scale > 0, scale, np.inf)
        scaled, count = torch.from_numpy((values - centre) / scale).float(), most_patterns(inputs.shape[1])
        errors, trust = scaled[:, 1:] - scaled[:, :1], torch.ones(values.shape[2])
        fitted = fit_filters(scaled[:, 0], errors, inputs, trust, folds, count, rng)
        return cls({"filters": fitted["filters"] / scale[:, None], "centre": centre})

    @classmethod
    def joining(
        cls, features: np.ndarray, estimated: np.ndarray, inputs: np.ndarray, folds: np.ndarray, rng: torch.Generator
    ) -> tuple[Self, np.ndarray]:
        """For several quantities' features, and the input that each new one estimates, or -1.

        A hundred runs cannot give the covariance of many. So the features that have `estimated` (feature,) the same
        input are blended into one, and the others are filtered if they are more than the patterns that they can hold.
        """
        others, columns = estimated < 0, np.unique(estimated[estimated >= 0])
        centre, blends = features[:, 0].mean(axis=0), np.zeros((FOLDS + 1, len(estimated), len(columns)))
        for fold, (place, column) in product(range(FOLDS + 1), enumerate(columns)):
            seen, own = folds % FOLDS != fold, estimated == column
            design = features[seen][:, 1:, own].reshape(-1, own.sum())
            truth = inputs[seen, column].repeat(features.shape[1] - 1)
            blends[fold, own, place] = nnls(design - design.mean(axis=0), truth - truth.mean(), maxiter=1000)[0]
        useful = blends.any(axis=1).all(axis=0)
        kept = np.tile(np.eye(len(estimated))[:, others], (FOLDS + 1, 1, 1))
        if others.sum() > most_patterns(inputs.shape[1]):
            kept = kept @ cls.fit(features[..., others], inputs, folds, rng).arrays["filters"]
        joined = cls({"filters": np.concatenate([blends[..., useful], kept], axis=-1), "centre": centre})
        return joined, np.pad(columns[useful], (0, kept.shape[-1]), constant_values=-1)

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
