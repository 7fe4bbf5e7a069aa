"""The Siamese network's head as a density: a Student-t for one branch's features, given the other branch.

Its centre is a ridge regression, to which small networks add what is not linear; they also set its width.
Each network leaves out a fold of the pairs, and the errors on those folds set the covariance and the tails.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import gammaln
from torch import Tensor
from torch.nn import functional

from hpc_scdc.optimiser import AdamW
from hpc_scdc.ridge import fit_ridge
from hpc_scdc.similarity.ranges import log_chance_inside
from hpc_scdc.similarity.selection import beyond_chance
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import torch_generator

MEMBERS = 5
# Small and strongly decayed, as they may have only a hundred runs to learn from.
_WIDTH, _BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 48, 128, 1e-2, 0.3
_STEPS_BETWEEN_REVIEWS, _PATIENCE = 25, 4
# In shares of a feature's spread. Single precision cannot vouch for less, even of an exact observation.
_LEAST_ERROR = 1e-4
_SHRINKAGES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
# From tails that still have a variance to those of a Gaussian.
_FREEDOM = (2.5, 1e5)
# In nats, over all the pairs. Tails that gain less are chance, and would flatten a posterior at a bound.
_EVIDENCE_FOR_TAILS = 8.0
_MOST_LOG_WIDTH = 3.0  # Twenty times either way, so that no far point can look certain.
_NO_RANGES = np.empty(0)


@dataclass(frozen=True)
class Density:
    """p(features | given). Everything is small, and lives on the CPU."""

    arrays: Arrays

    def __call__(self, given: np.ndarray, features: np.ndarray, reaches: np.ndarray = _NO_RANGES) -> np.ndarray:
        """The log density (row,), for `given` (row, input) and `features` (row or 1, feature).

        The last features are known only to within `reaches` (range,) either way, and are integrated over that.
        """
        own, (scaled, log_width) = self.arrays, self._scaled(given, features)
        size = scaled.shape[1] - len(reaches)
        # The matrix is triangular, so that its first rows and columns are those of the first features alone.
        whiten, unit = own["whiten"][:size, :size], own["unit"]
        whitened = scaled[:, :size] @ whiten
        constant = np.linalg.slogdet(whiten)[1] - np.log(unit[:size]).sum()
        logs = _log_student(np.square(whitened).sum(axis=1), float(own["freedom"]), size)
        logs = logs - log_width[:, :size].sum(axis=1) + constant
        if not len(reaches):
            return logs
        half, factor = reaches / unit[size:] * np.exp(-log_width[:, size:]), np.linalg.inv(own["whiten"]).T
        return logs + log_chance_inside(
            scaled[:, size:] - half, scaled[:, size:] + half, whitened, factor, float(own["freedom"])
        )

    def gaps(self, given: np.ndarray, features: np.ndarray, reaches: np.ndarray = _NO_RANGES) -> np.ndarray:
        """(row, feature): the distance of each feature, or of its range, from the centre, in its own sds."""
        own, (scaled, log_width) = self.arrays, self._scaled(given, features)
        half = np.pad(reaches, (scaled.shape[1] - len(reaches), 0)) / own["unit"] * np.exp(-log_width)
        sd = np.linalg.norm(np.linalg.inv(own["whiten"]), axis=0) * np.sqrt(own["freedom"] / (own["freedom"] - 2))
        return np.asarray((np.abs(scaled) - half).clip(min=0) / sd)

    def _scaled(self, given: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features less their centre and over their width, and the log of that width; both (row, feature)."""
        own = self.arrays
        errors = (features - own["slopes"][0] - given @ own["slopes"][1:]) / own["unit"]
        shift = log_width = np.zeros(errors.shape)
        if "layer0" in own:
            inputs = torch.from_numpy((given - own["centre"]) / own["scale"]).float()
            shift, log_width = (each.mean(dim=0).numpy() for each in _networks(inputs, _tensors(own)))
        return (errors - shift) * np.exp(-log_width), log_width

    @classmethod
    def fit(
        cls,
        given: np.ndarray,
        features: np.ndarray,
        own_inputs: np.ndarray,
        folds: np.ndarray,
        weights: np.ndarray,
        steps: int,
        rng: np.random.Generator,
    ) -> tuple[Self, np.ndarray]:
        """By weighted maximum likelihood, from `given` (point, input) and `features` (point, draw, feature).

        `own_inputs` (input, feature) marks those that a feature should follow. Also returns each draw's log
        density under fits that left its fold out.
        """
        points, draws, size = features.shape
        given, folds, weights = (each.repeat(draws, axis=0) for each in (given, folds, weights))
        features = features.reshape(points * draws, size)
        weights, members = weights / weights.sum(), folds % MEMBERS
        slopes, errors = fit_ridge(given, features, folds, weights, own_inputs)
        unit = np.sqrt(weights @ errors**2) + _LEAST_ERROR * features.std(axis=0) + 1e-30
        errors = errors / unit
        centre, scale = given.mean(axis=0), np.where(given.std(axis=0) > 1e-9, given.std(axis=0), 1)
        inputs = torch.from_numpy((given - centre) / scale).float()
        arrays = {"slopes": slopes, "unit": unit, "centre": centre, "scale": scale}
        shape, held_out = _shape(errors, members, weights)
        if steps >= _STEPS_BETWEEN_REVIEWS:
            layers, shift, log_width = _train(inputs, errors, members, weights, shape, steps, rng)
            new_shape, scores = _shape((errors - shift) * np.exp(-log_width), members, weights)
            scores -= log_width.sum(axis=1)
            # Networks that learn nothing still add noise, most of all far from the pairs.
            if beyond_chance((scores - held_out).reshape(points, draws, 1), weights[::draws])[0]:
                shape, held_out = layers | new_shape, scores
        return cls(arrays | shape), (held_out - np.log(unit).sum()).reshape(points, draws)


