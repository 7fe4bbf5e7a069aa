"""How much a better emulator would narrow the answer, by a linear preposterior analysis (Goldstein and Wooff 2007).

The observed summaries z have the error covariance S = N + E, where E is the emulator's. Lowering it to S' is like
observing them once more, with the precision D = inv(S') - inv(S). So the variance of any f under the posterior falls by

    Cov(f, z) inv(I + D Cov(z, z)) D Cov(z, f)

A forecast also loses some of its own emulator's error. If a variance falls by the share r, the mean is expected to
move by sqrt(r) of its standard deviation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_scdc.arrays import Arrays, concatenate, in_pieces, nest, unnest
from hpc_scdc.inference.calibration import Problem
from hpc_scdc.similarity.density import LEAST_ERROR
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import DRAWS_AT_ONCE

Shares = Mapping[str, float]
"""By quantity: how much of the variance of its emulator's error is left."""


@dataclass(frozen=True)
class Preposterior:
    """Each array has a row for each of some draws from the posterior."""

    inputs: np.ndarray
    summaries: np.ndarray
    """z, as the emulator predicts them."""
    noise: np.ndarray
    """(summary, summary): the covariance that the stated errors give z."""
    discrepancy: np.ndarray
    """The same of the simulator's own error."""
    errors: Arrays
    """By observed quantity: draws of what its emulator's error adds to z."""
    forecasts: Arrays
    """By quantity, (draw, 2): the prediction at its last time, and a draw of the error of that."""
    variances: Mapping[str, float]
    """Of each forecast of reality."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        likelihood: SiameseLikelihood,
        points: np.ndarray,
        variances: Mapping[str, float],
        rng: np.random.Generator,
    ) -> Self:
        """`points` are theta (draw, parameter), followed by any chance coordinates."""
        stated, source = (
            likelihood.without_discrepancy(),
            problem.source.only(dict.fromkeys([*likelihood.models, *problem.forecasts])),
        )

        def drawn(rows: np.ndarray) -> Arrays:
            predicted, sampled = source.predict(rows, rng), source.sample(rows, rng)
            found = {}
            for name in problem.forecasts:
                guess, draw = (each[name].reshape(len(rows), -1)[:, -1].numpy() for each in (predicted, sampled))
                found[f"forecasts/{name}"] = np.column_stack([guess, draw - guess])
            predicted, sampled = (
                {name: model.measure(each[name]) for name, model in likelihood.models.items()}
                for each in (predicted, sampled)
            )
            clean, errors = likelihood.encode(predicted), torch_generator(rng)
            found |= nest(
                "errors", {name: likelihood.encode(predicted | {name: sampled[name]}) - clean for name in sampled}
            )
            noisy = {"noise": stated.encode(predicted, errors) - stated.encode(predicted)}
            return found | noisy | {"summaries": clean, "both": likelihood.encode(predicted, errors) - clean}

        found = concatenate([drawn(rows) for rows in in_pieces(points, DRAWS_AT_ONCE)])
        noise, summaries = _covariance(found["noise"]), found["summaries"]
        discrepancy = likelihood.has_discrepancy * (_covariance(found["both"]) - noise)
        # A range is as a uniform error.
        ranges = np.pad(likelihood.half_widths, (len(noise) - len(likelihood.half_widths), 0))
        least = LEAST_ERROR * likelihood.summaries(likelihood.points.stages <= 0)[:, 0].std(axis=0)
        noise += np.diag(ranges**2 / 3 + least**2 + 1e-60)
        inputs = problem.prior.space.inputs(problem.parameters(points))
        return cls(
            inputs, summaries, noise, discrepancy, unnest("errors", found), unnest("forecasts", found), variances
        )

    def narrowing(self, left: Shares) -> tuple[np.ndarray, dict[str, float]]:
        """The share of its variance that each input loses, and then each summary; and that of each forecast."""
        before, after = self._emulator({}), self._emulator(left)
        fixed, scale = self.noise + self.discrepancy, self._scale
        precision = np.linalg.inv((fixed + after) / scale) - np.linalg.inv((fixed + before) / scale)
        values = np.column_stack([self.inputs, self.summaries, *(each[:, 0] for each in self.forecasts.values())])
        own, z = (each - each.mean(axis=0) for each in (values, self.summaries / np.sqrt(scale.diagonal())))
        across, spread = z.T @ own / len(z), own.var(axis=0)
        fall = (across * np.linalg.solve(np.eye(len(fixed)) + precision @ _covariance(z), precision @ across)).sum(0)
        fall, count = fall.clip(0, spread), values.shape[1] - len(self.forecasts)
        forecasts = {}
        for (name, each), lost in zip(self.forecasts.items(), fall[count:], strict=True):
            whole = max(self.variances[name], each.var(axis=0).sum())
            forecasts[name] = float((lost + (1 - left.get(name, 1)) * each[:, 1].var()) / (whole or 1))
        return fall[:count] / (spread[:count] + 1e-300), forecasts

    def gain(self, left: Shares) -> float:
        """The largest `narrowing` of all."""
        shares, forecasts = self.narrowing(left)
        return float(max([*shares, *forecasts.values()]))

    def limits(self, least: Shares) -> dict[str, float]:
        """Each source's share of the error in the posterior's mean. `least` is what no run removes: chance."""
        chance, scale = self._emulator(least), self._scale
        parts = {
            "observation_error": self.noise,
            "model_error": self.discrepancy,
            "emulator": self._emulator({}) - chance,
            "chance": chance,
        }
        precision = np.linalg.inv(sum(parts.values()) / scale)
        influence = precision @ (_covariance(self.summaries) / scale) @ precision
        sizes = {name: max(float((influence * each / scale).sum()), 0) for name, each in parts.items()}
        return {name: each / (sum(sizes.values()) or 1) for name, each in sizes.items()}

    def _emulator(self, left: Shares) -> np.ndarray:
        """E, with only some of each quantity's error `left`."""
        return _covariance(np.sum([left.get(name, 1) ** 0.5 * each for name, each in self.errors.items()], axis=0))

    @property
    def _scale(self) -> np.ndarray:
        """Divided by it, S has a diagonal of ones. The summaries' units may differ by many powers of ten."""
        sd = np.sqrt((self.noise + self.discrepancy + self._emulator({})).diagonal())
        return np.outer(sd, sd)


def _covariance(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return np.asarray(centred.T @ centred / len(rows))
