"""Sobol indices: the share of a forecast's variance that each parameter accounts for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from hpc_scdc.parameters.prior import Prior

_SAMPLES = 2048  # Of a Sobol sequence. They give the Ishigami function's indices to about a hundredth.


def describe_prior(
    function: Callable[[np.ndarray], np.ndarray], prior: Prior, names: Sequence[str], rng: np.random.Generator
) -> dict[str, Any]:
    """The `first_order` and `total` indices of `function`, for the `names` of the prior's leading parameters.

    Sobol's decomposition needs independent parameters. Without them `total` is None, the first-order indices are those
    of `from_draws`, and `dependent` and a `note` say why.
    """

    def named(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=False))

    if not (dependent := [name for name in names if name in prior.joint.dependent]):
        first, total = under_prior(function, prior, rng)
        return {"first_order": named(first), "total": named(total)}
    theta = prior.latin_hypercube(8 * _SAMPLES, rng)
    note = (
        f"The prior ties {', '.join(dependent)} together, so the variance does not split into Sobol indices, and there "
        "are no total ones. A first-order index is the share of the variance that knowing that parameter would "
        "remove. It includes what acts through the parameters tied to it, so the indices may sum to more than 1."
    )
    first = from_draws(theta, function(theta), prior)
    return {"first_order": named(first), "total": None, "dependent": dependent, "note": note}


def under_prior(
    function: Callable[[np.ndarray], np.ndarray], prior: Prior, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """First-order and total indices (parameter,) of `function`, from theta (row, parameter) to (row,).

    The prior's parameters must be independent.
    """

    def drawn(quantiles: np.ndarray) -> np.ndarray:
        if prior.joint.constraints:  # Each bounds one parameter, and only its marginal knows of that.
            pairs = zip(prior.marginals, quantiles.T, strict=True)
            quantiles = prior.to_quantiles(np.column_stack([each.from_quantiles(own) for each, own in pairs]))
        return prior.from_quantiles(quantiles)

    found = stats.sobol_indices(
        # Twice, as SciPy fails on one output of one parameter.
        func=lambda quantiles: np.tile(function(drawn(quantiles.T)), (2, 1)),
        n=_SAMPLES,
        dists=[stats.uniform()] * len(prior.space),
        rng=rng,
    )
    first, total = (each.reshape(2, -1)[0].clip(0, 1) for each in (found.first_order, found.total_order))
    return first, total


def from_draws(theta: np.ndarray, values: np.ndarray, prior: Prior) -> np.ndarray:
    """First-order indices (parameter,), Var(E[value | parameter]) / Var(value), from draws binned by each parameter.

    They hold for dependent parameters too, as a posterior's are, but may then sum to more than 1. Total indices
    have no such meaning there.
    """
    # Repeated draws would make any bin look uniform.
    theta, rows, counts = np.unique(theta, axis=0, return_index=True, return_counts=True)
    values, weights, indices = values[rows] - values.mean(), counts / counts.sum(), []
    worth, bins = 1 / (weights @ weights), max(2, round(2 * len(theta) ** (1 / 3)))
    for parameter, column in zip(prior.space.parameters, theta.T, strict=True):
        groups = (
            parameter.indices(column)
            if parameter.choices
            else stats.rankdata(column, "min") * bins // (len(column) + 1)
        )
        groups = np.unique(groups, return_inverse=True)[1]
        means = np.bincount(groups, weights * values) / np.bincount(groups, weights)
        within, total = weights @ np.square(values - means[groups]), weights @ np.square(values)
        # Adjusted for what so many means would explain by chance.
        indices.append(1 - within / total * (worth - 1) / max(worth - len(means), 1) if total else 0.0)
    return np.clip(indices, 0, 1)
