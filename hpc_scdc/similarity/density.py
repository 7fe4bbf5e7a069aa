"""A conditional density of summaries s, given some conditions u: a synthetic likelihood (Wood 2010) with heavy tails.

    s = a + u B + f(u) + exp(g(u)) * e,        e ~ multivariate Student-t

B is a ridge regression. f and g are the mean of a few small networks, which each leave out a fold of the pairs. They
are used only if they raise the density of the pairs left out beyond chance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.decisions import decided
from hpc_scdc.stats.folds import beyond_chance, members_of
from hpc_scdc.stats.networks import Descent, EarlyStopping, Perceptron, train
from hpc_scdc.stats.ridge import Ridge
from hpc_scdc.stats.student import StudentT
from hpc_scdc.tensors import torch_generator

MEMBERS = 5
# Small and strongly decayed, as they may have only a hundred runs to learn from.
_WIDTH, _BATCH, _LEARNING_RATE, _WEIGHT_DECAY, _STEPS_BETWEEN_REVIEWS = 48, 128, 1e-2, 0.3, 25
_MOST_LOG_SCALE = 3.0  # Twenty times either way, so that no far point can look certain.
LEAST_ERROR = 1e-4  # Of a summary's sd. Single precision cannot vouch for less, even of an exact observation.


@dataclass(frozen=True)
class Density:
    """Everything is small, and lives on the CPU."""

    ridge: Ridge
    unit: np.ndarray
    """(summary,): the sd of the ridge's held-out residuals. f and e are in these units."""
    errors: StudentT
    centre: np.ndarray
    """(condition,). With `spread`, it standardises the networks' input."""
    spread: np.ndarray
    networks: Perceptron | None = None

    @classmethod
    def fit(
        cls,
        conditions: np.ndarray,
        summaries: np.ndarray,
        folds: np.ndarray,
        weights: np.ndarray,
        steps: int,
        rng: np.random.Generator,
        least_penalty: float = 1e-8,
        sd: np.ndarray | None = None,
    ) -> tuple[Self, np.ndarray]:
        """By weighted maximum likelihood, from `conditions` (point, condition) and `summaries` (point, draw, summary).

        If the summaries are differences, `sd` (summary,) is that of the values which they were taken from.
        Also gives each point's mean log density (point,) under the fits that left it out.
        """
        points, draws, size = summaries.shape
        conditions, folds, weights = (each.repeat(draws, axis=0) for each in (conditions, folds, weights))
        summaries, weights, members = summaries.reshape(points * draws, size), weights / weights.sum(), folds % MEMBERS
        ridge = Ridge.fit(conditions, summaries, folds, weights, least_penalty)
        residuals = summaries - ridge.held_out(conditions, folds)
        unit = np.sqrt(weights @ residuals**2) + LEAST_ERROR * (summaries.std(axis=0) if sd is None else sd) + 1e-30
        (errors, scores), spread = StudentT.fit(residuals := residuals / unit, members, weights), conditions.std(axis=0)
        density = cls(ridge, unit, errors, conditions.mean(axis=0), np.where(spread > 0, spread, 1))
        evidence = "no network was trained"
        if steps >= _STEPS_BETWEEN_REVIEWS:
            inputs = density._inputs(conditions)
            networks, shift, log_scale = _train(inputs, residuals, members, weights, errors, steps, rng)
            errors, better = StudentT.fit((residuals - shift) * np.exp(-log_scale), members, weights)
            better -= log_scale.sum(axis=1)
            gains = (better - scores).reshape(points, draws).mean(axis=1)
            evidence = f"networks gain {draws * weights[::draws] @ gains:.2f} nats a pair left out"
            # Networks that learn nothing still add noise, most of all far from the pairs.
            if beyond_chance(gains, weights[::draws]):
                density, scores = replace(density, errors=errors, networks=networks), better
        family, freedom = "Gaussian" if density.errors.is_gaussian else "Student-t", density.errors.freedom
        choice = f"{family}, {'with networks' if density.networks else 'linear'}"
        decided(
            "form", choice, evidence if density.errors.is_gaussian else f"{evidence}; {freedom:.1f} degrees of freedom"
        )
        return density, scores.reshape(points, draws).mean(axis=1) - np.log(unit).sum()

    def log_density(self, conditions: np.ndarray, summaries: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """(row,), for `conditions` (row, condition) and `summaries` (row or 1, summary).

        The last summaries are known only to within `half_widths` (range,) either way, and are integrated over that.
        """
        (errors, scale), known = self._errors(conditions, summaries), summaries.shape[1] - len(half_widths)
        return self.errors.log_density(errors, half_widths / scale[:, known:]) - np.log(scale[:, :known]).sum(axis=1)

    def gaps(self, conditions: np.ndarray, summaries: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """(row, summary): the distance of each summary, or of its range, from what is expected, in its own sds."""
        errors, scale = self._errors(conditions, summaries)
        slack = np.pad(half_widths, (errors.shape[1] - len(half_widths), 0)) / scale
        return np.asarray((np.abs(errors) - slack).clip(min=0) / self.errors.sd)

    def whitened(self, conditions: np.ndarray, summaries: np.ndarray) -> np.ndarray:
        """(row, summary): e, turned so that it has a unit scale matrix if the density is right."""
        return np.asarray(self._errors(conditions, summaries)[0] @ self.errors.whiten)

    def _errors(self, conditions: np.ndarray, summaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """e, and its scale in the summaries' units; both (row, summary)."""
        residuals = (summaries - self.ridge.predict(conditions)) / self.unit
        shift = log_scale = np.zeros(residuals.shape)
        if self.networks:
            shift, log_scale = (each.mean(dim=0).numpy() for each in _outputs(self.networks, self._inputs(conditions)))
        return (residuals - shift) * np.exp(-log_scale), self.unit * np.exp(log_scale)

    def _inputs(self, conditions: np.ndarray) -> Tensor:
        return torch.from_numpy((conditions - self.centre) / self.spread).float()


def _outputs(networks: Perceptron, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """f and g, both (..., row, summary). The last output widens all summaries alike."""
    size = (outputs := networks(inputs)).shape[-1] // 2
    log_scale = outputs[..., size:-1] / 2 + outputs[..., -1:]
    return outputs[..., :size], _MOST_LOG_SCALE * torch.tanh(log_scale / _MOST_LOG_SCALE)


def _train(
    inputs: Tensor,
    residuals: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    errors: StudentT,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Perceptron, np.ndarray, np.ndarray]:
    """The stacked networks that do best on the folds left out; and each row's f and g by a member without it."""
    source, size = torch_generator(rng), residuals.shape[1]
    networks = Perceptron.random((inputs.shape[1], _WIDTH, _WIDTH, 2 * size + 1), (0.5, 1, 0), source, MEMBERS)
    averages = Perceptron(*(tuple(map(Tensor.clone, each)) for each in (networks.weights, networks.biases)))
    targets, whiten = (torch.from_numpy(each).float() for each in (residuals, errors.whiten))
    chances = torch.from_numpy(weights * (members != np.arange(MEMBERS)[:, None]) + 1e-300)
    batches = torch.multinomial(chances, steps * _BATCH, True, generator=source).split(_BATCH, dim=1)

    def losses(targets: Tensor, shift: Tensor, log_scale: Tensor) -> Tensor:
        distances = (((targets - shift) * (-log_scale).exp()) @ whiten).square().sum(dim=-1)
        return (errors.freedom + size) / 2 * (distances / errors.freedom).log1p() + log_scale.sum(dim=-1)

    def held_out() -> Tensor:
        found = torch.zeros(2, *targets.shape)
        for rows in members_of(members):
            found[:, rows] = torch.stack(_outputs(averages[members[rows[0]]], inputs[rows]))
        return found

    train(
        Descent(networks.parameters, _WEIGHT_DECAY, averages=averages.parameters),
        lambda step: losses(targets[batches[step]], *_outputs(networks, inputs[batches[step]])).mean(),
        steps,
        lambda _: _LEARNING_RATE,
        EarlyStopping(lambda: float(weights @ losses(targets, *held_out()).numpy()), _STEPS_BETWEEN_REVIEWS),
    )
    shift, log_scale = held_out().numpy()
    return averages, shift, log_scale
