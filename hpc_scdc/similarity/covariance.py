"""The covariance that the noise and the emulator of some series are expected to give their summaries.

    C(theta) = N + A(theta)' A(theta),        A(theta) = sum_q sqrt(v_q(theta)) A_q

N is that of the noise and the discrepancy. The rows of A_q are the principal patterns of quantity q's residuals, and
v_q is its Gaussian process's variance. That can differ a millionfold between where runs crowd and where they are few,
which is more than the head could learn. So the head is given its differences in units of C, and learns what is left.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from hpc_scdc.decisions import decided
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.observations.measured import measured
from hpc_scdc.similarity.density import LEAST_ERROR
from hpc_scdc.similarity.encoders import Encoder
from hpc_scdc.stats.pca import principal_scores
from hpc_scdc.tensors import torch_generator

Linear = Callable[[list[np.ndarray]], np.ndarray]
"""From changes (..., value) of each quantity's measured values to those (..., summary) of the summaries."""
Factors = Callable[[np.ndarray, np.ndarray | None], np.ndarray | None]
"""From inputs (row, input), and the places of any runs there, to the Cholesky factors of C (row, summary, summary)."""

_VARIES = 4  # A variance that changes less is left to the head, which saves computing it at each proposal.
_PATTERNS = 48  # More than the summaries of twenty parameters.
_NOISE_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**22, 512, 8192  # The most give each variance to 2 %.


@dataclass(frozen=True)
class ExpectedErrors:
    """Each list has an entry for each quantity, in the order of the encoders. Arrays are of measured values."""

    emulators: list[SeriesEmulator]
    noise: list[np.ndarray]
    """Draws (draw, value) of the noise and the discrepancy."""
    spread: list[np.ndarray]
    """(run, value): some runs' departures from their mean."""
    patterns: list[np.ndarray]
    """A_q, (pattern, value)."""

    @classmethod
    def of(
        cls,
        emulators: Mapping[str, SeriesEmulator],
        encoders: Mapping[str, Encoder],
        inputs: np.ndarray,
        rng: np.random.Generator,
    ) -> Self | None:
        """None if it hardly varies over the prior's `inputs` (row, input), as where the simulator is noisy."""
        own = [emulators[name] for name in encoders]
        ratio = max(np.quantile(each.variances(inputs, None), 0.9) / each.residuals.variances.min() for each in own)
        choice = "in units of the emulator's expected error" if ratio > _VARIES else "as they are"
        decided("the head's differences", choice, f"the emulator's variance changes {ratio:.2g}-fold over the prior")
        if ratio <= _VARIES:
            return None
        every = np.unique(np.concatenate([each.residual_runs for each in own]))
        runs = [each.runs.read(each.runs.indices) for each in encoders.values()]
        count = int(np.clip(_NOISE_VALUES // sum(each.shape[1] for each in runs), _FEWEST_DRAWS, _MOST_DRAWS))
        noise, residuals = [], []
        for (name, encoder), values in zip(encoders.items(), runs, strict=True):
            first, known = torch.from_numpy(values[:1]), emulators[name].residuals
            noise.append(encoder(first.expand(count, -1), torch_generator(rng)) - encoder(first))
            # Residuals are on the working scale, and `measured` takes physical values.
            errors = measured(encoder.model, np.exp(known.values) if emulators[name].logarithmic else known.values)
            residuals.append(np.zeros((len(every), values.shape[1])))
            residuals[-1][np.searchsorted(every, known.runs)] = errors / np.sqrt(len(errors) * known.variances[:, None])
        joined = torch.from_numpy(np.hstack(residuals))
        scores = principal_scores([joined / (joined.norm(dim=0) + 1e-300)], _PATTERNS)
        patterns = [(scores / scores.norm(dim=0)).T.numpy() @ each for each in residuals]
        spread = [np.resize(each - each.mean(axis=0), (len(runs[0]), each.shape[1])) for each in runs]
        return cls(own, noise, spread, patterns)

    @property
    def most_values(self) -> int:
        """How many values C can be trusted with. With fewer than two runs for each, it would miss some errors."""
        return min(_PATTERNS, *(len(each.residual_runs) // 2 for each in self.emulators))

    def factors(self, summarise: Linear) -> Factors:
        noise, least = summarise(self.noise), LEAST_ERROR * summarise(self.spread).std(axis=0)
        fixed = noise.T @ noise / len(noise) + np.diag(least**2 + 1e-60)
        alone = np.eye(len(self.patterns))
        patterns = np.stack([summarise(list(map(np.multiply, self.patterns, row))) for row in alone])

        def factors(inputs: np.ndarray, runs: np.ndarray | None) -> np.ndarray:
            sizes = np.sqrt(np.column_stack([each.variances(inputs, runs) for each in self.emulators]))
            own = torch.from_numpy(np.tensordot(sizes, patterns, 1))
            # Rounding must not make a sum of huge and tiny errors indefinite.
            total = (torch.from_numpy(fixed) + own.mT @ own) * (1 + 1e-10 * torch.eye(len(fixed), dtype=own.dtype))
            return torch.linalg.cholesky(total).numpy()

        return factors