def _log_student(distances: np.ndarray, freedom: float, size: int) -> np.ndarray:
    """At squared Mahalanobis distances, without the covariance's determinant."""
    constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return constant - (freedom + size) / 2 * np.log1p(distances / freedom)


def _shape(errors: np.ndarray, folds: np.ndarray, weights: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """The Student-t that suits `errors` (row, feature): its `freedom`, and the matrix that would `whiten` them.

    Also each row's log density under the covariance of the other folds.
    """
    size, parts = errors.shape[1], [folds == fold for fold in np.unique(folds)]
    freedom, robust = _FREEDOM[1], weights

    def whitener(scatter: np.ndarray, shrinkage: float) -> np.ndarray:
        variances = np.diag(scatter.diagonal() + _LEAST_ERROR)
        return np.linalg.inv(np.linalg.cholesky((1 - shrinkage) * scatter + shrinkage * variances)).T

    def cost(logs: np.ndarray, distances: np.ndarray) -> float:
        return size / 2 * logs[1] - weights @ _log_student(distances / math.exp(logs[1]), math.exp(logs[0]), size)

    for _ in range(3):  # Expectation and maximisation: large errors count for less in the next round.
        scatters = [(errors[rows].T * robust[rows]) @ errors[rows] for rows in parts]
        whole, trials = np.sum(scatters, axis=0), []
        for shrinkage in _SHRINKAGES:
            distances, volumes = np.zeros((2, len(errors)))
            for rows, own in zip(parts, scatters, strict=True):
                whiten = whitener((whole - own) / max(1 - weights[rows].sum(), 1e-9), shrinkage)
                distances[rows] = np.square(errors[rows] @ whiten).sum(axis=1)
                volumes[rows] = np.log(whiten.diagonal()).sum()
            start = np.array([math.log(min(freedom, 100)), 0.0])
            trials.append((cost(start, distances) - weights @ volumes, shrinkage, distances, volumes))
        _, shrinkage, distances, volumes = min(trials, key=lambda trial: trial[0])
        bounds = [tuple(np.log(_FREEDOM)), (math.log(0.1), math.log(100))]
        tailed = minimize(cost, start, (distances,), "L-BFGS-B", bounds=bounds).x
        gaussian = np.array([bounds[0][1], math.log(max(weights @ distances / max(size, 1), 0.1))])
        gain = (cost(gaussian, distances) - cost(tailed, distances)) / (weights @ weights)
        freedom, inflation = np.exp(tailed if gain > _EVIDENCE_FOR_TAILS else gaussian)
        robust = weights * (freedom + size) / (freedom + distances / inflation)
    held_out = _log_student(distances / inflation, freedom, size) + volumes - size / 2 * math.log(inflation)
    return {"whiten": whitener(whole, shrinkage) / math.sqrt(inflation), "freedom": np.array(freedom)}, held_out


def _tensors(arrays: Arrays) -> list[Tensor]:
    return [torch.from_numpy(arrays[f"layer{number}"]) for number in range(6)]


def _networks(inputs: Tensor, layers: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Each member's shift of the centre and log of the width, both (member, row, feature)."""
    hidden = functional.silu(inputs @ layers[0] + layers[1])
    outputs = functional.silu(hidden @ layers[2] + layers[3]) @ layers[4] + layers[5]
    size = outputs.shape[-1] // 2
    # The last output widens all features alike.
    log_width = outputs[..., size:-1] / 2 + outputs[..., -1:]
    return outputs[..., :size], _MOST_LOG_WIDTH * torch.tanh(log_width / _MOST_LOG_WIDTH)


def _train(
    inputs: Tensor,
    errors: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    shape: Arrays,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """The layers that do best on the folds left out, and each row's shift and log width from its own member."""
    source, size = torch_generator(rng), errors.shape[1]
    layers = []
    for before, after, gain in ((inputs.shape[1], _WIDTH, 0.5), (_WIDTH, _WIDTH, 1), (_WIDTH, 2 * size + 1, 0)):
        layers += [gain * torch.randn(MEMBERS, before, after, generator=source) / before**0.5]
        layers += [torch.zeros(MEMBERS, 1, after)]
    optimiser = AdamW([each.requires_grad_() for each in layers], _WEIGHT_DECAY, 0.99)
    averages = [each.detach().clone() for each in layers]
    targets, whiten = (torch.from_numpy(each).float() for each in (errors, shape["whiten"]))
    freedom = float(shape["freedom"])
    chances = torch.from_numpy(weights * (members != np.arange(MEMBERS)[:, None]) + 1e-300)
    batches = torch.multinomial(chances, steps * _BATCH, True, generator=source).split(_BATCH, dim=1)

    def losses(targets: Tensor, shift: Tensor, log_width: Tensor) -> Tensor:
        distances = (((targets - shift) * (-log_width).exp()) @ whiten).square().sum(dim=-1)
        return (freedom + size) / 2 * (distances / freedom).log1p() + log_width.sum(dim=-1)

    def review() -> tuple[np.ndarray, tuple[Arrays, np.ndarray, np.ndarray]]:
        held_out = torch.zeros(2, *targets.shape)
        for member in range(MEMBERS):
            rows = members == member
            held_out[:, rows] = torch.stack(_networks(inputs[rows], [each[member] for each in averages]))
        kept = {f"layer{number}": each.numpy().copy() for number, each in enumerate(averages)}
        return losses(targets, *held_out).numpy(), (kept, held_out[0].numpy(), held_out[1].numpy())

    first, best = review()
    least, reviews_since = 0.0, 0
    for step, rows in enumerate(batches, 1):
        losses(targets[rows], *_networks(inputs[rows], layers)).mean().backward()
        optimiser.step(_LEARNING_RATE)
        with torch.no_grad():
            torch._foreach_lerp_(averages, layers, max(1 / _STEPS_BETWEEN_REVIEWS, 2 / (step + 1)))
        if step % _STEPS_BETWEEN_REVIEWS == 0:
            changes, trial = review()
            change, reviews_since = float(weights @ (changes - first)), reviews_since + 1
            if change < least:
                least, best, reviews_since = change, trial, 0
            if reviews_since == _PATIENCE:
                break
    return best
