"""Linear summaries: the amplitudes of the signal's leading patterns, by generalised least squares.

    s(y) = y U - (y V) B

U are the principal axes of the noise-free values, and V those of the errors at right angles to U. B is a ridge
regression of the errors along U on those along V, so it takes out of each amplitude what the rest of y shows of its
error. Where the signal lies in U and the errors are Gaussian, s is sufficient (Heavens, Jimenez and Lahav 2000).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.stats.folds import members_of
from hpc_scdc.stats.pca import principal_axes
from hpc_scdc.stats.ridge import Ridge

_ERROR_AXES = 64  # Errors along further axes are taken to be independent.
_ERROR_FLOOR = 0.1  # No value's error counts as less than this share of the typical one: a sample misses rare ones.
_LEAST_SIGNAL = 0.03  # A pattern's variance over its error's. With less it says next to nothing.
_ROUNDING = 1e-5  # Of the values' size: the least error that there can be.


def most_summaries(inputs: int) -> int:
    """One for each input and its square, and a few for their products. A density of more needs too many runs."""
    return 2 * inputs + 4


@dataclass(frozen=True)
class Projections:
    centre: Tensor
    """(value,)."""
    filters: Tensor
    """U - V B, (fold + 1, value, summary): fitted without each fold of the pairs, and last to all."""
    captured: float = 1.0
    """The share of the signal's variance that lies in U."""

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(torch.zeros(size, dtype=torch.float64), torch.eye(size, dtype=torch.float64)[None])

    @classmethod
    def fit(
        cls,
        signal: Tensor,
        errors: Tensor,
        folds: np.ndarray,
        count: int,
        weights: np.ndarray | None = None,
        trust: Tensor | float = 1.0,
    ) -> Self:
        """At most `count`, from noise-free values `signal` (point, value) and their `errors` (point, draw, value).

        The points may have `weights`. A value's error is taken to be larger by 1 / `trust` (value,).
        """
        weights = np.full(len(signal), 1 / len(signal)) if weights is None else weights / weights.sum()
        share, draws = torch.from_numpy(weights).to(signal), errors.shape[1]
        centre, root = share @ signal, share.sqrt()[:, None]
        errors = errors - share @ errors.mean(dim=1)
        sd = (share @ errors.square().mean(dim=1)).sqrt()
        sd = sd.clamp(min=_ERROR_FLOOR * sd.square().mean().sqrt()) + _ROUNDING * signal.square().mean().sqrt() + 1e-30
        anomalies, errors = (signal - centre) * (gain := trust / sd), errors * gain
        signal = anomalies * root
        patterns = principal_axes(signal, count, float((centre * gain).square().sum())).to(signal)
        row_folds, row_weights = folds.repeat(draws), weights.repeat(draws) / draws

        def least_squares(patterns: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
            """The patterns that are not too weak, and their filters."""
            across = ((errors - errors @ patterns @ patterns.T) * root[..., None]).flatten(0, 1)
            axes = principal_axes(across, _ERROR_AXES, draws * float(share @ errors.square().sum(dim=2).mean(dim=1)))
            along, others = (
                (errors.flatten(0, 1) @ each.to(errors)).double().cpu().numpy() for each in (patterns, axes)
            )
            ridge = Ridge.fit(others, along, row_folds, row_weights, standardise=False, device=signal.device)
            filters = patterns - (axes @ axes.new_tensor(ridge.slopes)).to(patterns)
            noise = axes.new_tensor(row_weights @ np.square(along - ridge.held_out(others, row_folds)))
            useful = (signal @ patterns).square().sum(dim=0) > _LEAST_SIGNAL * noise
            return patterns[:, useful], filters[..., useful]

        # A weak pattern is dropped first, since its direction may then show the errors of the others.
        patterns, _ = least_squares(patterns, errors)
        # An error that follows from the amplitudes is a bias, which the head takes out. Only the rest is noise.
        scores = (anomalies @ patterns) / (signal @ patterns).norm(dim=0)
        bias = scores @ ((scores.T * share) @ errors.mean(dim=1))
        patterns, filters = least_squares(patterns, errors - bias[:, None])
        captured = float((signal @ patterns).square().sum() / (signal.square().sum() + 1e-30))
        return cls(centre, filters * gain[:, None], captured)

    def __len__(self) -> int:
        return self.filters.shape[-1]

    def __call__(self, values: Tensor, fold: int | None = None) -> Tensor:
        """(..., summary) of `values` (..., value). With `fold`, by the fit that left it out."""
        return (values - self.centre) @ self.filters[-1 if fold is None else min(fold, len(self.filters) - 1)]

    def held_out(self, values: Tensor, folds: np.ndarray) -> Tensor:
        """The same for `values` (point, ..., value), each by the fit that left its fold out."""
        summaries = values.new_empty(*values.shape[:-1], len(self))
        for rows in members_of(folds):
            summaries[rows] = self(values[rows], folds[rows[0]])
        return summaries
