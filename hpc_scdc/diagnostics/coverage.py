"""Whether posteriors for targets of known truth are honest: error, contraction, coverage, ranks and TARP.

All values are in the unit cube. `draws` is (target, draw, parameter) and `truths` is (target, parameter).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import norm

from hpc_scdc.intervals import LEVELS
from hpc_scdc.parameters.prior import UNIFORM_SD, Prior
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays

_RESAMPLES = 2000  # Fifty lie beyond each end of an error bar.
_RANK_BINS = 10
_FALSE_ALARM = 0.01  # For each test, so that all together seldom fail an honest posterior.
# Misses smaller than these are not worth a user's attention, however many targets show them.
_COVERAGE_SLACK = 0.05
_TARP_SLACK = 0.1
_SHIFT_SLACK = 0.1
_FEWEST_BLOCKS = 4  # With fewer, no test could fail.


def judge(draws: Arrays, truths: np.ndarray, blocks: np.ndarray, prior: Prior, seed: int) -> dict[str, Any]:
    """`assess` for each case's draws, and the verdict on them all."""
    cases = {}
    for case in sorted(draws):
        found = assess(draws[case], truths, blocks, generator(seed, Purpose.VALIDATION, 3))
        cases[case] = found | {"parameters": dict(zip(prior.space.names, found["parameters"], strict=True))}
    return {**verdict(cases), **cases}


def assess(draws: np.ndarray, truths: np.ndarray, blocks: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Every figure of `scdc validate` for one set of targets, with a verdict. `blocks` labels each target."""
    ranks = (draws < truths[:, None]).mean(axis=1) + (draws == truths[:, None]).mean(axis=1) / 2
    errors = (draws.mean(axis=1) - truths) / UNIFORM_SD
    contraction = 1 - draws.var(axis=1) / UNIFORM_SD**2
    weights = _block_resamples(blocks, rng)

    def figures(columns: slice) -> dict[str, Any]:
        inside = {level: (np.abs(ranks[:, columns] - 0.5) <= level / 200).mean(axis=1) for level in LEVELS}
        return {
            "error": float(np.sqrt(np.square(errors[:, columns]).mean(axis=0)).mean()),
            "contraction": float(contraction[:, columns].mean()),
            "coverage": {str(level): _with_error_bar(values, weights) for level, values in inside.items()},
            "mean_rank": float(ranks[:, columns].mean()),
            "rank_histogram": np.histogram(ranks[:, columns], _RANK_BINS, (0, 1))[0].tolist(),
        }

    count = len(np.unique(blocks))
    result = {
        "targets": len(truths),
        "blocks": count,
        "pooled": figures(slice(None)),
        "parameters": [figures(slice(i, i + 1)) for i in range(truths.shape[1])],
        "tarp": tarp(draws, truths, count, rng),
    }
    faults = _faults(result)
    outcome = "fails" if faults else "passes" if count >= _FEWEST_BLOCKS else "too few targets"
    return result | {"faults": faults, "verdict": outcome}


def verdict(cases: Mapping[str, dict[str, Any]]) -> dict[str, str]:
    """One word, and a few plain sentences, for what `assess` found in each named case."""
    outcomes = {case["verdict"] for case in cases.values()}
    figures = "; ".join(
        f"{case['pooled']['coverage']['90']['value']:.0%} of the time on {name} targets, with an error of "
        f"{case['pooled']['error']:.2f} prior standard deviations"
        for name, case in cases.items()
    )
    found = f"The 90 % intervals held the truth {figures}."
    if "fails" in outcomes:
        faults = "; ".join(f"{' and '.join(c['faults'])} on {name} targets" for name, c in cases.items() if c["faults"])
        if all(fault == "too wide" for case in cases.values() for fault in case["faults"]):
            mend = "They err on the safe side; more runs would sharpen them."
        else:
            mend = "Do not rely on them as they are: raise observation.error, or add runs."
        return {"verdict": "fails", "statement": f"The posteriors fail the check: they are {faults}. {found} {mend}"}
    if "too few targets" in outcomes:
        statement = f"There are too few test runs to judge the posteriors. {found} Raise holdout.test, or add runs."
        return {"verdict": "too few targets", "statement": statement}
    return {"verdict": "passes", "statement": f"The posteriors pass the check. {found}"}


def tarp(draws: np.ndarray, truths: np.ndarray, blocks: int, rng: np.random.Generator) -> dict[str, Any]:
    """Tests of accuracy with random points (Lemos and others, 2023): a test of all parameters jointly.

    For an honest posterior, the share of draws nearer to a random point than the truth is, is uniform.
    """
    shares = []
    for _ in range(10):
        points = rng.random(truths.shape)
        truth_distance = np.linalg.norm(truths - points, axis=-1)
        shares.append((np.linalg.norm(draws - points[:, None], axis=-1) < truth_distance[:, None]).mean(axis=1))
    credibility = np.linspace(0, 1, 21)
    expected = (np.ravel(shares)[:, None] <= credibility).mean(axis=0)
    return {
        "credibility": credibility.tolist(),
        "coverage": expected.tolist(),
        "distance": float(np.abs(expected - credibility).max()),
        # The Dvoretzky-Kiefer-Wolfowitz bound, counting each block as one target.
        "allowed": max(_TARP_SLACK, float(np.sqrt(np.log(2 / _FALSE_ALARM) / (2 * blocks)))),
    }


def _block_resamples(blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(resample, target): each target's share in a bootstrap that draws whole blocks."""
    labels, members = np.unique(blocks, return_inverse=True)
    counts = rng.multinomial(len(labels), np.full(len(labels), 1 / len(labels)), _RESAMPLES)[:, members]
    return counts / counts.sum(axis=1, keepdims=True)


def _with_error_bar(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    resampled = weights @ values
    low, high = np.quantile(resampled, [0.025, 0.975])
    return {"value": float(values.mean()), "low": float(low), "high": float(high), "sd": float(resampled.std())}


def _faults(result: dict[str, Any]) -> list[str]:
    """What is wrong beyond both the slack and what chance explains: "too narrow", "too wide", ..."""
    blocks, parameters = result["blocks"], result["parameters"]
    pooled_z, single_z = norm.isf(_FALSE_ALARM / 2), norm.isf(_FALSE_ALARM / (2 * len(parameters)))
    faults = []

    def miss(level: int) -> int:
        nominal, found = level / 100, result["pooled"]["coverage"][str(level)]
        # A bootstrap of few blocks can show no scatter at all, so chance is never taken below binomial.
        sd = max(found["sd"], np.sqrt(nominal * (1 - nominal) / (blocks * len(parameters))))
        gap = found["value"] - nominal
        return int(np.sign(gap)) if abs(gap) > max(_COVERAGE_SLACK, pooled_z * sd) else 0

    lowest = min(parameter["coverage"]["90"]["value"] for parameter in parameters)
    if miss(90) < 0 or lowest < 0.9 - max(3 * _COVERAGE_SLACK, single_z * np.sqrt(0.09 / blocks) + 1 / blocks):
        faults.append("too narrow")
    elif miss(50) > 0 and miss(80) > 0:
        faults.append("too wide")
    shift = max(abs(parameter["mean_rank"] - 0.5) for parameter in parameters)
    if shift > max(_SHIFT_SLACK, single_z * np.sqrt(1 / (12 * blocks))):
        faults.append("shifted")
    if result["tarp"]["distance"] > result["tarp"]["allowed"]:
        faults.append("jointly wrong")
    return faults
