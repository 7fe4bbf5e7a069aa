"""The series and scalars at some parameters, as the simulator would give them: with the emulator's error.

Given the observations, that is partly known: what an observation has beyond the emulator's guess tells of it.
A ridge regression on the real pairs says how much, each weighted by the inverse variance of the emulator's error there.
The residuals shrink to the size of its held-out ones.
Those cannot take their place: a run that was predicted exactly would get an error, which studentising would magnify.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, nest, unnest
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.quantities.runs import JointSource
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.stats.pca import loadings, principal_scores
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.tensors import torch_generator

_ERROR_PATTERNS = 8  # Regressing these, and not each time by itself, keeps a series smooth.
_FEWEST_PAIRS = 20  # With fewer, the regression could only add noise.
_TRIES_FOR_RANGES = 64  # A draw keeps the first of so many errors that puts it inside every observed range.


@dataclass(frozen=True)
class Predictive:
    source: JointSource
    """Of the quantities to predict."""
    likelihood: SiameseLikelihood | None = None
    slopes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By quantity, (1 + feature, ...): from the observations' gaps to the emulator's error."""
    parts: Mapping[str, SeriesEmulator] = field(default_factory=dict)

    @classmethod
    def given(cls, source: JointSource, likelihood: object) -> Self:
        """Conditioned on what `likelihood` observes, where it is one and the source an emulator."""
        if not (isinstance(likelihood, SiameseLikelihood) and isinstance(source, JointEmulator) and source.parts):
            return cls(source)
        parts = {name: part for name, part in source.parts.items() if isinstance(part, SeriesEmulator)}
        fitted = likelihood.workers.once(lambda: _regressions(parts, likelihood))
        slopes = {}
        for number, (name, part) in enumerate(parts.items()):
            if own := unnest(str(number), fitted):
                parts[name], slopes[name] = part.shrunk(own["shares"]), own["slopes"]
        return cls(replace(source, parts={**source.parts, **parts}), likelihood, slopes, parts)

    def draw(self, theta: np.ndarray, observed: Mapping[str, np.ndarray], rng: np.random.Generator) -> Arrays:
        """One draw for each row of `theta`: (row, ...) by quantity."""
        if (likelihood := self.likelihood) is None:
            return {name: each.cpu().numpy() for name, each in self.source.sample(theta, rng).items()}
        target = likelihood.encode({name: torch.as_tensor(each[None]) for name, each in observed.items()})
        gaps = (target - likelihood.encode(likelihood.source.predict(theta, rng)))[
            :, : target.shape[1] - len(likelihood.half_widths)
        ]
        tries, drawn = _TRIES_FOR_RANGES if len(likelihood.half_widths) else 1, {}
        for name, each in self.source.sample(theta, rng, tries).items():
            drawn[name] = each.unflatten(0, (len(theta), tries)).numpy()
            if name in self.slopes:
                known = self.slopes[name][0] + np.tensordot(gaps, self.slopes[name][1:], 1)
                drawn[name] = self.parts[name].with_errors(drawn[name], known[:, None])
        beyond = np.zeros((len(theta), tries))
        for name, encoder in likelihood.encoders.items():
            if half_width := encoder.model.half_width:
                prepare, values = encoder.preprocessor.prepare, torch.from_numpy(drawn[name]).reshape(-1, 1)
                gap = prepare(encoder.model.measure(values), torch_generator(rng)) - prepare(
                    torch.as_tensor(observed[name][None])
                )
                beyond += (gap.abs().numpy() / half_width - 1).clip(min=0).reshape(beyond.shape)
        return {name: each[np.arange(len(theta)), beyond.argmin(axis=1)] for name, each in drawn.items()}


def _regressions(parts: Mapping[str, SeriesEmulator], likelihood: SiameseLikelihood) -> Arrays:
    real = np.flatnonzero(likelihood.points.runs >= 0)
    real = real[np.argsort(likelihood.points.runs[real])]
    features, runs, folds = likelihood.summaries(real), likelihood.points.runs[real], likelihood.points.folds[real]
    gaps, fitted = (
        (features[:, 1:] - features[:, :1])[..., : features.shape[-1] - len(likelihood.half_widths)],
        Arrays(),
    )
    for number, part in enumerate(parts.values()):
        if (paired := np.isin(runs, part.residual_runs)).sum() < _FEWEST_PAIRS:
            continue
        rows, draws = np.searchsorted(part.residual_runs, runs[paired]), gaps.shape[1]
        residuals = part.residuals.values[rows]
        sizes = np.linalg.norm(part.residual_scales[rows], axis=1, keepdims=True)
        sizes = sizes / (sizes.max() + 1e-300) + 1e-12
        flat = residuals.reshape(len(rows), -1) / sizes
        scores = principal_scores([torch.from_numpy(flat / (np.linalg.norm(flat, axis=0) + 1e-300))], _ERROR_PATTERNS)
        basis = loadings(scores, torch.from_numpy(flat)).numpy().reshape(-1, *residuals.shape[1:])
        design = gaps[paired].reshape(len(rows) * draws, -1)
        own_folds = folds[paired].repeat(draws)
        ridge = Ridge.fit(design, (scores.numpy() * sizes).repeat(draws, axis=0), own_folds, sizes.repeat(draws) ** -2)
        explained = np.tensordot(ridge.held_out(design, own_folds)[::draws], basis, 1)
        slopes = np.tensordot(np.vstack([ridge.intercepts[-1], ridge.slopes[-1]]), basis, 1)
        left = flat - explained.reshape(flat.shape) / sizes
        shares = (np.linalg.norm(left, axis=0) / (np.linalg.norm(flat, axis=0) + 1e-300)).reshape(residuals.shape[1:])
        fitted |= nest(str(number), {"slopes": slopes, "shares": np.asarray(shares)})
    return fitted
